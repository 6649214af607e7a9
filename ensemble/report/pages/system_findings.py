"""The sentences that lead a constellation's report."""

import math

import pandas as pd

from ensemble.analysis.service.integrity import FAULTS, TIME_TO_ALERT, UNFLAGGED
from ensemble.report import words
from ensemble.report.faults import Fault
from ensemble.report.words import Row
from ensemble.scenario.scenario import Scenario


def metres(length: float) -> str:
    """A length."""
    return f"{words.number(length, 3)}\u00a0m"


def share(value: float) -> str:
    """An availability, with the digits that `ensemble service` prints."""
    return f"{100 * value:.6g}\u00a0%"


def users(rows: pd.DataFrame, scenario: Scenario) -> str:
    """What receivers find, from the table of `service` by quantity."""
    mean, p95 = rows["mean"], rows["p95"]
    text = "No receiver ever had the four satellites that a position takes."
    if mean["availability"]:
        reference = (scenario.sync and scenario.sync.reference) or "true time"
        text = (
            f"A receiver had a position for {share(mean['availability'])} of all places and times, "
            f"and a PDOP of at most 6 for {share(mean['pdop_availability'])}. In 95 % of those "
            f"positions the clocks put it within {metres(p95['horizontal'])} horizontally, "
            f"{metres(p95['vertical'])} vertically and {words.time(p95['time'])} of {reference}."
        )
    if not math.isnan(rms := rows["rms"]["range"]):
        text += f" The range error of a satellite in use was {metres(rms)} rms."
    return text


def integrity(rows: pd.DataFrame, limit: float) -> str:
    """How often a satellite misled its users, from the same table."""
    counts = rows["count"].dropna().astype(int).to_dict()
    if not (faults := counts.get(FAULTS, 0)):
        text = f"No satellite's error passed {words.with_range(limit)}."
        if math.isnan(high := rows["high"][FAULTS]):
            return text
        return f"{text} That bounds the rate of faults at {words.number(high)} per satellite-hour."
    text = (
        f"There {'was' if faults == 1 else 'were'} {words.count(faults, 'fault')} beyond "
        f"{words.with_range(limit)}. "
    )
    if not (unflagged := counts[UNFLAGGED]):
        return f"{text}No user met one without a flag."
    text += f"Users met {words.count(unflagged, 'fault')} with no flag up, "
    if not (alerts := counts[TIME_TO_ALERT]):
        return f"{text}and none was flagged while it lasted."
    wait = words.time(rows["mean"][TIME_TO_ALERT]) + " on average" * (alerts > 1)
    return f"{text}and {alerts:,} lasted until a flag, which took {wait}."


def monitor(alarms: pd.DataFrame) -> str:
    """How many alarms there were."""
    if alarms.empty:
        return "It raised no alarm."
    text = f"It raised {words.count(len(alarms), 'alarm')} on "
    names = list(alarms["clock"].unique())
    text += words.series(names) if len(names) <= 4 else words.count(len(names), "clock")
    false = int(alarms["unfounded"].sum())
    return f"{text}. {f'{false:,}' if false else 'None'} {'were' if false > 1 else 'was'} false."


def fault_story(fault: Fault, errors: Row) -> str:
    """A fault from its onset on. `errors` is its clock's row of `clock_errors`."""
    sentences, cause = [], fault.cause
    if cause is not None:
        what = words.one(words.kind_name(cause["kind"]))
        if cause["kind"] != "failure" and not math.isnan(cause["size"]):
            what += f" of {words.event_size(cause['kind'], cause['size'])}"
        if cause["duration"]:
            what += f" for {words.time(cause['duration'])}"
        sentences.append(f"At {words.moment(cause['time'])}, {cause['clock']} had {what}.")
    if fault.alarm is None:
        sentences.append(
            f"{fault.clock}'s error reached {words.with_range(errors['max_abs_phase'])} at "
            f"{words.moment(errors['time_of_max'])}."
        )
        return " ".join(sentences)
    time, measured = fault.alarm
    when = f"at {words.moment(time)}" if cause is None else _later(time - cause["time"])
    kind = "a false alarm" if fault.unfounded else "an alarm"
    sentences.append(f"The monitor raised {kind} {when}, on measuring {words.time(measured)}.")
    if (flag := next((span for span in fault.flags if span[0] >= time), None)) is None:
        return " ".join([*sentences, "The run ended before its flag."])
    end = "it was never cleared"
    if flag[1] < math.inf:
        end = f"a good upload cleared it {_later(flag[1] - flag[0])}"
    return " ".join([*sentences, f"Users saw the flag {_later(flag[0] - time)}, and {end}."])


def _later(wait: float) -> str:
    return f"{words.time(wait)} later" if wait else "at once"


def contacts(antennas: pd.DataFrame) -> str:
    """What the antennas did, from `antenna_table`."""
    text = f"{words.count(len(antennas), 'antenna')} made "
    text += words.count(antennas["contacts"].sum(), "contact")
    if missed := antennas["missed"].sum():
        text += f", of which {missed:,} brought no upload"
    if not (busy := antennas["busy"]).any():
        return f"{text}."
    text += f". An antenna was busy for {words.percent(busy.mean())} of the time"
    if len(antennas) > 1:
        text += f" on average, and the busiest, at {antennas.index[int(busy.argmax())][0]}, for "
        text += words.percent(busy.max())
    return f"{text}."
