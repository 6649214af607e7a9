"""What a run's report says of a whole system: its chain, its users, its faults and its stations."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from ensemble.analysis.service import integrity
from ensemble.analysis.service.breakdown import Breakdown
from ensemble.analysis.service.table import MASK, STATISTICS, service_in_detail
from ensemble.errors import listing
from ensemble.model.grid import snap
from ensemble.records.run import Run
from ensemble.report import words
from ensemble.report.antennas import antenna_table, contacts_of, timetable
from ensemble.report.chain import MOST_PARTS, chain_of, in_words
from ensemble.report.document import (
    Document,
    Picture,
    Section,
    Table,
    picture,
    records,
    sized_picture,
)
from ensemble.report.faults import Fault, alarms_of, chosen_fault
from ensemble.report.figures.diagram import draw_diagram, lay_out
from ensemble.report.figures.ground import contacts_height, draw_ages, draw_contacts, draw_fault
from ensemble.report.figures.world import draw_world, error_map
from ensemble.report.pages import system_findings as findings
from ensemble.report.pages.run_findings import LEVEL
from ensemble.scenario.anomalies import KINDS
from ensemble.scenario.scenario import Scenario, warm_up_samples
from ensemble.scenario.wiring import assigned_slots, served

_MOST_SCALES = 3
_QUANTITIES = {
    "horizontal": ("Horizontal error (m)", 1.0),
    "vertical": ("Vertical error (m)", 1.0),
    "time": ("Time error (ns)", 1e-9),
    "range": ("Range error (m)", 1.0),
    "age": ("Age of data (min)", 60.0),
    "satellites": ("Satellites in use", 1.0),
    "hdop": ("HDOP", 1.0),
    "pdop": ("PDOP", 1.0),
}
_INTEGRITY = {
    integrity.FAULTS: ("Faults per satellite-hour", "fault"),
    integrity.UNFLAGGED: ("Unflagged faults per satellite-hour", "fault"),
    integrity.SHARE: ("Share of time beyond the limit, unflagged", "sample"),
    integrity.TIME_TO_ALERT: ("Time to alert (s)", "alert"),
}


def chain_picture(scenario: Scenario) -> Picture:
    """The diagram with which a system's page opens."""
    parts = chain_of(scenario)
    caption = "A solid arrow carries a signal, and a dashed one the reference that it is held to."
    if len(parts) > MOST_PARTS:
        caption += f" These are the first {MOST_PARTS} of {len(parts):,} parts."
    if not any(part.references for part in parts):
        caption = "Each arrow carries a signal."
    parts = parts[:MOST_PARTS]

    def plan(width: float) -> tuple[partial[None], float]:
        diagram = lay_out(parts, width - 0.08)  # the figure's margins
        return partial(draw_diagram, diagram=diagram), diagram.height + 0.1

    return sized_picture("The chain", caption, plan, in_words(parts))


def add_service(page: Document, run: Run, names: Sequence[str]) -> None:
    """Add what the users of the satellites among these clocks receive."""
    slots = assigned_slots(run.scenario)
    satellites = [name for name in names if name in slots]
    if not satellites or run.samples <= warm_up_samples(run.scenario):
        return
    table, breakdown = service_in_detail(run, satellites, LEVEL)
    rows, limit = table.set_index("quantity"), table.attrs["exceed"]
    if rows["mean"]["availability"]:
        page.figures += [
            ("Horizontal, 95\u00a0%", findings.metres(rows["p95"]["horizontal"])),
            ("Time error, 95\u00a0%", words.time(rows["p95"]["time"])),
        ]
    page.figures.append(("Availability", findings.share(rows["mean"]["availability"])))
    page.findings.append(("Users", findings.users(rows, run.scenario)))
    tables = [_users_table(rows)]
    if limit is not None:
        page.figures.append(
            ("Unflagged faults", f"{rows['count'].fillna(0)[integrity.UNFLAGGED]:,.0f}")
        )
        page.findings.append(("Integrity", findings.integrity(rows, limit)))
        tables.append(_integrity_table(rows, limit))
    text = (
        f"Receivers all over the globe use each satellite above {MASK:g}° that is in service and "
        "not flagged. Only the clocks contribute to their errors, so a real receiver does worse."
    )
    pictures = _service_pictures(run.scenario, rows, breakdown)
    page.sections.append(Section("What users receive", text, pictures, tables))


def _service_pictures(scenario: Scenario, rows: pd.DataFrame, parts: Breakdown) -> list[Picture]:
    pictures = []
    if rows["mean"]["availability"]:
        draw = partial(draw_world, errors=error_map(parts.places()), stations=scenario.stations)
        caption = (
            "The mean over the run, within about 6° of each place. A moment of poor geometry can "
            "leave a dark spot."
        )
        pictures.append(picture("Position error over the globe", caption, draw, 4.0))
    if len(ages := parts.ages()) > 1:
        marks = {"median age": rows["median"]["age"], "95 % are younger": rows["p95"]["age"]}
        caption = "The satellites in use, by the time since their last upload."
        draw = partial(draw_ages, ages=ages, marks=marks)
        pictures.append(picture("Error against the age of data", caption, draw, 4.0))
    return pictures


def _users_table(rows: pd.DataFrame) -> Table:
    cells = (
        [label, *(words.number(rows[column][name] / unit, 3) for column in STATISTICS)]
        for name, (label, unit) in _QUANTITIES.items()
    )
    columns = "Quantity", "Mean", "Rms", "Median", "95 %", "Largest"
    caption = "Over all places and times. Moments of poor geometry decide the largest errors."
    return Table("Accuracy and geometry", caption, columns, cells, len(_QUANTITIES))


def _integrity_table(rows: pd.DataFrame, limit: float) -> Table:
    cells = (
        [
            label,
            *(words.number(rows[column][name], 3) for column in ("mean", "low", "high")),
            words.count(int(rows["count"].fillna(0)[name]), noun),
        ]
        for name, (label, noun) in _INTEGRITY.items()
    )
    caption = (
        f"A fault is an error beyond {words.with_range(limit)}. Low and high bound the "
        f"{words.percent(LEVEL)} confidence interval, which a study of many runs narrows."
    )
    columns = "Quantity", "Estimate", "Low", "High", "From"
    return Table("Integrity", caption, columns, cells, len(_INTEGRITY))


def add_fault(page: Document, run: Run, errors: pd.DataFrame) -> Fault | None:
    """Add a close-up of one fault among these rows of `clock_errors`, if a ground watches them."""
    scenario = run.scenario
    errors = errors[errors["clock"].isin(served(scenario)) & (errors["max_abs_phase"] > 0)]
    if not (scenario.monitor or assigned_slots(scenario)) or not (errors["samples"] > 1).any():
        return None
    fault = chosen_fault(run, errors)
    if scenario.monitor:
        page.findings.append(("Monitor", findings.monitor(alarms_of(run, errors["clock"]))))
    story = findings.fault_story(fault, errors[errors["clock"] == fault.clock].iloc[0].to_dict())
    drawn = picture(fault.clock, story, partial(draw_fault, fault=fault), 3.6, wide=True)
    title = "The largest error, close up"
    if fault.alarm:
        title = "A false alarm" if fault.unfounded else "A fault, from onset to flag"
    page.sections.append(Section(title, pictures=[drawn]))
    return fault


def add_stations(page: Document, run: Run) -> None:
    """Add the contacts of each antenna, if stations make them."""
    if (sync := run.scenario.sync) is None or sync.stations is None:
        return
    if (contacts := contacts_of(run)).empty or run.samples - warm_up_samples(run.scenario) < 2:
        page.findings.append(("Contacts", "No station made a contact."))
        return
    antennas = antenna_table(run, contacts)
    page.findings.append(("Contacts", findings.contacts(antennas)))
    shown = timetable(run, contacts, antennas)
    start, stop = map(words.moment, shown.span)
    caption = f"Each bar is a contact with a satellite, from {start} to {stop} of the run."
    if len(shown.antennas) < len(antennas):
        caption += f" These are the first {len(shown.antennas)} of {len(antennas):,} antennas."
    draw = partial(draw_contacts, timetable=shown)
    drawn = picture("The contacts of each antenna", caption, draw, contacts_height(shown), True)
    page.sections.append(Section("The stations", pictures=[drawn]))


def add_other_anomalies(page: Document, run: Run) -> None:
    """Add the anomalies of all that is no clock, each under what it struck."""
    scenario, events = run.scenario, run.events
    counted = events["time"] >= snap(scenario.warm_up, scenario.step)
    events = events[counted & events["kind"].isin(KINDS) & ~events["clock"].isin(scenario.names)]
    told = {
        name: f"{name} had {words.kinds(own['kind'])}"
        + (f" at {words.moment(own['time'].iloc[0])}" if len(own) == 1 else "")
        for name, own in events.groupby("clock")
    }
    topics = {
        "Stations": [station.name for station in scenario.stations],
        "Links": [link.name for link in scenario.links],
        "Time scales": [scale.name for scale in scenario.scales],
        "Outputs": [output.name for output in scenario.steering],
    }
    for topic, names in topics.items():
        if struck := [told[name] for name in names if name in told]:
            text = words.series(struck) if len(struck) <= 3 else listing(struck)
            page.findings.append((topic, f"{text}."))


def add_free_time(page: Document, run: Run, errors: pd.DataFrame) -> None:
    """Add how far a system time strayed that is not steered, or else the scales if nothing is.

    `errors` is the whole of `clock_errors`.
    """
    scenario = run.scenario
    names = [] if scenario.steering else [scale.name for scale in scenario.scales[:_MOST_SCALES]]
    if reference := scenario.sync and scenario.sync.reference:
        names = [] if reference in [output.name for output in scenario.steering] else [reference]
    for row in records(errors[errors["clock"].isin(names) & (errors["samples"] > 0)]):
        rms, largest = words.time(row.rms_phase), words.time(row.max_abs_phase)
        page.figures.append((f"{row.clock} from true time, rms", rms))
        text = (
            f"{row.clock} is not steered. It was {rms} rms from true time, and {largest} at most."
        )
        page.findings.append(("System time" if reference else row.clock, text))
