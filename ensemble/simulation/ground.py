"""The ground segment: the processes that contact the clocks, and what they do at a contact."""

import functools
import heapq
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ensemble.errors import InputError
from ensemble.model.clock import ZERO, Triple
from ensemble.model.grid import schedule
from ensemble.scenario.scenario import Scenario
from ensemble.scenario.sync import Sync
from ensemble.scenario.wiring import first_contacts, monitor_cadence
from ensemble.simulation.bank import Bank
from ensemble.simulation.clock_process import ClockProcess
from ensemble.simulation.environment import SYNCHRONIZATION, Environment, Process
from ensemble.simulation.kernel import actions
from ensemble.simulation.kernel.streams import draw
from ensemble.simulation.logger import Logger
from ensemble.simulation.monitor import Flags
from ensemble.simulation.roster import GROUND, draw_name
from ensemble.simulation.stations import Dispatcher
from ensemble.simulation.tracking import Tracking
from ensemble.simulation.uploads import Uploads


def start_ground(
    env: Environment,
    scenario: Scenario,
    copies: Sequence[Mapping[str, ClockProcess]],
    bank: Bank,
    logger: Logger,
    own: Sequence[Scenario] = (),
) -> None:
    """Start the contacts: by a timetable, or for each copy as its stations allow."""
    sync, first = scenario.sync or Sync(), first_contacts(scenario)
    for processes in copies if sync.reference else ():
        for name in first:
            processes[name].reference = processes[str(sync.reference)]
    _start_measuring(scenario, copies, bank, logger)
    contact = _Contact(sync, [(each, name) for each in copies for name in first])
    for each, processes in zip(own or [scenario] * len(copies), copies, strict=True):
        for name, numbers in ((each.sync and each.sync.lost) or {}).items():
            contact.lost.update((processes[name], number - 1) for number in numbers)
    if sync.stations:
        for processes in copies:
            Dispatcher(scenario, processes, contact)
        return
    by_first_contact: dict[float, list[ClockProcess]] = defaultdict(list)
    for name, time in first.items():
        by_first_contact[time] += [processes[name] for processes in copies]
    env.process(_timetable(env, sync, by_first_contact, contact))


def _start_measuring(
    scenario: Scenario, copies: Sequence[Mapping[str, ClockProcess]], bank: Bank, logger: Logger
) -> None:
    """Start the predictions and the monitor, which share measurements of one cadence and noise."""
    tracking, uploads = functools.cache(functools.partial(Tracking, scenario, copies, bank)), None
    if scenario.sync and (fit := scenario.sync.prediction):
        uploads = Uploads(scenario, fit, tracking(fit.measure_every, fit.noise))
        bank.predict = uploads.predict
        logger.followers.append(uploads.measure)
    if scenario.monitor or any(group.spares for group in scenario.clocks):
        watched = tracking(*monitor_cadence(scenario)) if scenario.monitor else None
        logger.editors.append(Flags(scenario, copies, watched, uploads).add)


class _Contact:
    """Makes a clock's contact of a number, and says whether that reached the clock."""

    def __init__(self, sync: Sync, served: list[tuple[Mapping[str, ClockProcess], str]]) -> None:
        self._kind = actions.RESET if sync.reset == "all" else actions.RESET_PHASE
        self._missed, self._residual, self._predicts = sync.missed, sync.residual, sync.prediction
        self.lost: set[tuple[ClockProcess, int]] = set()
        random = sync.missed > 0 or sync.residual != ZERO
        self._keys = {each[name]: each[name].key("contact") for each, name in served if random}
        self._links = {
            each[name]: each[draw_name(GROUND, name)] for each, name in served if sync.link
        }
        # Without a prediction, a clock is set to its reference as the link shows that.
        self._compares = not sync.prediction and bool(sync.reference or sync.link)

    def __call__(self, clock: ClockProcess, number: int) -> bool:
        luck, residual = 1.0, ZERO
        if self._keys:
            luck, z1, z2, z3 = draw(*self._keys[clock], number)
            residual = self._residual[0] * z1, self._residual[1] * z2, self._residual[2] * z3
        missed = luck < self._missed or (self.lost and (clock, number) in self.lost)
        if missed or not clock.available or (self._compares and not self._in_reach(clock)):
            clock.miss()
            return False
        if self._predicts:
            clock.upload(residual)
        else:
            clock.reset(self._kind, self._target(clock, residual) if self._compares else residual)
        return True

    def _in_reach(self, clock: ClockProcess) -> bool:
        return all(each.available for each in (clock.reference, self._links.get(clock)) if each)

    def _target(self, clock: ClockProcess, residual: Triple) -> Triple:
        phase, frequency, drift = residual
        if reference := clock.reference:
            if reference.corrected and not reference.derived:
                raise InputError(
                    f"A script has corrected {reference.name}, and as sync.reference a clock "
                    "delivers its free phase. Make a [[steering]] output the reference, and "
                    "correct that."
                )
            seen = reference.look()
            phase, frequency, drift = phase + seen[4], frequency + seen[1], drift + seen[2]
        if link := self._links.get(clock):  # it only delays
            phase -= link.look()[4]
        return phase, frequency, drift


def _timetable(
    env: Environment, sync: Sync, firsts: Mapping[float, Sequence[ClockProcess]], contact: _Contact
) -> Process:
    """One process for all, so that contacts with nothing between them cost no event each."""
    order, due = itertools.count(), []
    for first, clocks in firsts.items():
        times = schedule(first, sync.every)
        due.append((env.snapped(next(times)), next(order), 0, times, clocks))
    heapq.heapify(due)
    while True:
        time, _, number, times, clocks = due[0]
        if not env.skip_to(time, SYNCHRONIZATION):
            yield env.at(time, SYNCHRONIZATION)
        for clock in clocks:
            if clock.in_service:
                contact(clock, number)
        heapq.heapreplace(due, (env.snapped(next(times)), next(order), number + 1, times, clocks))
