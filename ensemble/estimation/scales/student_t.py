"""A robust scale from Student's t-distribution, after McPhee and others."""

import numpy as np

from ensemble.arrays import Floats
from ensemble.compiled import kernel
from ensemble.estimation.options import option
from ensemble.estimation.scales.averaging import Averaging, Filters, filtered_square, frequency_gain
from ensemble.estimation.scales.screening import GOOD, Screened
from ensemble.estimation.scales.weighting import basic_equation, ease_in, share_out

_ITERATIONS = 8  # a fixed number, so that the result is a smooth function of the readings


class StudentT(Averaging):
    """Each epoch's step is the centre μ of a t-distribution fitted to the prediction errors r.

    The weights (ν + 1) / (ν s² + (r − μ)²) and their mean μ are iterated; ν is `dof`, and s² is
    each clock's squared error over `memory` steps. No reading is dropped: one that is far off
    weighs next to nothing. `threshold` only keeps jumps out of the predicted frequencies.

    Choose it for many clocks with frequent, moderate outliers. It costs a few per cent of ADEV.
    """

    def __init__(self, *, dof: float = 4, memory: float = 100, threshold: float = 4) -> None:
        self.dof = option("dof", dof, 1, 1e100)
        super().__init__(memory, threshold)

    def _advance(self, differences: Floats, scale: Floats, weights: Floats) -> None:
        found = self._screen(differences)
        _student(differences, found, self._filters, self.dof, self.memory, scale, weights)


@kernel
def _student(
    differences: Floats,
    found: Screened,
    filters: Filters,
    dof: float,
    memory: float,
    scale: Floats,
    weights: Floats,
) -> None:
    verdicts, spans, _, steadiness, trust, _ = found
    phase, frequency, age, square, nominal, length = filters
    width, rest, factors = np.empty((3, len(phase)))
    for k in range(len(differences)):
        founding = True
        for i in range(len(phase)):
            phase[i] += frequency[i]
            width[i] = dof * square[i] / steadiness[k, i]
            weights[k, i] = 1 / width[i] if trust[k, i] > 0 else 0.0
            founding = founding and verdicts[k, i] < GOOD
        share_out(weights, spans, k, 1.0, 1.0)
        ease_in(weights, k, age, length, factors)
        scale[k] = linear = basic_equation(differences, phase, weights, k)
        for i in range(len(phase)):
            rest[i] = 1 - weights[k, i]
        for _ in range(0 if founding else _ITERATIONS):
            for i in range(len(phase)):
                if verdicts[k, i] >= GOOD:
                    spread = width[i] + (differences[k, i] - phase[i] - scale[k]) ** 2
                    weights[k, i] = (factors[i] if trust[k, i] > 0 else 1.0) / spread
            share_out(weights, spans, k, 1.0, 1.0)
            scale[k] = basic_equation(differences, phase, weights, k)
        for i in range(len(phase)):
            if verdicts[k, i]:
                age[i], gain = frequency_gain(verdicts[k, i], spans[k, i], age[i], length[i])
                # Against the linear mean, or the robust one's own noise would stay in the rate.
                error = differences[k, i] - linear - phase[i]
                frequency[i] += gain * error
                phase[i] = differences[k, i] - scale[k]
                if verdicts[k, i] >= GOOD and rest[i] > 1e-3:
                    latest = error**2 * steadiness[k, i] / rest[i]
                    square[i] = filtered_square(square[i], latest, nominal[i], memory)
