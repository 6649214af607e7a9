"""The report of a Monte Carlo study."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ensemble.analysis.initial_offsets import dominant_starts, start_warning
from ensemble.records.run_tables import counted_from
from ensemble.report import impact, words
from ensemble.report.document import Document, Picture, Recipe, Section, Table, picture
from ensemble.report.figures import canvas
from ensemble.report.figures.risk import draw_bands, draw_crowds, plot_risk
from ensemble.report.figures.states import draw_states, reset_times
from ensemble.report.figures.sweep import leading_key, variant_labels
from ensemble.report.pages.run_findings import anomaly_story, describe
from ensemble.report.pages.study_rare import add_rare, can_replay, effective_table
from ensemble.report.pages.study_trade import add_trade, metric_measures
from ensemble.report.traces import run_traces
from ensemble.report.words import Row
from ensemble.scenario.scenario import toml_value
from ensemble.studies.planning.layout import studied
from ensemble.studies.planning.sweep import show_value
from ensemble.studies.storing.result import Study

# The manifest holds only digests of these, so the page cannot spell them out.
_SCORE_FLAGS = {
    "algorithm": ("--algorithm", "--noise"),
    "detector": ("--detector", "--false-alarm"),
}
_MOST_BANDS = 4
_MOST_SEARCHED = 2_000_000  # runs


def study_document(study: Study) -> Document:
    """The risks that a study found, and how they compare with the exact law."""
    summary, labels, runs = study.summary, variant_labels(study), study._manifest.runs
    text = f"{words.count(runs, 'run')} of"
    if study.sweep:
        keys = words.series(list(study.sweep))
        text += f" each of {len(labels):,} variants, which change {keys}. The base scenario has"
    title = study.folder.resolve().name if study.folder else "A study in memory"
    kind = "Rare-event study" if study.rare else "Monte Carlo study"
    page = Document(kind, title, f"{text} {describe(study.scenario)}", _recipe(study))
    if study._manifest.clocks:
        page.summary += f" Only {words.series(study._manifest.clocks)} counts here."
    if study.exceed is not None:
        page.summary += f" The limit is {words.with_range(study.exceed)}."
    page.summary += f" Intervals and bounds are at {words.percent(study.level)} confidence."
    if not study.complete:
        page.alerts.append(
            f"This study is incomplete. It holds {summary['runs'].sum():,} of "
            f"{runs * len(labels):,} runs, and the report describes only those."
        )
    found = (dominant_starts(each, study.clocks["clock"].unique()) for each in study.variants)
    if starts := next(filter(None, found), None):
        page.alerts.append(start_warning(starts))
    done = summary[summary["max_abs_phase"].notna()]
    if done.empty:
        text = f"No {'plain ' * study.rare}run has a sample yet, so there is nothing to show."
        page.findings.append(("No runs", text))
        return page

    page.figures.append(("Runs", f"{summary['runs'].sum():,}"))
    risks = [] if study.exceed is None else [_risk(page, study, done, labels)]
    risks = [section for section in risks if section.pictures]
    if study.rare:
        add_rare(page, study)
        page.sections += risks  # the rms is only that of the plain runs, so it comes after
    add_trade(page, study)
    if not study.rare:
        page.sections += risks
        page.figures.append(("Largest error", words.time(done["max_abs_phase"].max())))
        _add_worst_run(page, study, labels)
    page.findings.append(("Prediction", _against_exact(study, done)))
    page.sections.append(_spread(study, done, labels))
    page.sections.append(Section("Tables", tables=_tables(study, labels)))
    return page


def _recipe(study: Study) -> Recipe:
    manifest = study._manifest
    command = ["ensemble", "study", "scenario.toml", "--runs", str(manifest.runs)]
    for key, values in study.sweep.items():
        command += ["--sweep", f"{key}={','.join(map(_typed, values))}"]
    if study.exceed is not None:
        command += ["--exceed", repr(study.exceed)]
    for pattern in manifest.clocks or ():
        command += ["--clocks", pattern]
    command += ["--rare"] * study.rare
    command += ["--level", repr(study.level), "-o", "again", "--report"]
    text = "Save the scenario below, which holds the seed, and run:"
    if code := [f"--{name}" for name in ("script", "metric") if name in manifest.made_of]:
        text = f"The study also ran your own code, so add {words.series(code)} again. {text}"
    scored = {name.partition(" ")[0] for name in manifest.made_of}
    if flags := [flag for kind, pair in _SCORE_FLAGS.items() if kind in scored for flag in pair]:
        text = f"For its scores, add {words.series(flags)} as you gave them. {text}"
    return Recipe(text, shlex.join(command), study.scenario.to_toml())


def _typed(value: Any) -> str:
    return toml_value(value) if isinstance(value, dict | list) else show_value(value)


def _estimate(row: Row, name: str) -> str:
    """A probability with its interval. With no hits, there is only an upper bound."""
    found, low, high = (words.number(row[name + end]) for end in ("", "_low", "_high"))
    if math.isnan(row[name]):
        return words.ABSENT
    return f"{found} ({low} to {high})" if row[name] else f"below {high}"


def _for(label: str) -> str:
    return f" for {label}" if label else ""


def _risk(page: Document, study: Study, done: pd.DataFrame, labels: list[str]) -> Section:
    """Add the findings on the risks, and return their figures."""
    limit, level = words.time(study.exceed or 0.0), words.percent(study.level)
    for risk, topic, what in (
        ("p_contact", "at a contact", f"is beyond {limit} just before a contact"),
        ("p_ever", "in a run", f"passes {limit} at some time in a run"),
    ):
        if _is_known(done, risk):
            ranked = done.dropna(subset=risk).sort_values([risk, f"{risk}_high"], kind="stable")
            rows = ranked.to_dict("records")
            text = f"The chance that a clock {what} is {_range(rows, risk, labels)}."
            page.findings.append((f"Risk {topic}", text))
            highest = words.number(rows[-1][risk] or rows[-1][f"{risk}_high"])
            name = f"{'Highest risk' if len(rows) > 1 else 'Risk'} {topic}"
            page.figures.append((name, "< " * (not rows[-1][risk]) + highest))

    views = [("p_exceed", "time", "Risk over time", "How often a clock is beyond the limit.")]
    curves = len(study.bands[["variant", "group"]].drop_duplicates())
    # A rare study's plain runs are too few to show it, and a sweep may give too many to read.
    if study.rare or (study.sweep and curves > len(canvas.COLOURS)):
        views = []
    if study.sweep:
        key = leading_key(study)
        views = [
            (
                "p_exceed",
                key,
                "At the end of a run",
                "How often a clock's last sample is beyond it.",
            ),
            ("p_ever", key, "At any time", "How often a clock passes it at least once in a run."),
            *views,
        ]
        if _is_known(done, "p_contact"):
            caption = "How often a clock is beyond the limit just before a contact."
            views.insert(0, ("p_contact", key, "Before a contact", caption))
    pictures = [
        picture(title, caption, partial(_draw_risk, study, risk, key), _height(len(labels)))
        for risk, key, title, caption in views
    ]
    crowds = study.constellation
    if crowds["at_once"].max() > 1:
        two = crowds[crowds["at_once"] == 2].sort_values("p_ever", na_position="first")
        row = two.to_dict("records")[-1]
        text = "No run had two clocks beyond the limit at once; the chance is"
        if row["hits"]:
            caption = "How often a run has a moment with so many clocks beyond the limit."
            draw = partial(draw_crowds, study=study)
            pictures.append(picture("Several clocks at once", caption, draw, _height(len(labels))))
            most = crowds["at_once"][crowds["hits"] > 0].max()
            text = (
                f"Up to {most} clocks were beyond the limit at once. The chance of two or more in "
                f"a run{_for(labels[row['variant']])} is"
            )
        page.findings.append(("Constellation", f"{text} {_estimate(row, 'p_ever')}."))
    text = f"The limit is {limit}. Bars and shades are {level} confidence intervals."
    return Section("Risk", text, pictures)


def _is_known(summary: pd.DataFrame, risk: str) -> bool:
    return risk in summary and bool(summary[risk].notna().any())


def _range(rows: Sequence[Row], risk: str, labels: list[str]) -> str:
    """A risk in words, from the variants in its ascending order."""
    safest, riskiest = rows[0], rows[-1]
    if len(rows) == 1 or riskiest[risk] == safest[risk]:
        return f"{_estimate(riskiest, risk)}{' in every variant' * (len(rows) > 1)}"
    return (
        f"highest{_for(labels[riskiest['variant']])}: {_estimate(riskiest, risk)}. It is "
        f"lowest{_for(labels[safest['variant']])}: {_estimate(safest, risk)}"
    )


def _draw_risk(study: Study, risk: str, against: str, ax: Axes) -> None:
    plot_risk(study, risk, against=against, ax=ax)


def _height(curves: int) -> float:
    return 4.0 + 0.17 * min(curves, 12)


def _against_exact(study: Study, done: pd.DataFrame) -> str:
    if study.exceed is not None and len(known := done.dropna(subset="p_exceed_exact")):
        met = known["p_exceed_exact"].between(known["p_exceed_low"], known["p_exceed_high"]).sum()
        what = f"The exact chance of ending beyond {words.time(study.exceed)}"
        if len(known) > 1:
            return (
                f"{what} lies in the Monte Carlo interval for {met:,} of {len(known):,} variants. "
                f"By chance alone, up to {words.percent(1 - study.level)} of such intervals miss."
            )
        row = known.to_dict("records")[0]
        return (
            f"{what} is {words.number(row['p_exceed_exact'], 3)}, {'in' if met else 'out'}side the "
            f"interval of the Monte Carlo estimate, {_estimate(row, 'p_exceed')}."
        )
    if len(known := done[done["std_exact"] > 0].dropna(subset="std")):
        gap = (known["std"] / known["std_exact"] - 1).abs().max()
        return (
            "The standard deviation of the final error is within "
            f"{words.percent(gap)} of the exact one{' in every variant' * (len(known) > 1)}."
        )
    if done["std_exact"].notna().any():
        return "The final errors have no spread to compare with the exact law."
    return "There is no exact law to compare with, so these estimates stand alone."


def _add_worst_run(page: Document, study: Study, labels: list[str]) -> None:
    """Name the largest error of all and, if that is cheap, simulate its run again to show it."""
    worst = study.clocks.nlargest(1, "max_abs_phase").to_dict("records")[0]
    variant, clock = worst["variant"], worst["clock"]
    text = f"{clock} reached {words.with_range(worst['max_abs_phase'])}"
    if worst["runs"] > _MOST_SEARCHED:
        page.findings.append(("Worst case", f"{text}{_for(labels[variant])}."))
        return
    number = int(study.select(variant, clocks=[clock]).nlargest(1, "max_abs_phase")["run"].iloc[0])
    text += f" in run {number}{_for(labels[variant])}."
    scenario = study.variants[variant]
    if can_replay(study, variant):
        run = study.replay(number, variant)
        own = impact.anomalies(run, [clock])
        if len(own):
            row = own.to_dict("records")[0]
            text += f" At {words.moment(row['time'])}, {anomaly_story(row)}"
        if len(own) > 1:
            text += f" The clock had {len(own):,} anomalies in that run."
        names = studied(scenario, study._manifest.clocks)
        draw = partial(
            draw_states,
            traces=run_traces(run, "phase", names, counted_from(scenario)),
            column="phase",
            colours={clock: canvas.BLUE},
            events=own,
            syncs=reset_times(impact.resets(run), [clock]),
        )
        caption = f"Simulated again from its seed{_for(labels[variant])}."
        shown = picture(f"Run {number}", caption, draw, 3.6, wide=True)
        page.sections.append(Section("The worst run", pictures=[shown]))
    page.findings.append(("Worst case", text))


def _spread(study: Study, done: pd.DataFrame, labels: list[str]) -> Section:
    bands = study.bands[study.bands["variant"].isin(done["variant"])].dropna(subset="median")
    groups = [rows for _, rows in bands.groupby(["variant", "group"], sort=False)]
    groups.sort(key=lambda rows: -rows[["low", "high"]].abs().to_numpy().max())
    pictures: list[Picture] = []
    for rows in groups[:_MOST_BANDS]:
        draw = partial(draw_bands, rows=rows, level=study.level, limit=study.exceed)
        first = rows.iloc[0]
        pictures.append(
            picture(first["group"], labels[first["variant"]], draw, 3.2, len(groups) == 1)
        )
    text = f"Percentiles of the error over all {'plain ' * study.rare}runs."
    if len(groups) > _MOST_BANDS:
        text += f" These are the {_MOST_BANDS} widest of {len(groups):,}."
    return Section("The error over time", text, pictures)


def _tables(study: Study, labels: list[str]) -> list[Table]:
    def name(row: Row) -> str:
        return f"{row['variant']}: {labels[row['variant']]}".removesuffix(": ")

    summary, tables = study.summary.to_dict("records"), []
    if study.exceed is not None and _is_known(study.summary, "p_contact"):
        risks = (
            [name(row), _estimate(row, "p_contact"), words.number(row["p_contact_exact"], 3)]
            for row in summary
        )
        caption = f"The chance that a clock is beyond {words.time(study.exceed)} just before one."
        columns = ["Variant", "Monte Carlo", "Exact"]
        tables.append(Table("Contacts", caption, columns, risks, len(summary)))
    if study.exceed is not None:
        risks = (
            [
                name(row),
                f"{row['hits']:,}",
                _estimate(row, "p_exceed"),
                words.number(row["p_exceed_exact"], 3),
                _estimate(row, "p_ever"),
            ]
            for row in summary
        )
        columns = ["Variant", "Hits at the end", "At the end", "Exact", "At any time"]
        caption = f"The chance that a clock is beyond {words.time(study.exceed)}."
        caption += " Hits count the failures as they came, unweighted." * study.rare
        tables.append(Table("Risks", caption, columns, risks, len(summary)))
    if study.rare:
        tables.append(effective_table(study, [name(row) for row in summary]))
    times = "mean", "std", "std_exact", "rms_phase", "max_abs_phase"
    errors = ([name(row), *(words.time(row[key]) for key in times)] for row in summary)
    columns = ["Variant", "Mean", "Standard deviation", "Exact", "Rms", "Largest"]
    caption = "The mean and the deviation are those of the final error; the rest cover the run."
    caption += " All are of the plain runs." * study.rare
    tables.append(Table("Errors", caption, columns, errors, len(summary)))
    if measures := metric_measures(study):
        metrics = (
            [each.title, name(variant), *each.cells(row, 4)]
            for each in measures
            for variant, row in zip(summary, each.table.to_dict("records"), strict=True)
        )
        columns = ["Metric", "Variant", "Mean", "Low", "High"]
        caption = f"The mean over runs, or a rate, with its {words.percent(study.level)} interval."
        total = len(measures) * len(summary)
        tables.append(Table("Metrics", caption, columns, metrics, total, labels=2))
    return [_trimmed(table, bool(study.sweep)) for table in tables]


def _trimmed(table: Table, swept: bool) -> Table:
    """A table less its empty columns, and without a sweep less that of the variant."""
    rows = list(table.rows)
    kept = [
        n
        for n, name in enumerate(table.columns)
        if (swept or name != "Variant") and any(row[n] != words.ABSENT for row in rows)
    ]
    return replace(
        table,
        columns=[table.columns[n] for n in kept],
        rows=[[row[n] for n in kept] for row in rows],
        labels=sum(n < table.labels for n in kept),
    )
