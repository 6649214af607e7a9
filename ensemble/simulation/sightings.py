"""Knowing, with no fit, that the ground has the measurements for an upload."""

import functools
import math
from collections.abc import Sequence

from ensemble.scenario.sync import GroundFit
from ensemble.simulation.clock_process import ClockProcess


class Sightings:
    """For each satellite, the latest span in which it is certain to be measured.

    The stations' queue must know whether an upload took. But the fits are made a block at a time,
    and one that is made at once costs as much as hundreds of those.

    `path` is what every measurement needs: the reference and the link. Whenever one of these or a
    station comes or goes, nothing is certain any more.
    """

    def __init__(
        self,
        fit: GroundFit,
        satellites: Sequence[ClockProcess],
        stations: Sequence[ClockProcess],
        path: Sequence[ClockProcess],
    ) -> None:
        self._latency, self._window = fit.latency, fit.span or math.inf
        self._enough = (fit.degree + 2) * fit.measure_every  # one to spare, for the edges
        self._path, self._spans = path, dict[int, tuple[float, float]]()
        for number, satellite in enumerate(satellites):
            satellite.watchers.append(functools.partial(self._forget, number))
        for process in (*stations, *path):
            process.watchers.append(self._forget_all)
        self._forget_all()

    def add(self, satellite: int, since: float, until: float) -> None:
        """Learn that a working station sees a satellite throughout this span."""
        if self._measuring:
            begin, end = self._spans.get(satellite, (since, since))
            self._spans[satellite] = (begin, max(end, until)) if since <= end else (since, until)

    def suffice(self, satellite: int, now: float) -> bool:
        """Whether a fit now must succeed. If not, it may still do so."""
        (since, until), end = self._spans.get(satellite, (now, now)), now - self._latency
        return min(until, end) - max(since, end - self._window) >= self._enough

    def _forget(self, satellite: int) -> None:
        self._spans.pop(satellite, None)

    def _forget_all(self) -> None:
        self._spans.clear()
        self._measuring = all(process.available for process in self._path)
