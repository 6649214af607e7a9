"""The size of the dense workload's report, and the memory that it takes to build."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from baselines import workload
from measure import Row, peak_megabytes

import ensemble


def rows() -> Iterator[Row]:
    """The longer run takes about 4 GB of temporary disk."""
    for days in (7, 70):
        with tempfile.TemporaryDirectory() as folder:
            ensemble.simulate(workload(30, 1, days), folder)
            peak = peak_megabytes(f"import ensemble; ensemble.write_report({folder!r})")
            size = (Path(folder) / "report.html").stat().st_size / 1e6
        yield Row(f"Report of the dense workload, {days} days: size", size, "MB")
        yield Row(f"Report of the dense workload, {days} days: memory", peak, "MB")
