"""The time scales of a scenario, computed while it runs."""

import copy
import math
from collections.abc import Callable, Mapping

import numpy as np

from ensemble.arrays import Floats
from ensemble.errors import InputError
from ensemble.estimation.history import History
from ensemble.estimation.priors import seen_through
from ensemble.estimation.scales.bridging import Bridge
from ensemble.estimation.scales.catalog import entry
from ensemble.estimation.scales.laboratory import Laboratory
from ensemble.estimation.scales.protocol import advance
from ensemble.estimation.scales.suitability import warn_if_unsuited
from ensemble.model.clock import ClockModel
from ensemble.names import select
from ensemble.plugins import blaming
from ensemble.scenario.loops import Scale
from ensemble.scenario.scenario import Scenario
from ensemble.simulation.bank import Bank
from ensemble.simulation.clock_process import ClockProcess, availability_changes
from ensemble.simulation.environment import Process
from ensemble.simulation.kernel.realization import ANCHOR, WEIGHTS, follow, realize
from ensemble.simulation.roster import draw_name
from ensemble.simulation.signals import Sampler
from ensemble.simulation.taps import Readings


class _Computer:
    """The algorithm, and all else that an epoch changes."""

    def __init__(self, settings: Scale, lab: Laboratory, breaks: bool) -> None:
        self._chosen, count = entry(settings.algorithm), len(lab.names)
        if not self._chosen.algorithm.real_time:
            raise InputError(f"{self._chosen.name} revises the past, so it cannot run live.")
        with blaming(self._chosen.origin):
            self._chosen.algorithm.start(lab)
        warn_if_unsuited(f"{self._chosen.name}, of {settings.name},", self._chosen.algorithm, lab)
        self._bridge = Bridge(lab) if breaks else None
        self._offsets = np.full(count, np.nan)
        self._last = np.append(np.zeros(WEIGHTS), np.full(count, 1 / count))
        self._last[ANCHOR] = -1.0

    def __call__(self, true: Readings, errors: Readings | None) -> Floats:
        measured = true.measured() if errors is None else true.measured() + errors.measured()
        measured = np.ascontiguousarray(measured.T)
        if self._bridge is not None:
            measured = self._bridge(measured, true.returns().T).measured
        with blaming(self._chosen.origin):
            scale, weights = advance(self._chosen.algorithm, measured)
        if not np.isfinite(scale).all():
            faulty = ~np.isfinite(scale) & ~np.isnan(measured).all(axis=1)
            if faulty.any():
                raise InputError(
                    f"{self._chosen.name} gave no finite scale at {true.times[faulty.argmax()]:g} "
                    "s, where there are clocks. It must allow for NaN: a clock that is absent."
                )
        weights = np.ascontiguousarray(weights)
        return realize(true.times, true.phases, measured, scale, weights, self._last, self._offsets)


class ScaleProcess:
    """A scale as a `Base`. Its epochs are computed in blocks, when something needs them."""

    def __init__(
        self, scenario: Scenario, settings: Scale, processes: Mapping[str, ClockProcess], bank: Bank
    ) -> None:
        self._own, self._bank = processes[settings.name], bank
        members = [processes[name] for name in select(scenario.names, settings.clocks)]
        draws = [processes[draw_name(settings.name, m.name)] for m in members if settings.link]
        self._members = np.array([member.index for member in members], np.int64)
        self.clocks = [process.index for process in members + draws]
        every = settings.every or scenario.step
        link = draws[0].model if draws else ClockModel()
        lab = Laboratory.from_models({m.name: seen_through(link, m.model) for m in members}, every)
        groups = [group for group in scenario.clocks if group.frequency_standard or group.spares]
        breaks = any(name in lab.names for group in groups for name in group.names)
        self._computer = _Computer(settings, lab, breaks)
        self._tap = bank.taps.add(self._members.tolist(), every)
        self._errors = bank.taps.add([draw.index for draw in draws], every) if draws else None
        self._epochs = History(WEIGHTS + len(members))
        self._own.env.process(self._watch(members, draws or members))

    def update(self, through: float) -> None:
        """Compute the epochs up to and at a time, which its clocks must have reached."""
        if self._tap.pending(through):
            true = self._tap.take(through)
            errors = self._errors.take(through) if self._errors else None
            self._epochs.append(true.times, self._computer(true, errors))

    def sampler(self, every: float) -> Sampler:
        """Its phase at the multiples of a time."""
        tap = self._bank.taps.add(self._members.tolist(), every)

        def take(through: float, times: Floats) -> Floats:
            self.update(through)
            phases: Floats = self._follow(times, tap.take(through).phases)[0]
            return phases

        return take

    def look(self) -> list[float]:
        """Its states now. An epoch of this instant is tried on a copy: a script may yet act."""
        now = self._own.env.now
        clocks = self._bank.look(np.array(self.clocks, np.int64), now)
        times, true = np.array([now]), clocks[4, : len(self._members), np.newaxis].copy()
        self.update(math.nextafter(now, -math.inf))
        if self._tap.pending(now):
            errors = copy.copy(self._errors).take(now) if self._errors else None
            table = copy.deepcopy(self._computer)(copy.copy(self._tap).take(now), errors)
            states = follow(times, table, 0, times, true)
        else:
            states = self._follow(times, true)
        seen: list[float] = states[[0, 1, 2, 0, 0], 0].tolist()
        return seen

    def reading(self) -> Callable[[], float]:
        """Its phase now, for which no epoch need be computed yet."""
        now = self._own.env.now
        true = self._bank.look(np.array(self.clocks, np.int64), now)[4, : len(self._members)].copy()

        def work_out() -> float:
            self.update(now)
            return float(self._follow(np.array([now]), true.reshape(-1, 1))[0, 0])

        return work_out

    def rows(self, values: Floats, time: Floats) -> Floats:
        """Its states at a block's samples. That is the last use of the block's epochs."""
        states = self._follow(time, values[3, self._members])
        self._epochs.forget(self._epochs.times[-1])
        return states[[0, 1, 2, 0]]

    def _follow(self, times: Floats, true: Floats) -> Floats:
        return follow(self._epochs.times, *self._epochs.storage, times, true)

    def _watch(self, members: list[ClockProcess], draws: list[ClockProcess]) -> Process:
        holding = False
        for changed in availability_changes([*members, *draws]):
            yield changed
            pairs = zip(members, draws, strict=True)
            if holding == any(member.available and draw.available for member, draw in pairs):
                holding = not holding
                self._own.log("holdover" if holding else "recovery")
