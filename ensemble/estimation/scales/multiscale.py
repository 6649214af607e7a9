"""A real-time scale that is near the best at every tau."""

from ensemble.arguments import as_seconds
from ensemble.arrays import Floats
from ensemble.errors import InputError
from ensemble.estimation.options import option
from ensemble.estimation.scales.full_filter import run_forward
from ensemble.estimation.scales.laboratory import Laboratory, drift_prior
from ensemble.estimation.scales.noise_terms import filter_models
from ensemble.estimation.scales.protocol import BatchAlgorithm
from ensemble.estimation.scales.screening import Screen
from ensemble.estimation.scales.shaping import fitted_shape
from ensemble.estimation.scales.state_space import octaves, state_space
from ensemble.estimation.scales.takeover import Takeovers
from ensemble.estimation.scales.trace import new_trace


class Multiscale(BatchAlgorithm):
    """A Kalman scale over each clock's whole model, which weighs its error at every octave of tau.

    `Kalman` makes the scale's next step as small as it can. This one minimises the sum, over the
    octaves up to `longest`, of the scale's Allan variance over the envelope's. By default
    `longest` is 1e7 s, or 1024 steps if that is more.

    Choose it for unlike clocks, and for flicker, drift or waves, where their models are known.
    """

    def __init__(self, *, longest: float | str | None = None, threshold: float = 4) -> None:
        self.longest = None if longest is None else as_seconds("longest", longest)
        if self.longest is not None and self.longest <= 0:
            raise InputError(f'longest is {longest!r}. Give a time above 0, such as "30 d".')
        self.threshold = option("threshold", threshold, 2, 1e100)

    def _start(self, lab: Laboratory) -> None:
        taus = octaves(lab, self.longest)
        models = filter_models(lab, taus)
        self._space = state_space(lab, models, fitted_shape(models, drift_prior(lab), taus))
        self._screen, self._takeovers = Screen(lab, self.threshold), Takeovers(self._space)

    def _advance(self, differences: Floats, scale: Floats, weights: Floats) -> None:
        found, space, first = self._screen(differences), self._space, 0
        trace = new_trace(space, 1)
        for stop, clock in [*self._takeovers.within(found.verdict), (len(scale), None)]:
            rows, first = slice(first, stop), stop
            run_forward(differences, found, rows, self.threshold, space, trace, scale, weights)
            if clock is not None:
                self._takeovers.hand_over(space, clock)
