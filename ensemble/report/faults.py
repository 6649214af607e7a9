"""The fault of a run that a report shows closely, and what the ground did about it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ensemble.analysis.steering.outputs import TRUE_TIME
from ensemble.arrays import Floats
from ensemble.records.run import Run
from ensemble.records.run_tables import counted_from
from ensemble.report.impact import LASTING, after_warm_up, gain, last_time
from ensemble.report.traces import Traces, run_traces
from ensemble.report.words import Row
from ensemble.scenario.anomalies import KINDS
from ensemble.scenario.sync import Sync

_LEAST_SHARE = 0.1  # of an error, that a jump must have added to be its onset


@dataclass(frozen=True)
class Fault:
    """A clock's `error` against its `reference`, around an alarm or else its largest value.

    `alarm` is that alarm's time and measured error, and `unfounded` tells if it was a false one.
    `cause` is the event of the last anomaly before, if one was near enough to matter. `flags` are
    the spans in view for which users were warned; one that was never cleared ends at infinity.
    """

    clock: str
    reference: str
    error: Traces
    uploads: Floats
    cause: Row | None
    threshold: float | None
    alarm: tuple[float, float] | None
    unfounded: bool
    flags: list[tuple[float, float]]


def alarms_of(run: Run, names: Collection[str]) -> pd.DataFrame:
    """The events of these clocks' alarms after the warm-up, and whether each was `unfounded`."""
    events = run.events.assign(unfounded=run.events["kind"].shift(-1) == "false_alarm")
    counted = after_warm_up(run, events["time"])
    return events[counted & (events["kind"] == "alarm") & events["clock"].isin(names)]


def chosen_fault(run: Run, errors: pd.DataFrame) -> Fault:
    """Of these rows of `clock_errors`, the worst clock that had an alarm, or else the worst of all.

    Its alarm is the last before its largest error, or else its first. True alarms go before false.
    """
    scenario, sync = run.scenario, run.scenario.sync or Sync()
    alarms = alarms_of(run, errors["clock"])
    alarms = alarms[alarms["time"].between(counted_from(scenario), last_time(run))]  # in view
    if not alarms["unfounded"].all():
        alarms = alarms[~alarms["unfounded"]]
    if len(alarms):
        errors = errors[errors["clock"].isin(alarms["clock"])]
    worst = errors.nlargest(1, "max_abs_phase").iloc[0]
    clock, instant, alarm, unfounded = worst["clock"], worst["time_of_max"], None, False
    if len(alarms := alarms[alarms["clock"] == clock]):
        row = alarms.iloc[max(int((alarms["time"] <= instant).sum()) - 1, 0)]
        instant, alarm, unfounded = row["time"], (row["time"], row["size"]), bool(row["unfounded"])

    own = run.events[run.events["clock"] == clock]
    uploads, raised, cleared = (
        own["time"][own["kind"] == kind].to_numpy() for kind in ("sync", "flag", "clear")
    )
    flags = list(zip(raised.tolist(), [*cleared.tolist(), math.inf], strict=False))
    cause = _cause(run, clock, instant, alarm[1] if alarm else worst["max_abs_phase"], uploads)
    begin = cause["time"] if cause else np.r_[0.0, uploads[uploads < instant]][-1]
    end = np.r_[uploads[uploads >= instant], last_time(run)][0]
    if alarm:
        end = next((until for since, until in flags if since >= instant), end)
    end = min(end, last_time(run))
    margin = max(0.25 * (end - begin), 1.1 * sync.every, 6 * scenario.step * scenario.log_every)
    start, stop = max(begin - margin, counted_from(scenario)), min(end + margin, last_time(run))
    return Fault(
        clock,
        sync.reference or TRUE_TIME,
        run_traces(run, "phase", [clock], start, stop, bins=600),
        uploads[(start <= uploads) & (uploads <= stop)],
        cause,
        scenario.monitor.threshold if scenario.monitor else None,
        alarm,
        unfounded,
        [(since, until) for since, until in flags if since <= stop and until >= start],
    )


def _cause(run: Run, clock: str, instant: float, error: float, uploads: Floats) -> Row | None:
    """The last anomaly of a clock, its link or its reference that may be behind an error.

    None is that an upload has outlived, by a fit of later measurements alone. A Kalman filter is
    given one interval between uploads for that. Nor is a jump that is far too small.
    """
    events, sync = run.events, run.scenario.sync or Sync()
    fit = sync.prediction
    memory = (fit.span or sync.every) + fit.latency if fit else 0.0
    since = np.r_[0.0, uploads[uploads < instant]][-1] - memory
    near = events["time"] + events["duration"] >= since
    if sync.reset == "phase":  # which leaves a new frequency, and so a spare's too
        near |= events["kind"].isin([*LASTING, "failure"])
    struck = events["kind"].isin(KINDS) & events["clock"].isin([clock, sync.link, sync.reference])
    rows: Sequence[Row] = events[near & struck & (events["time"] <= instant)].to_dict("records")
    for row in reversed(rows):
        added = gain(row["kind"], row["size"], row["duration"], instant - row["time"])
        if not abs(added) < _LEAST_SHARE * abs(error):
            return row
    return None
