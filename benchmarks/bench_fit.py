"""The twin: the time to fit a day of a constellation, against the time to read it.

With ENSEMBLE_TEST_DATA set to the folder of real files, the day is a real one, and the twin's
likeness is measured too.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Row, best_time

import ensemble

REAL_DAY = "rinex_clk/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz"
SEEDS = 20


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "day.clk"
        ensemble.write(_simulated_day(), path)
        yield _speed("a simulated day of 75 clocks", path)
    real = Path(os.environ.get("ENSEMBLE_TEST_DATA", ""), REAL_DAY)
    if real.is_file():
        yield _speed("the GRG day", real)
        shares = _likeness(ensemble.read(real))
        what = "Twins of the GRG day within 1.3 of the real OHDEV"
        yield Row(f"{what}, mean of {SEEDS} seeds", float(np.mean(shares)), "%")
        yield Row(f"{what}, worst seed", min(shares), "%")


def _simulated_day() -> ensemble.Run:
    orbit = [{"amplitude": 3e-10, "period": 43077.2}]
    knee = {"std": 1.4e-10, "tau": 180}
    clocks = [
        {"name": "E", "count": 24, "preset": "galileo-phm", "white_phase": 3e-12},
        {"name": "G", "count": 30, "sigma": [3e-12, 0, 0], "markov_phase": knee, "periodic": orbit},
        {"name": "R", "count": 21, "sigma": [1e-11, 0, 0]},
    ]
    settings = {"duration": 86370, "step": 30, "seed": 1, "start": "2026-01-01"}
    return ensemble.simulate(ensemble.Scenario.model_validate(settings | {"clocks": clocks}))


def _speed(what: str, path: Path) -> Row:
    ratio = best_time(lambda: ensemble.fit(path)) / best_time(lambda: ensemble.read(path))
    return Row(f"Reading and fitting {what}: time over reading it", ratio)


def _likeness(record: ensemble.ClockRecord) -> list[float]:
    """For each seed, the percentage of clocks that are alike at each octave from 30 s to 1920 s."""

    def curves(source: ensemble.ClockRecord | ensemble.Run) -> np.ndarray:
        table = ensemble.stability(source, "ohdev", taus=[30 * 2**k for k in range(7)])
        return np.log(table["deviation"].to_numpy().reshape(-1, 7))

    real, twin = curves(record), ensemble.fit(record).scenario
    runs = (ensemble.simulate(twin.with_changes({"seed": n + 1})) for n in range(SEEDS))
    return [100 * (np.abs(curves(run) - real) < np.log(1.3)).all(axis=1).mean() for run in runs]
