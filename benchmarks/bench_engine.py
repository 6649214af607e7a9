"""The simulator beside other simulators, the bare noise draw and a plain Parquet write."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import allantools
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from baselines import RAFS, noise_draw, textbook_simpy, workload
from measure import Row, best_time, peak_megabytes
from ntpstats.simulate import ClockModel

import ensemble

DENSE, EVENTFUL = workload(30, 1, 7), workload(100, 30, 90)
SAMPLES = 604_800

Size = tuple[int, float, float]  # clocks, step and days


def _with_allantools() -> np.ndarray:
    phase = np.zeros(2**19)  # it needs a power of two
    for slope in (-2, -4):
        noise = allantools.Noise(len(phase), 1e-24, slope)
        noise.generateNoise()
        phase += noise.time_series
    return phase


def _with_ntpstats() -> np.ndarray:
    model = ClockModel(freq_offset=0, drift=0, white_fm_adev1=5e-12, rw_fm_adev1=1e-22)
    return model.phase(np.arange(float(SAMPLES)), 1)


def _steps(scenario: ensemble.Scenario) -> int:
    return scenario.samples * len(scenario.names)


def _in_memory(scenario: ensemble.Scenario) -> float:
    """Seconds from the scenario to both DataFrames."""

    def work() -> object:
        run = ensemble.simulate(scenario)
        return run.states, run.events

    return best_time(work, 5)


def _to_folder(scenario: ensemble.Scenario, folder: Path, repeats: int = 3) -> float:
    names = iter(range(repeats + 1))
    seconds = best_time(lambda: ensemble.simulate(scenario, folder / str(next(names))), repeats)
    shutil.rmtree(folder)
    return seconds


def _against_ten_short_runs(folder: Path, what: str, short: Size, long: Size) -> Row:
    """The long run over ten short ones around it, which do and write as much as it does."""
    times = []
    for number, size in enumerate([short] * 5 + [long] + [short] * 5):
        began = time.perf_counter()
        ensemble.simulate(workload(*size), folder / str(number))
        times.append(time.perf_counter() - began)
    shutil.rmtree(folder)
    return Row(f"Streaming {what}: time over ten short runs", times.pop(5) / sum(times))


def _streaming_peak(clocks: int, step: float, days: float, folder: Path) -> float:
    peak = peak_megabytes(
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        "import ensemble, baselines\n"
        f"ensemble.simulate(baselines.workload({clocks}, {step}, {days}), {str(folder)!r})"
    )
    shutil.rmtree(folder)
    return peak


def _rates() -> Iterator[Row]:
    rates = {
        "Textbook SimPy": 50_000 / best_time(lambda: textbook_simpy(RAFS, 1, 50_000)),
        "allantools": 2**19 / best_time(_with_allantools),
        "ntpstats": SAMPLES / best_time(_with_ntpstats),
        "Noise draw": 6e6 / best_time(lambda: noise_draw(6_000_000), 5),
        "Dense, in memory": _steps(DENSE) / _in_memory(DENSE),
        "Eventful, in memory": _steps(EVENTFUL) / _in_memory(EVENTFUL),
    }
    for name, rate in rates.items():
        yield Row(name, rate / 1e6, "M steps/s")
    dense, draw = rates["Dense, in memory"], rates["Noise draw"]
    rival = max(rates["allantools"], rates["ntpstats"])
    yield Row("Dense: speed over textbook SimPy", dense / rates["Textbook SimPy"])
    yield Row("Dense: speed over the noise draw", dense / draw)
    yield Row("Dense: speed over the faster of allantools and ntpstats", dense / rival)
    yield Row("Eventful: speed over the noise draw", rates["Eventful, in memory"] / draw)


def _parquet(scratch: Path) -> Iterator[Row]:
    table, plain = pa.Table.from_pandas(ensemble.simulate(DENSE).states), scratch / "plain.parquet"
    baseline = best_time(lambda: pq.write_table(table, plain))
    ours = _to_folder(DENSE, scratch / "runs")
    yield Row("Dense to Parquet: speed over `pq.write_table` alone", baseline / ours)
    ensemble.simulate(DENSE, scratch / "run")
    size = sum(part.stat().st_size for part in (scratch / "run").rglob("*.parquet"))
    yield Row("Dense to Parquet: size over that file's", size / plain.stat().st_size)


def _scaling(scratch: Path) -> Iterator[Row]:
    pairs = {
        "ten times the duration (dense)": ((30, 1, 7), (30, 1, 70)),
        "ten times the clocks (1,000 to 10,000; 30 s, 1 day)": ((1000, 30, 1), (10_000, 30, 1)),
    }
    for name, (small, large) in pairs.items():
        yield _against_ten_short_runs(scratch / "runs", name, small, large)
        peaks = [_streaming_peak(*size, scratch / "peak") for size in (small, large)]
        yield Row(f"Streaming memory at {name}", peaks[1], "MB")
        if small[0] == large[0]:
            yield Row("The same, over that of the dense run", peaks[1] / peaks[0])


def rows() -> Iterator[Row]:
    yield from _rates()
    with tempfile.TemporaryDirectory() as scratch:
        yield from _parquet(Path(scratch))
        yield from _scaling(Path(scratch))
