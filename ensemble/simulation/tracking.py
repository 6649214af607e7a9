"""What the ground measures: each clock that it serves against its reference, while it sees it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Floats
from ensemble.estimation.priors import with_jitter
from ensemble.estimation.steering.nominal import nominal_model
from ensemble.estimation.steering.offset_filter import Witness
from ensemble.model.visibility import in_view
from ensemble.scenario.scenario import Scenario
from ensemble.scenario.sync import Sync
from ensemble.scenario.wiring import assigned_slots, served, station_sites
from ensemble.simulation.bank import Bank
from ensemble.simulation.clock_process import ClockProcess
from ensemble.simulation.kernel.streams import first_normals
from ensemble.simulation.roster import GROUND, draw_name
from ensemble.simulation.signals import Signal


class Tracked(NamedTuple):
    """`measured[clock, time]`, NaN where there is none, and the `true` offsets behind them."""

    times: Floats
    measured: Floats
    true: Floats


class _Path(NamedTuple):
    """What lies between the clocks and their measurements, at some times.

    Each of the `errors[clock, time]` is added in turn, and is NaN where it prevents a measurement.
    """

    epochs: int
    references: list[Floats]  # the true phase of each copy's, if there is one
    errors: list[Floats]


class Tracking:
    """Regular measurements of all copies' served clocks, for any number of readers.

    The reference, the link, the noise and the visibility are worked out once for all of them.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: Sequence[Mapping[str, ClockProcess]],
        bank: Bank,
        every: float,
        noise: float,
    ) -> None:
        sync, names = scenario.sync or Sync(), served(scenario)

        def numbers(names: Sequence[str]) -> list[int]:
            return [processes[name].index for processes in copies for name in names]

        self.clocks, self.every = [each[name] for each in copies for name in names], every
        self._scenario, self._sync, self._taps, self._noise = scenario, sync, bank.taps, noise
        self._keys = np.array([clock.key("measurement") for clock in self.clocks], np.int64)
        references = [each[sync.reference] for each in copies if sync.reference]
        self._references = [Signal(process, bank).reader(every) for process in references]
        self._links = self._stations = None
        if sync.link:
            self._links = bank.taps.add(numbers([draw_name(GROUND, n) for n in names]), every)
        if sync.stations:
            self._stations = bank.taps.add(
                numbers([each.name for each in scenario.stations]), every
            )
            slots = assigned_slots(scenario)
            self._geometry = np.array([slots[name] for name in names]), station_sites(scenario)
        self._copies, self._unread = len(copies), list[list[_Path]]()

    def witness(self) -> Witness:
        """The nominal models of the reference, and of the link with the measurements' noise."""
        reference = nominal_model(self._scenario, self._sync.reference)
        link = nominal_model(self._scenario, self._sync.link)
        return Witness(reference, with_jitter(link, self._noise), tells_phase=True)

    def reader(self, corrected: bool = False) -> Callable[[float], Tracked]:
        """Gives the new measurements up to and at a time: of the free clocks, or the corrected.

        Ask before the run starts. All clocks must have reached the time, and no reader passed it.
        """
        tap = self._taps.add([clock.index for clock in self.clocks], self.every, corrected)
        unread: list[_Path] = []
        self._unread.append(unread)

        def read(through: float) -> Tracked:
            readings, known = tap.take(through), sum(path.epochs for path in unread)
            times, true, measured = readings.times, readings.phases, readings.measured().copy()
            if known < len(times):
                new = self._path(through, readings.first + known, times[known:])
                for each in self._unread:
                    each.append(new)
            span = slice(0, 0)
            for path in unread:
                span = slice(span.stop, span.stop + path.epochs)
                for error in path.errors:
                    measured[:, span] += error
                for own, phase in zip(np.split(true, self._copies), path.references, strict=False):
                    own[:, span] -= phase
            unread.clear()
            return Tracked(times, measured, true)

        return read

    def _path(self, through: float, first: int, times: Floats) -> _Path:
        references, errors = [read(through) for read in self._references], []
        if references:
            phases = np.concatenate([each.measured() for each in references])
            errors.append(np.repeat(-phases, len(self.clocks) // self._copies, axis=0))
        if self._links:
            errors.append(self._links.take(through).measured())
        if self._noise:
            errors.append(self._noise * first_normals(self._keys, first, len(times)))
        if self._stations:
            working = np.split(~np.isnan(self._stations.take(through).measured()), self._copies)
            seen = np.concatenate([in_view(*self._geometry, each, times) for each in working])
            errors.append(np.where(seen, 0.0, np.nan))
        return _Path(len(times), [each.phases for each in references], errors)
