"""Reading a full day of RINEX clock, beside sidereon."""

import tempfile
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
import sidereon
from measure import Row, best_time, peak_megabytes

import ensemble


def write_day(path: Path) -> None:
    """120 satellites at 30 s, each value with its sigma, as the largest real products have."""
    names = tuple(f"{system}{number:02}" for system in "CEGR" for number in range(1, 31))
    phase = np.random.default_rng(1).normal(0, 3e-4, (len(names), 2880))
    ensemble.write(ensemble.ClockRecord(names, 30, phase, start=datetime(2026, 1, 1)), path)
    header, end, body = path.read_text("ascii").partition("END OF HEADER\n")
    body = body.replace("0  1   ", "0  2   ").replace("\n", "  3.000000000000E-11\n")
    path.write_text(header + end + body, "ascii", newline="\n")


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "day.clk"
        write_day(path)
        theirs = best_time(lambda: sidereon.parse_rinex_clock(path.read_text("ascii")), 5)
        ours = best_time(lambda: ensemble.read(path), 5)
        yield Row("Reading a 30 s day of RINEX clock: speed over sidereon", theirs / ours)
        peak = peak_megabytes(f"import ensemble; ensemble.read({str(path)!r})")
        yield Row("Peak memory of that read", peak, "MB")
