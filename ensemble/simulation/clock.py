"""A clock as scripts see it."""

import math
from typing import Any, Literal

import simpy
from pydantic import ValidationError

from ensemble.errors import InputError, suggest, warn
from ensemble.scenario.anomalies import KINDS, Anomaly
from ensemble.scenario.messages import explain
from ensemble.simulation.clock_process import ClockProcess, ClockState
from ensemble.simulation.doubts import no_effect, runs_on
from ensemble.simulation.events import AnomalyEvent
from ensemble.simulation.kernel import actions
from ensemble.simulation.kernel.streams import draw
from ensemble.units import phase_seconds


def reset_kind(reset: str) -> int:
    """The action for a script's argument `reset`."""
    if reset not in ("all", "phase"):
        raise InputError(f'reset is {reset!r}. Give "all" or "phase".')
    return actions.RESET if reset == "all" else actions.RESET_PHASE


class Clock:
    """One clock of a simulation. Its methods check what a script asks, and act at `env.now`."""

    def __init__(self, process: ClockProcess) -> None:
        self.name, self.model = process.name, process.model
        self._process, self._env = process, process.env
        self._injected: dict[str, int] = {}

    def __repr__(self) -> str:
        return f"Clock({self.name!r})"

    @property
    def state(self) -> ClockState:
        """The true state now, on or off the grid. Reading it does not change the run."""
        self._env.require_caller()
        return self._process.state

    @property
    def available(self) -> bool:
        """Whether it is measured and can be synchronized: in service, and in no outage."""
        self._env.require_caller()
        return self._process.available

    def measure(self) -> float:
        """The free phase as the run's record shows it: with its jitter, and NaN if unavailable."""
        return self._process.look()[4] - self._process.lost_phase if self.available else math.nan

    def synchronize(self, reset: Literal["all", "phase"] = "all") -> bool:
        """Set the three states, or only the phase, to zero.

        An unavailable clock stays as it is: the event is then `missed_sync`, and the result False.
        """
        kind = reset_kind(reset)
        self._env.require_running(self)
        return self._process.synchronize(kind)

    def steer(self, frequency: float) -> None:
        """Add to the frequency. Like a synchronization, this does not show in `free_phase`."""
        if not math.isfinite(frequency):
            raise InputError(f"Cannot steer {self.name} by {frequency}. Give a finite frequency.")
        self._env.require_running(self)
        self._process.steer("steer", frequency, (0.0, frequency, 0.0))

    def shift(self, phase: float | str) -> None:
        """Add to the phase: seconds, or a text such as "-3 ns". `free_phase` does not show it."""
        size = phase_seconds(phase) if isinstance(phase, str) else phase
        if not math.isfinite(size):
            raise InputError(f"Cannot shift {self.name} by {phase}. Give a finite time.")
        self._env.require_running(self)
        self._process.steer("shift", size, (size, 0.0, 0.0))

    def inject(self, kind: str, **fields: Any) -> AnomalyEvent:
        """Start an anomaly now, with the kind and fields that a scenario would give it."""
        place = f"inject({kind!r}) on {self.name}"
        if kind not in KINDS:
            raise InputError(f"{place}: unknown kind. {suggest(str(kind), KINDS)}")
        if kind == "missed_bulletin":
            raise InputError(f"{place}: that strikes a link. Put it in the scenario's anomalies.")
        if kind == "failure" and self._process.derived:
            raise InputError(f"{place}: only a clock has units that can fail. Use an outage.")
        if misplaced := set(Anomaly.model_fields) & set(fields):
            raise InputError(f"{place} acts now, on this clock. Remove {min(misplaced)!r}.")
        own = [key for key in KINDS[kind].model_fields if key not in Anomaly.model_fields]
        if unknown := [key for key in fields if key not in own]:
            raise InputError(f"{place}: unknown key {unknown[0]!r}. {suggest(unknown[0], own)}")
        try:
            anomaly = KINDS[kind].model_validate({"at": 0, **fields})
        except ValidationError as error:
            raise InputError(explain(error, place)) from None
        self._env.require_running(self)
        if getattr(anomaly, "factor", None) is not None and not any(self._process.model.sigma):
            warn(f"{place}: {no_effect([self.name])}")
        if kind == "failure" and (outputs := [each.name for each in self._process.copies]):
            warn(f"{place}: {runs_on(self.name, outputs)}")
        z = 0.0
        if anomaly.random_size or anomaly.random_duration:
            self._injected[kind] = self._injected.get(kind, -1) + 1
            _, z, lasting, _ = draw(*self._process.key("injected", kind), self._injected[kind])
            anomaly = anomaly.lasting(lasting)
        return self._process.suffer(
            anomaly.effect(self._process.model.sigma, z), self._env.now, self._env.active_process
        )

    def next_anomaly(self) -> simpy.Event:
        """An event that happens at the clock's next anomaly, with an `AnomalyEvent` as its value.

        Anomalies of this very instant count, so a loop over this method misses none. Those that
        the calling process injected, or was already given, do not.
        """
        self._env.require_caller()
        return self._process.next_anomaly()
