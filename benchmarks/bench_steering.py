"""What closing a laboratory's loop costs."""

import statistics
import tempfile
from collections.abc import Iterator

from measure import Row, best_time, peak_megabytes

import ensemble

UTC_K = ensemble.Scenario.load("utc-k")


def _peak(years: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return peak_megabytes(
            "import ensemble\n"
            f"scenario = ensemble.Scenario.load('utc-k', {{'duration': '{years} y'}})\n"
            f"ensemble.output_errors(ensemble.simulate(scenario, {folder!r}, overwrite=True))"
        )


def rows() -> Iterator[Row]:
    free = UTC_K.with_changes({"links": [], "scales": [], "steering": []})
    members = UTC_K.scales[0].clocks

    def afterwards() -> object:
        return ensemble.timescale(ensemble.simulate(free), "kalman", clocks=members, steps=False)

    # In pairs, since a machine's speed can wander by more than the margin between two series.
    pairs = [
        (best_time(lambda: ensemble.simulate(UTC_K), 1), best_time(afterwards, 1))
        for _ in range(15)
    ]
    ratio = statistics.median(loop / apart for loop, apart in pairs)
    yield Row("`utc-k`: time over its clocks alone and their scale afterwards", ratio)
    growth = _peak(120) / _peak(30)
    yield Row("`utc-k` streamed and summarised: memory for 120 y over 30 y", growth)
