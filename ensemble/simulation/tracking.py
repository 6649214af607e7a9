"""What the ground measures: each clock that it serves against its reference, while it sees it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Floats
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


class Tracking:
    """Regular measurements of all copies' served clocks: as they run free, or as corrected."""

    def __init__(
        self,
        scenario: Scenario,
        copies: Sequence[Mapping[str, ClockProcess]],
        bank: Bank,
        every: float,
        noise: float,
        corrected: bool = False,
    ) -> None:
        sync, names = scenario.sync or Sync(), served(scenario)

        def numbers(names: Sequence[str]) -> list[int]:
            return [processes[name].index for processes in copies for name in names]

        self.clocks = [processes[name] for processes in copies for name in names]
        self.tap, self._noise = bank.taps.add(numbers(names), every, corrected), noise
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
        self._copies = len(copies)

    def take(self, through: float) -> Tracked:
        """The new measurements up to and at a time, which all clocks must have reached."""
        readings = self.tap.take(through)
        times, true, measured = readings.times, readings.phases, readings.measured().copy()
        parts = np.split(measured, self._copies), np.split(true, self._copies)
        for read, own, truth in zip(self._references, *parts, strict=False):
            reference = read(through)
            own -= reference.measured()
            truth -= reference.phases
        if self._links:
            measured += self._links.take(through).measured()
        if self._noise:
            measured += self._noise * first_normals(self._keys, readings.first, len(times))
        if self._stations:
            working = ~np.isnan(self._stations.take(through).measured())
            for own, stations in zip(parts[0], np.split(working, self._copies), strict=True):
                own[~in_view(*self._geometry, stations, times)] = np.nan
        return Tracked(times, measured, true)
