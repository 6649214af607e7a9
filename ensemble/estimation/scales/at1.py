"""AT1, the real-time algorithm of NIST."""

import numpy as np

from ensemble.arrays import Floats
from ensemble.compiled import kernel
from ensemble.estimation.options import option
from ensemble.estimation.scales.averaging import Averaging, Filters, filtered_square, frequency_gain
from ensemble.estimation.scales.screening import GOOD, Screened
from ensemble.estimation.scales.weighting import basic_equation, ease_in, share_out


class AT1(Averaging):
    """Exponential filters for each clock's frequency and for its squared prediction error.

    With e the prediction error against the scale, y ← y + e / (τ (m + 1)), and the weights are
    inverse to ε² ← ε² + (e² / (1 − w) − ε²) / memory. None exceeds `cap`, or 1.2/N if that is more.
    A clock loses its weight between `threshold` − 1 and `threshold` standard deviations.

    Choose it for like clocks whose noise is not well known, or changes. It models no drift, and
    its weights suit short tau.
    """

    def __init__(self, *, cap: float = 0.3, memory: float = 100, threshold: float = 4) -> None:
        self.cap = option("cap", cap, 0, 1)
        super().__init__(memory, threshold)

    def _advance(self, differences: Floats, scale: Floats, weights: Floats) -> None:
        found = self._screen(differences)
        _at1(differences, found, self._filters, self.cap, self.memory, scale, weights)


@kernel
def _at1(
    differences: Floats,
    found: Screened,
    filters: Filters,
    cap: float,
    memory: float,
    scale: Floats,
    weights: Floats,
) -> None:
    verdicts, spans, _, steadiness, trust, _ = found
    phase, frequency, age, square, nominal, length = filters
    factors = np.empty(len(phase))
    for k in range(len(differences)):
        for i in range(len(phase)):
            phase[i] += frequency[i]
            weights[k, i] = trust[k, i] * steadiness[k, i] / square[i]
        share_out(weights, spans, k, cap, 1.2)
        ease_in(weights, k, age, length, factors)
        scale[k] = basic_equation(differences, phase, weights, k)
        for i in range(len(phase)):
            verdict, span = verdicts[k, i], spans[k, i]
            if not verdict:
                continue
            error = differences[k, i] - scale[k] - phase[i]
            phase[i] += error
            age[i], gain = frequency_gain(verdict, span, age[i], length[i])
            frequency[i] += gain * error * (trust[k, i] if verdict == GOOD else 1.0)
            if verdict >= GOOD and weights[k, i] < 0.999:
                latest = error**2 * steadiness[k, i] / (1 - weights[k, i])
                square[i] = filtered_square(square[i], latest, nominal[i], memory)
