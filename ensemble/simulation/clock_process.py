"""A clock as the engine's other processes see it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import simpy

from ensemble.model.anomalies import Effect, sigma_in_force
from ensemble.model.clock import ZERO, Triple
from ensemble.model.grid import decimal_sum
from ensemble.simulation.bank import Bank, pack_action
from ensemble.simulation.environment import ANOMALY, MEASUREMENT, Environment, Process
from ensemble.simulation.events import AnomalyEvent
from ensemble.simulation.kernel import actions
from ensemble.simulation.kernel.streams import Key, derive_key, draw
from ensemble.simulation.logger import Logger
from ensemble.simulation.notice import Notice
from ensemble.simulation.roster import Entry
from ensemble.simulation.signals import Base
from ensemble.simulation.spares import Units


@dataclass(frozen=True)
class ClockState:
    """A clock's true errors at one instant, and the phase it would have if never corrected."""

    phase: float
    frequency: float
    drift: float
    free_phase: float


class ClockProcess:
    """One clock of an engine, and a SimPy process. Its methods act now, and check nothing.

    It does not wake for each sample. What happens to it is queued with its epoch, and it catches
    up through the queue when its state is read, and at the end of each of the logger's blocks.
    """

    def __init__(
        self,
        env: Environment,
        entry: Entry,
        seed: int,
        index: int,
        bank: Bank,
        logger: Logger,
    ) -> None:
        self.env, self.name, self.model, self.index = env, entry.name, entry.model, index
        self.derived, self.loses_phase = entry.derived, entry.loses_phase
        self.lost_phase = 0.0  # what a frequency standard had when it last came back
        self.base: Base | None = None
        self.reference: ClockProcess | None = None  # what the ground synchronizes it to
        self.copies: list[ClockProcess] = []
        self.listeners: list[Callable[[Effect], None]] = []  # each is told of every anomaly
        self.watchers: list[Callable[[], None]] = []  # and of each change of its availability
        self.in_service = self.available = True
        self._seed, self._bank, self._logger = seed, bank, logger
        self._windows: list[Triple] = []
        self._outages = 0
        self._waiting: dict[simpy.Process | None, simpy.Event] = {}
        self._latest: list[Notice] = []  # the anomalies of the latest instant that had any
        self.units = [(0.0, self.model)]  # since when each kept its phase, and its model
        self.spares = Units(self, entry.switch_over)
        self._unit, self._lost = 0, False
        self._upload = -1  # the row of the latest one's event
        if not entry.idle:
            env.process(self._run())

    def key(self, *labels: str | int) -> Key:
        """The key of this clock's random streams for a purpose."""
        return derive_key(self._seed, self.name, *labels)

    def look(self) -> list[float]:
        """Its phase, frequency, drift and free phase, and its reading."""
        return self.look_with(self.base)

    def look_with(self, base: Base | None) -> list[float]:
        """The same, of what the bank holds of it and this base."""
        chosen = self._bank.everyone[self.index : self.index + 1]
        seen: list[float] = self._bank.look(chosen, self.env.now).ravel().tolist()
        if base is not None:
            seen = [own + other for own, other in zip(seen, base.look(), strict=True)]
        return seen

    @property
    def state(self) -> ClockState:
        """The true state."""
        return ClockState(*self.look()[:4])

    def delivered(self) -> float:
        """What it gives as a reference: a clock its free phase, a scale or an output its phase."""
        return self.look()[0 if self.derived else 3]

    def error(self) -> float:
        """Its phase against its reference, or else against true time."""
        return self.look()[0] - (self.reference.delivered() if self.reference else 0.0)

    @property
    def corrected(self) -> bool:
        """Whether it has been reset, steered or shifted since its last upload."""
        return bool(self._bank.corrected[self.index])

    def log(self, kind: str, size: float = math.nan, duration: float = 0.0) -> int:
        """Log an event, and return its row."""
        return self._bank.events.add(self.env.now, self.index, kind, size, duration)

    def serve(self, in_service: bool) -> None:
        """Join, or retire."""
        self.in_service = in_service
        self._note_availability()

    def hide(self, sign: int) -> None:
        """Begin a time in which it is not measured (sign 1), or end one (sign -1)."""
        self._outages += sign
        self._note_availability()

    def take_unit(self, spare: "ClockProcess", hot: bool) -> None:
        """Run on as a spare unit, which takes up the phase and adds its own initial one."""
        self._bank.replace_unit(self.index, spare.index, self.env.now, cold=not hot)
        self.model, self._windows, self._unit, self._lost = spare.model, [], self._unit + 1, True
        offset = spare.model.initial[0] + spare.model.spread[0] * draw(*spare.key("phase"), 0)[1]
        self._act(actions.JUMP, (offset, 0.0, 0.0))
        self.units.append((self.env.now, self.model))

    def steer(self, kind: str, size: float, change: Triple) -> None:
        """Add a correction to the state, and log it."""
        self.log(kind, size)
        self._act(actions.STEER, change)
        self._bank.corrected[self.index] = True

    def synchronize(self, kind: int) -> bool:
        """Reset the clock to zero if it is available, and say whether it was."""
        if self.available:
            self.reset(kind, ZERO)
        else:
            self.miss()
        return self.available

    def reset(self, kind: int, values: Triple) -> None:
        """Give the state these values, by the action RESET or RESET_PHASE."""
        if self.base is not None:
            phase, frequency, drift, *_ = self.base.look()
            values = values[0] - phase, values[1] - frequency, values[2] - drift
        event = self._log_contact("sync")
        self._act(kind, values, event)
        if self._bank.predict:
            self._contact(kind, ZERO, event)
        self._bank.corrected[self.index] = True

    def upload(self, residual: Triple) -> None:
        """Make the state the free one less the ground's prediction, plus a residual."""
        bank, event = self._bank, self._log_contact("sync")
        if bank.events.probing:
            self._act(actions.PROBE, ZERO, event)
        self._contact(actions.UPLOAD, (-residual[0], -residual[1], -residual[2]), event)
        self._upload = event
        # A script's corrections end here, if the fit succeeds.
        if bank.corrected[self.index] and self.upload_took():
            self._act(actions.RELEASE, ZERO, event)
            bank.corrected[self.index] = False

    def upload_took(self) -> bool:
        """Whether the upload of this instant had a fit. This is slow: all fits are made now."""
        self._bank.settle(self.env.now)
        return not math.isnan(self._bank.events.reports[self._upload, actions.REMOVED])

    def miss(self) -> None:
        """Log a contact that failed."""
        event = self._log_contact("missed_sync")
        if self._bank.events.probing:
            self._act(actions.PROBE, ZERO, event)
            if self._bank.predict:
                self._contact(actions.PROBE, ZERO, event)

    def suffer(
        self, effect: Effect, epoch: float, *injectors: simpy.Process | None
    ) -> AnomalyEvent:
        """Begin an anomaly. Its end counts from its `epoch` as written, before any snap."""
        env, unit = self.env, self._unit
        if effect.kind == "failure":
            if (failed := self.spares.fail(epoch)) is None:  # no unit is in service
                return AnomalyEvent(env.now, self.name, effect.kind, effect.size, 0.0)
            effect = replace(effect, size=failed[0], duration=failed[1])
        self.log(effect.kind, effect.size, effect.duration)
        self._switch(effect, 1)
        for listener in self.listeners:
            listener(effect)
        if effect.duration:
            end = env.at(max(decimal_sum(epoch, effect.duration), env.now), ANOMALY)
            end.callbacks.append(lambda _: self._end(effect, unit))
        anomaly = AnomalyEvent(env.now, self.name, effect.kind, effect.size, effect.duration)
        if self._latest and self._latest[0].anomaly.time != env.now:
            self._latest.clear()
        self._latest.append(notice := Notice(anomaly, injectors))
        for process in [each for each in self._waiting if each not in injectors]:
            notice.tell(process, self._waiting.pop(process))
        return anomaly

    def next_anomaly(self) -> simpy.Event:
        """An event at the next anomaly that the active process does not know of."""
        process = self.env.active_process
        for notice in self._latest:
            if notice.anomaly.time == self.env.now and not notice.known_to(process):
                return notice.tell(process, self.env.event())
        return self._waiting.setdefault(process, self.env.event())

    def _run(self) -> Process:
        while True:
            yield self._logger.block_end
            self._logger.due.append(self.index)

    def _log_contact(self, kind: str) -> int:
        events, against = self._bank.events, 0.0
        if not events.probing:
            return events.add(self.env.now, self.index, kind, math.nan)
        if not self.spares.working:
            against = math.nan
        elif self.reference:
            against = self.reference.delivered()
        row = self.log(kind)
        if against:
            events.against[row] = against
        return row

    def _act(self, kind: int, values: Triple, event: int = -1) -> None:
        self._bank.queue += pack_action(self.env.now, self.index, kind, *values, event)

    def _contact(self, kind: int, values: Triple, event: int) -> None:
        self._bank.uploaded[self.index] = True
        self._bank.contacts += pack_action(self.env.now, self.index, kind, *values, event)

    def _end(self, effect: Effect, unit: int) -> None:
        if unit == self._unit or effect.outage:  # any other effect went with its unit
            self._switch(effect, -1)

    def _switch(self, effect: Effect, sign: int) -> None:
        """Begin an effect (sign 1) or end it (sign -1)."""
        if effect.jump != ZERO:
            phase, frequency, drift = effect.jump
            self._act(actions.JUMP, (sign * phase, sign * frequency, sign * drift))
        if effect.sigma is not None:
            (self._windows.append if sign > 0 else self._windows.remove)(effect.sigma)
            self._act(actions.SET_SIGMA, sigma_in_force(self.model.sigma, self._windows))
        if effect.outage:
            self.hide(sign)
        for copy in self.copies:  # an output is measured whether its source is or not
            copy._switch(replace(effect, outage=False) if copy.derived else effect, sign)

    def _note_availability(self) -> None:
        available = self.in_service and not self._outages
        if available != self.available:
            self.available = available
            lost, self._lost = self._lost or self.loses_phase, self._lost and not available
            self._bank.taps.note(self.index, self.env.now, available, lost)
            if available and self.loses_phase:
                self.lost_phase = self.look()[3]
                self.units.append((self.env.now, self.model))
            for watcher in self.watchers:
                watcher()


def availability_changes(processes: Sequence[ClockProcess]) -> Iterator[simpy.Event]:
    """Events for a process to wait for: time zero, then each time that any of these has changed.

    They come with that instant's measurements, so after all of its changes.
    """
    env, changed = processes[0].env, processes[0].env.event()

    def wake() -> None:
        if not changed.triggered:
            env.at(env.now, MEASUREMENT, changed)

    for process in dict.fromkeys(processes):
        process.watchers.append(wake)
    wake()
    while True:
        yield changed
        changed = env.event()
