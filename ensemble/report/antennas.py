"""What the stations of a run did, antenna by antenna."""

from dataclasses import dataclass

import pandas as pd

from ensemble.records.run import Run
from ensemble.report.impact import after_warm_up, last_time
from ensemble.simulation.coverage import uploading

MOST_ANTENNAS = 30
_MOST_IN_A_ROW, _DAY = 60, 86400.0


@dataclass(frozen=True)
class Timetable:
    """The first antennas of `antenna_table`, and their `contacts` and `outages` within a `span`."""

    antennas: pd.DataFrame
    span: tuple[float, float]
    contacts: pd.DataFrame
    outages: pd.DataFrame


def contacts_of(run: Run) -> pd.DataFrame:
    """The events of the contacts that outlast the warm-up, with two more columns.

    They say whether each was `made` after the warm-up, and whether it `missed` its upload.
    """
    events = run.events
    made = after_warm_up(run, events["time"])
    events = events.assign(made=made, missed=events["kind"].shift(-1) == "missed_sync")
    outlasts = after_warm_up(run, events["time"] + events["duration"])
    return events[(events["kind"] == "contact") & outlasts]


def antenna_table(run: Run, contacts: pd.DataFrame) -> pd.DataFrame:
    """By station and antenna: the `contacts`, those `missed`, and the share of the time `busy`."""
    span = run.scenario.warm_up, last_time(run)
    within = (contacts["time"] + contacts["duration"]).clip(*span) - contacts["time"].clip(*span)
    spent = contacts.assign(busy=within / max(span[1] - span[0], run.scenario.step))
    spent["missed"] &= spent["made"]
    table = spent.astype({"size": int}).groupby(["clock", "size"])
    every = [(s.name, n + 1) for s in uploading(run.scenario)[0] for n in range(s.antennas)]
    totals = table.agg(contacts=("made", "sum"), missed=("missed", "sum"), busy=("busy", "sum"))
    return totals.reindex(pd.MultiIndex.from_tuples(every), fill_value=0)


def timetable(run: Run, contacts: pd.DataFrame, antennas: pd.DataFrame) -> Timetable:
    """A day, or a span that suits the pace of the contacts, around a station's first outage."""
    antennas, events = antennas.head(MOST_ANTENNAS), run.events
    first, last = run.scenario.warm_up, last_time(run)
    spacing = (last - first) / max(antennas["contacts"].max(), 1)
    length = min(max(_DAY, 6 * spacing), _MOST_IN_A_ROW * spacing, last - first)
    own = (events["kind"] == "outage") & events["clock"].isin(antennas.index.get_level_values(0))
    outages = events[own & (events["time"] + events["duration"] > first)]
    start = outages["time"].iloc[0] - length / 4 if len(outages) else first
    start = min(max(start, first), last - length)

    def within(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[(rows["time"] + rows["duration"] >= start) & (rows["time"] < start + length)]

    return Timetable(antennas, (start, start + length), within(contacts), within(outages))
