"""What a run's report says of its steered outputs and its time scales."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ensemble.analysis.stability.deviations import stability
from ensemble.analysis.steering.bounds import bound_blocks
from ensemble.analysis.steering.outputs import followed, offset_blocks, output_errors
from ensemble.analysis.summary import counted_events
from ensemble.errors import listing
from ensemble.records.record import after_warm_up
from ensemble.records.run import Run
from ensemble.records.run_tables import counted_from
from ensemble.report import words
from ensemble.report.document import Document, Picture, Section, Table, picture, records
from ensemble.report.figures import canvas
from ensemble.report.figures.offsets import draw_offset, draw_steers
from ensemble.report.figures.stability import draw_stability
from ensemble.report.figures.states import draw_states
from ensemble.report.traces import run_traces, thin
from ensemble.report.words import Row
from ensemble.scenario.anomalies import KINDS
from ensemble.scenario.loops import Steering
from ensemble.scenario.scenario import warm_up_samples

_MOST_OUTPUTS, _MOST_SAMPLES, _FEWEST_SAMPLES = 4, 2_000_000, 16


def add_outputs(page: Document, run: Run, names: Collection[str]) -> None:
    """Add the outputs and the scales among these names."""
    scenario = run.scenario
    if len(scenario.series) == len(scenario.names) or run.samples - warm_up_samples(scenario) < 2:
        return
    if outputs := {output.name: output for output in scenario.steering if output.name in names}:
        errors = output_errors(run)
        errors = errors[errors["clock"].isin(outputs)]
        shown = errors.head(_MOST_OUTPUTS).to_dict("records")
        for row in shown:
            page.findings.append((row["clock"], _story(run, row)))
            pictures = _pictures(run, outputs[row["clock"]], row)
            page.sections.append(Section(f"The output {row['clock']}", pictures=pictures))
        figures = {"rms_offset": "Rms offset", "offset_bound": "Bound", "max_abs_offset": "Largest"}
        page.figures += [
            (f"{title}, {shown[0]['clock']}", words.time(shown[0][key]))
            for key, title in figures.items()
            if not math.isnan(shown[0][key])
        ]
        rows = (
            [
                row.clock,
                row.reference,
                *map(words.time, (row.rms_offset, row.offset_bound)),
                *map(words.time, (row.p95_offset, row.max_abs_offset)),
                f"{row.steers:,}",
            ]
            for row in records(errors)
        )
        columns = "Output", "Against", "Rms", "Bound", "95 %", "Largest", "Steers"
        if len(errors) > 1:
            listed = Table("Offsets", "", columns, rows, len(errors), labels=2)
            page.sections.append(Section("All outputs", tables=[listed]))
    clocks = set(scenario.names)
    if struck := [
        f"{words.count(count, words.kind_name(kind))} on {name}"
        for (name, kind), count in sorted(counted_events(run).items())
        if kind in KINDS and name not in clocks
    ]:
        page.findings.append(("Links, scales and outputs", f"They had {listing(struck)}."))
    if scales := [scale.name for scale in scenario.scales if scale.name in names]:
        traces = run_traces(run, "phase", scales, counted_from(scenario))
        draw = partial(draw_states, traces=traces, column="phase", colours=canvas.coloured(scales))
        caption = "Against true time. A scale runs free, so it keeps its clocks' mean offsets."
        drawn = picture("Phase", caption, draw, 3.2, wide=True)
        page.sections.append(Section("Time scales", pictures=[drawn]))


def _story(run: Run, row: Row) -> str:
    text = (
        f"Steered from {row['source']}, it was {words.time(row['rms_offset'])} rms from "
        f"{row['reference']}: within {words.time(row['p95_offset'])} for 95 % of the time, and "
        f"{words.time(row['max_abs_offset'])} at most."
    )
    if not math.isnan(bound := row["offset_bound"]):
        text += f" With these measurements, no law can expect less than {words.time(bound)} rms."
        text += " One run can fall below that by chance." * bool(row["rms_offset"] < bound)
    if row["steers"]:
        text += (
            f" It took {words.count(row['steers'], 'steer')}, of "
            f"{words.number(row['rms_steer'], 2)} rms and {words.number(row['max_abs_steer'], 2)} "
            "at most."
        )
    if losses := run.event_counts()[row["clock"], "holdover"]:
        text += f" The whole run had {words.count(losses, 'holdover')}."
    return text


def _pictures(run: Run, output: Steering, row: Row) -> list[Picture]:
    scenario, name, target = run.scenario, [output.name], followed(output)
    grid = run.samples - warm_up_samples(scenario), scenario.step * scenario.log_every
    offset = thin(name, ((t, x[None]) for t, x in offset_blocks(run, output, target)), *grid)
    bound, caption = None, "The nominal models give no bound for this output."
    if not math.isnan(row["offset_bound"]):
        bound = thin(
            name, ((t, v[None] ** 0.5) for t, v in bound_blocks(run, output, target)), *grid
        )
        caption = "The best law would stay inside the band for about two thirds of the time."
    draw = partial(draw_offset, offset=offset, bound=bound, against=row["reference"])
    pictures = [picture("Offset", caption, draw, 3.8, wide=True)]

    beside = [output.name, output.source, *(each.clock for each in output.references if each.clock)]
    stop = (warm_up_samples(scenario) + _MOST_SAMPLES) * grid[1]
    if grid[0] >= _FEWEST_SAMPLES and row["max_abs_phase"]:
        record = replace(after_warm_up(run.record(beside, stop=stop)), models={})
        colours = canvas.coloured(list(dict.fromkeys(beside)))
        curves = partial(draw_stability, table=stability(record), colours=colours)
        caption = "Against true time, beside its source and any clock that it is steered to."
        pictures.append(picture("Allan deviation", caption, curves, 4.0))
    events = run.events
    own = (events["clock"] == output.name) & (events["kind"] == "steer")
    if (sizes := events["size"][own & (events["time"] > scenario.warm_up)].to_numpy()).any():
        caption = "The changes of frequency that the stepper made."
        pictures.append(picture("Steers", caption, partial(draw_steers, sizes=sizes), 4.0))
    return pictures
