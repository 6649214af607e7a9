"""The bang-bang law."""

import math

from ensemble.estimation.options import option
from ensemble.estimation.steering.protocol import Estimate, Law, Plan


class BangBang(Law):
    """A frequency drift of ±`drift` (1/s), against the sign of p + f|f|/(2·drift).

    That sum is the phase at which the output would come to rest. Choose it where users must never
    see more than a stated drift. It cannot hold a source that drifts faster.
    """

    def __init__(self, *, drift: float = 1e-19) -> None:
        self.drift = option("drift", drift, 1e-100, 1)

    def start(self, plan: Plan) -> None:
        self._size = self.drift * plan.interval

    def steer(self, estimate: Estimate) -> float:
        rest = estimate.phase + estimate.frequency * abs(estimate.frequency) / (2 * self.drift)
        return -math.copysign(self._size, rest) if rest else 0.0
