"""Prediction costs the same however far the time is, and however many the like clocks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import Row, best_time

import ensemble


def rows() -> Iterator[Row]:
    galileo = ensemble.Scenario.load("galileo")
    times = np.linspace(300, 6000, 20)

    def cost(scenario: ensemble.Scenario, at: np.ndarray) -> float:
        return best_time(partial(ensemble.predict, scenario, at, exceed="3 ns"))

    first = cost(galileo, times)
    far = cost(galileo, times + 52596 * 6000)
    yield Row("`predict` ten years ahead: time over the first interval", far / first)
    many = cost(galileo.with_changes({"clocks.0.count": 2400}), times)
    yield Row("`predict` for 2400 like clocks: time over 24", many / first)
    band = best_time(partial(ensemble.predict, galileo, np.linspace(0, 86400, 300)), repeats=1)
    yield Row("`predict` for `galileo` at 300 times", band, unit="s")
    mixed = partial(ensemble.predict, "galileo-mixed", "2 d", exceed="3 ns")
    yield Row("`predict` for 25 staggered clocks under a ground fit", best_time(mixed), unit="s")
