"""Studies: two workers against one, short runs against textbook SimPy, and memory."""

import time
from collections.abc import Iterator

from baselines import RAFS, textbook_simpy
from measure import Row, best_time, peak_megabytes

import ensemble

SECONDS = 30
SHORT_RUNS, TEXTBOOK_RUNS = 10_000, 500
ONE_CLOCK = {"duration": 6000, "clocks.E.count": 1}


def seconds_of(runs: int, workers: int) -> float:
    """The time of a study of the Galileo day, with starting its workers and saving its results."""
    began = time.perf_counter()
    ensemble.study("galileo", runs, exceed="3 ns", workers=workers)
    return time.perf_counter() - began


def rows() -> Iterator[Row]:
    short = ensemble.Scenario.load("galileo-risk", ONE_CLOCK)
    ours = best_time(lambda: ensemble.study(short, SHORT_RUNS, exceed="3 ns"))
    # The loop's time is in proportion to its runs, so a twentieth of them is timed.
    theirs = best_time(lambda: [textbook_simpy(RAFS, 30, 200) for _ in range(TEXTBOOK_RUNS)])
    what = "Study of 10,000 runs of one clock, 6000 s at 30 s: speed over textbook SimPy"
    yield Row(what, theirs * SHORT_RUNS / TEXTBOOK_RUNS / ours)

    runs = round(SECONDS * 1000 / best_time(lambda: seconds_of(1000, 1), 1))
    one = seconds_of(runs, 1)
    what = f"Two workers on a study of {one:.0f} s: speed over one"
    yield Row(what, one / seconds_of(runs, 2))

    code = "import ensemble; ensemble.study('galileo-risk', {}, exceed='3 ns', workers=2)"
    few, many = (peak_megabytes(code.format(count)) for count in (5_000, 50_000))
    yield Row("Peak memory of a study's coordinator, 5,000 runs of 24 clocks", few, "MB")
    yield Row("The same with ten times the runs, over that", many / few)
