"""The exponential filters of AT1, which the Student-t scale uses too."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Floats
from ensemble.compiled import kernel
from ensemble.estimation.options import option
from ensemble.estimation.scales.laboratory import Laboratory
from ensemble.estimation.scales.protocol import BatchAlgorithm
from ensemble.estimation.scales.screening import GOOD, SECOND, Screen

_LONGEST_FILTER = 10_000.0  # steps; without a limit, a clock with no random walk is never relearnt


class Filters(NamedTuple):
    """Each clock's estimates, its nominal squared error, and the steps that its filter averages."""

    phase: Floats
    frequency: Floats
    age: Floats
    square: Floats
    nominal: Floats
    length: Floats


class Averaging(BatchAlgorithm):
    """An algorithm that filters each clock's frequency and its squared prediction error."""

    def __init__(self, memory: float, threshold: float) -> None:
        self.memory = option("memory", memory, 2)
        self.threshold = option("threshold", threshold, 2, 1e100)

    def _start(self, lab: Laboratory) -> None:
        self._screen, nominal = Screen(lab, self.threshold), lab.variance(lab.step)
        phase, frequency, age = np.zeros((3, len(lab.names)))
        self._filters = Filters(phase, frequency, age, nominal.copy(), nominal, filter_length(lab))


def filter_length(lab: Laboratory) -> Floats:
    """m = (−1 + √(1/3 + 4 τmin² / (3 τ²))) / 2, where τmin is the tau of the least ADEV."""
    q1, q2 = lab.sigma[:, 0] ** 2, lab.sigma[:, 1] ** 2
    with np.errstate(divide="ignore", over="ignore"):
        white = np.sqrt(3 * q1 / q2)
        jitter = np.cbrt(18 * lab.white_phase**2 / np.maximum(q2, 1e-300))
        length = (np.sqrt(1 / 3 + 4 / 3 * (np.maximum(white, jitter) / lab.step) ** 2) - 1) / 2
    return np.asarray(np.clip(length, 0, _LONGEST_FILTER))


@kernel
def frequency_gain(verdict: int, span: float, age: float, length: float) -> tuple[float, float]:
    """The steps that a frequency now averages, and the share of a phase error that corrects it.

    It is a plain mean until the filter is full, so a new clock's errors are its own to correct.
    """
    if verdict == SECOND:
        return span, 1 / span
    if verdict == GOOD:
        age = max(min(age + span, length + 1), span)
        return age, 1 / age
    return age, 0.0


@kernel
def filtered_square(square: float, latest: float, nominal: float, memory: float) -> float:
    """The mean squared prediction error after one more, which counts as 4 σ at the most."""
    return max(square + (min(latest, 16 * square) - square) * (1 / memory), 1e-4 * nominal)
