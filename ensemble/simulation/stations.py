"""Contacts that wait for a free antenna in view."""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np
import simpy
from simpy.resources.resource import Request

from ensemble.arrays import Floats
from ensemble.compiled import bare_kernel
from ensemble.model.visibility import find_pass
from ensemble.scenario.scenario import Scenario
from ensemble.scenario.sync import Sync
from ensemble.scenario.wiring import assigned_slots, first_contacts
from ensemble.simulation.clock_process import ClockProcess
from ensemble.simulation.coverage import uploading
from ensemble.simulation.environment import SYNCHRONIZATION, Process
from ensemble.simulation.sightings import Sightings

_DUE, _UPLOADED, _ABSENT = range(3)  # what is known of each satellite


@bare_kernel
def _choose(
    now: float,
    length: float,
    satellites: Floats,
    free: Floats,
    passes: Floats,
    slots: Floats,
    sites: Floats,
) -> tuple[int, int, float]:
    """The satellite and station of a contact to start now, or -1; and when to look again.

    The due satellite with the oldest data goes first, to the station with the most `free` antennas
    that sees it for the whole contact. `passes[satellite, station]` keeps the next rise and set.
    """
    chosen, where, wake = -1, -1, math.inf
    for n in range(len(satellites)):
        if satellites[n, _ABSENT]:
            continue
        if satellites[n, _DUE] > now:
            wake = min(wake, satellites[n, _DUE])
            continue
        if chosen >= 0 and satellites[n, _UPLOADED] >= satellites[chosen, _UPLOADED]:
            wake = now
            continue
        best = -1
        for s in range(len(free)):
            if free[s] <= 0:
                continue
            if passes[n, s, 1] <= now + length:
                find_pass(slots[n], sites[s], now, length, passes[n, s])
            if passes[n, s, 0] > now:
                wake = min(wake, passes[n, s, 0])
            elif best < 0 or free[s] > free[best]:
                best = s
        if best >= 0:
            chosen, where = n, best
    return chosen, where, wake


class Dispatcher:
    """Gives the antennas of one copy's stations, which are SimPy resources, to its satellites.

    The upload is made as a contact starts, and the next is due `sync.every` later. A contact that
    is missed, or for which the ground has no fit, leaves the data as old as they were.
    """

    def __init__(
        self,
        scenario: Scenario,
        processes: Mapping[str, ClockProcess],
        contact: Callable[[ClockProcess, int], bool],
    ) -> None:
        self._sync = scenario.sync or Sync()
        due, slots = first_contacts(scenario), assigned_slots(scenario)
        used, places = uploading(scenario)
        self._clocks, self._contact = [processes[name] for name in due], contact
        self._stations = [processes[station.name] for station in used]
        self._env = env = self._clocks[0].env
        self._antennas = [simpy.Resource(env, station.antennas) for station in used]
        self._idle = [list(range(1, each.antennas + 1)) for each in used]  # by number
        self._satellites = np.array([(time, 0.0, 0.0) for time in due.values()])
        self._free, self._changed = np.zeros(len(used)), True
        geometry = np.array([slots[name] for name in due]), places
        self._passes = passes = np.full((len(due), len(used), 2), -1.0)
        self._tables = self._satellites, self._free, passes, *geometry
        self._busy: list[tuple[float, int, int, Request]] = []
        # A contact that follows at once takes over the request, which spares SimPy two events.
        self._ended: dict[int, list[Request]] = {}
        self._counts = [itertools.count() for _ in due]
        for process in self._clocks + self._stations:
            process.watchers.append(self._interrupt)
        self._sightings = None
        if fit := self._sync.prediction:
            path = [processes[name] for name in (self._sync.reference, self._sync.link) if name]
            self._sightings = Sightings(fit, self._clocks, self._stations, path)
        self._wake = env.event()
        env.process(self._run())

    def _interrupt(self) -> None:
        """Look again at this instant, since something has become available or unavailable."""
        if not self._changed:
            self._changed, waiting, self._wake = True, self._wake, self._env.event()
            self._wake.callbacks, waiting.callbacks = waiting.callbacks, []
            self._env.at(self._env.now, SYNCHRONIZATION, self._wake)

    def _run(self) -> Process:
        env, wake, length = self._env, 0.0, self._sync.contact
        while True:
            self._wake = env.at(wake, SYNCHRONIZATION) if wake < math.inf else env.event()
            yield self._wake
            now = _as_written(env.now) if self._changed else wake
            while self._busy and self._busy[0][0] <= now:
                _, station, antenna, request = heapq.heappop(self._busy)
                self._ended.setdefault(station, []).append(request)
                heapq.heappush(self._idle[station], antenna)
                self._count_free(station)
            if self._changed:
                self._changed = False
                self._satellites[:, _ABSENT] = [not clock.available for clock in self._clocks]
                for station in range(len(self._stations)):
                    self._count_free(station)
            while True:
                satellite, station, wake = _choose(now, length, *self._tables)
                if satellite < 0:
                    break
                self._start(satellite, station, now)
            while self._ended:
                station, requests = self._ended.popitem()
                for request in requests:
                    self._antennas[station].release(request)
            wake = min(wake, self._busy[0][0]) if self._busy else wake

    def _count_free(self, station: int) -> None:
        working = self._stations[station].available
        self._free[station] = len(self._idle[station]) if working else 0

    def _start(self, satellite: int, station: int, now: float) -> None:
        length, antenna = self._sync.contact, 1
        if length:
            antenna = heapq.heappop(self._idle[station])
            ended = self._ended.get(station)
            request = ended.pop() if ended else self._antennas[station].request()
            heapq.heappush(self._busy, (_as_written(now + length), station, antenna, request))
            self._count_free(station)
        self._stations[station].log("contact", antenna, length)
        clock, sightings = self._clocks[satellite], self._sightings
        fresh = self._contact(clock, next(self._counts[satellite]))
        if sightings:
            fresh = fresh and (sightings.suffice(satellite, now) or clock.upload_took())
            sightings.add(satellite, now, self._passes.item(satellite, station, 1))
        if fresh:
            self._satellites[satellite, _UPLOADED] = now
        self._satellites[satellite, _DUE] = _as_written(now + max(self._sync.every, length))


def _as_written(time: float) -> float:
    """Without the rounding errors of sums and of the step, which would decide ties in the queue."""
    return time if time.is_integer() else float(f"{time:.15g}")
