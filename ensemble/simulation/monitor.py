"""The ground's monitor, and the flags that tell users not to use a clock."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ensemble.arrays import Floats
from ensemble.estimation.watch import Watch
from ensemble.records.run_tables import EVENT, Events
from ensemble.scenario.scenario import Scenario
from ensemble.scenario.wiring import served
from ensemble.simulation.clock_process import ClockProcess
from ensemble.simulation.tracking import Tracking
from ensemble.simulation.uploads import Uploads

_KINDS = "alarm", "false_alarm", "flag", "clear"


class Flags:
    """A flag changes no clock, so each block's are found once it has run, and put among its events.

    An upload is good if it leaves the ground's latest measurement within the threshold; a reset
    always is. Only the verdict `false_alarm` looks at the truth, and nothing depends on it.
    With no monitor there is no `tracking`, and only a switch to a spare is flagged.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: Sequence[Mapping[str, ClockProcess]],
        tracking: Tracking | None,
        uploads: Uploads | None,
    ) -> None:
        monitor, names = scenario.monitor, served(scenario)
        self._clocks = [processes[name].index for processes in copies for name in names]
        self._watches = [Watch(monitor.delay if monitor else 0.0) for _ in self._clocks]
        self._threshold = (monitor and monitor.threshold) or math.inf
        self._misfits = uploads.misfits if uploads else None
        self._read = tracking.reader(corrected=True) if tracking else None
        self._detector = None
        if tracking and monitor and monitor.detector:
            # It brings SciPy, which is slow to load.
            from ensemble.simulation.monitor_detector import MonitorDetector

            self._detector = MonitorDetector(monitor, tracking)

    def add(self, events: Events, end: float) -> Events:
        """A block's events, with its alarms and flags."""
        rows, kinds = events.rows, events.kinds + _KINDS
        good = rows["kind"] == kinds.index("sync")
        if self._misfits:
            bad = [row for row, misfit in self._misfits.items() if abs(misfit) > self._threshold]
            good[bad] = False
            self._misfits.clear()
        switched = rows["kind"] == (kinds.index("switch") if "switch" in kinds else -1)
        uploads, switches = (_by_clock(rows[kept], self._clocks) for kept in (good, switched))
        empty = np.empty((len(self._clocks), 0))
        times, measured, true = self._read(end) if self._read else (empty[0], empty, empty)
        suspect, real = np.abs(measured) > self._threshold, np.abs(true) > self._threshold
        if self._detector:
            raised, explained = self._detector.take(end)
            suspect, real = suspect | raised, real | explained
        found = []
        for row, (clock, watch) in enumerate(zip(self._clocks, self._watches, strict=True)):
            for time, kind in watch.follow(times[suspect[row]], switches[row], uploads[row], end):
                place = int(times.searchsorted(time))
                size = measured[row, place] if kind == "alarm" else math.nan
                found.append((time, clock, kinds.index(kind), size, 0.0, math.nan))
                if kind == "alarm" and not real[row, place]:
                    found.append(
                        (time, clock, kinds.index("false_alarm"), true[row, place], 0.0, math.nan)
                    )
        if not found:
            return events
        merged = np.concatenate([rows, np.array(found, EVENT)])
        return Events(merged[merged["time"].argsort(kind="stable")], kinds)


def _by_clock(rows: NDArray[np.void], clocks: list[int]) -> list[Floats]:
    """The times of each clock's rows."""
    order = rows["clock"].argsort(kind="stable")
    owners, times = rows["clock"][order], rows["time"][order]
    return [
        times[a:b]
        for a, b in zip(*(owners.searchsorted(clocks, s) for s in ("left", "right")), strict=True)
    ]
