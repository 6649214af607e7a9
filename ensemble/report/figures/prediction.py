"""The error against the time since synchronization, inside its predicted band."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ensemble.analysis.prediction.course import Course, NoExactLaw
from ensemble.analysis.prediction.law import law_at
from ensemble.arguments import as_probability
from ensemble.arrays import Floats
from ensemble.errors import InputError, listing, warn
from ensemble.files import StrPath
from ensemble.model.moments import Stretch
from ensemble.records.run import Run
from ensemble.report import words
from ensemble.report.figures import canvas
from ensemble.report.figures.canvas import INK, Entry
from ensemble.report.figures.states import draw_grey
from ensemble.report.intervals import Intervals, drawn_bounds, spread
from ensemble.report.traces import run_traces
from ensemble.report.words import Row
from ensemble.scenario.scenario import warm_up_samples

LARGEST, _EVENLY = 20, 380


@dataclass(frozen=True)
class Band:
    """Quantiles against the time since a reset. If it `varies`, it is the widest of several.

    `cause` is why an interval has a band of its own.
    """

    age: Floats
    low: Floats
    high: Floats
    varies: bool = False
    cause: str = ""


@dataclass(frozen=True)
class Fan:
    """Paths from their resets on. `worst` holds a few clocks' worst: name, start, path, band."""

    paths: list[Floats]
    worst: list[tuple[str, float, Floats, Band | None]]
    intervals: int
    synchronized: bool
    level: float
    band: Band | None


def plot_prediction(
    run: Run | StrPath,
    *,
    clocks: str | Iterable[str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the error of like clocks against the time since their last synchronization.

    The shaded band holds the share `level` of the exact law, from noise and Poisson anomalies. A
    few of the worst intervals have a colour, and a dashed band of their own if a fixed anomaly or
    a short window moves it. Where no exact law describes the run, there is a warning and no band.
    """
    level, intervals = as_probability("level", level), Intervals.of(run, clocks)
    try:
        predicted = bool(intervals.laws)
    except NoExactLaw as refusal:
        predicted = False
        warn(f"There is no predicted band. {refusal}")
    if predicted and len(kinds := intervals.kinds()) > 1:
        unlike = listing(repr(kind.table["clock"].iloc[0]) for kind in kinds)
        raise InputError(f"The clocks differ ({unlike}). Choose like ones with clocks=.")
    ax = canvas.axes(ax)
    draw_fan(ax, fan_of(intervals, level, predicted))
    return ax


def fan_of(intervals: Intervals, level: float, predicted: bool) -> Fan:
    """Read the largest intervals and an even choice of the rest, and work out their bands."""
    table = intervals.table
    ranked = table.sort_values("peak", ascending=False, kind="stable")
    leaders = ranked.drop_duplicates("clock").head(3)
    chosen = ranked.index[:LARGEST].union(table.index[spread(len(table), _EVENLY)])
    bins = 60 if len(chosen) > 30 else 400
    band, worst = None, []
    if predicted:
        course = intervals.courses[table["clock"].iloc[0]]
        nominal = Stretch(0.0, np.inf, course.model.sigma)
        calm = replace(course, jumps=(), stretches=(nominal,), absences=(), until=np.inf)
        band = _widest_band(calm, intervals.courses, table, level)
    for row in leaders.to_dict("records"):
        course, own = intervals.courses[row["clock"]], None
        if predicted and (cause := _disturbance(course, calm, row)):
            turns = np.array([t for jump in course.jumps for t in (jump.at, jump.end)], float)
            ages = _ages(course, row["time"] - row["start"], turns[:40] - row["start"])
            low, high = _quantiles(course, [row], ages, level)[:, 0]
            own = Band(ages, low, high, cause=cause)
        worst.append((row["clock"], row["start"], _path(intervals.run, row, 400), own))
    rest = table.loc[chosen.difference(leaders.index)].to_dict("records")
    paths = [_path(intervals.run, row, bins) for row in rest]
    return Fan(paths, worst, len(table), bool(table["closed"].any()), level, band)


def draw_fan(ax: Axes, fan: Fan, colours: Mapping[str, str] | None = None) -> None:
    """Draw the paths and their bands. Clocks keep the `colours` that other figures gave them."""
    entries: list[Entry] = []
    spare = [colour for colour in canvas.COLOURS if colour not in (colours or {}).values()]
    for name, start, path, band in fan.worst:
        colour = (colours or {}).get(name) or (spare.pop(0) if spare else INK)
        (line,) = ax.plot(*path.T, color=colour, linewidth=1.1, marker="." * (len(path) < 9))
        since = f" from {words.moment(start)}" if fan.synchronized else ""
        entries.append((line, canvas.literal(name) + since))
        if band is not None:
            ax.plot(band.age, np.c_[band.low, band.high], "--", color=colour, linewidth=0.8)
    if fan.paths:
        noun = "interval" if fan.synchronized else "clock"
        entries.append(draw_grey(ax, fan.paths, noun, of=fan.intervals - len(fan.worst)))
    if (band := fan.band) is not None:
        fill = ax.fill_between(
            band.age, band.low, band.high, color=canvas.SKY, alpha=0.35, zorder=1.7
        )
        ax.plot(band.age, np.c_[band.low, band.high], color=INK, linewidth=0.9, zorder=1.8)
        widest = "widest " * band.varies
        entries.append((fill, f"{widest}predicted {words.percent(fan.level)} band"))
    if causes := sorted({own.cause for *_, own in fan.worst if own is not None}):
        dashes = Line2D([], [], color=INK, linestyle="--", linewidth=0.8)
        entries.append((dashes, f"band with {' or '.join(causes)}"))
    ax.margins(x=0.01)
    canvas.label(ax.xaxis, "Time since synchronization" if fan.synchronized else "Time")
    canvas.label(ax.yaxis, "Phase error")
    canvas.legend(ax, entries)


def _path(run: Run, row: Row, bins: int) -> Floats:
    after = run._samples_before(row["start"], inclusive=row["follows"])
    first = max(after, warm_up_samples(run.scenario)) * run.scenario.log_every * run.scenario.step
    # Thinning keeps two points of each bin, so a short path gains little from it, and pays much.
    short = row["time"] - first < 4 * bins * run.scenario.log_every * run.scenario.step
    bins *= 4 if short else 1
    traces = run_traces(run, "phase", [row["clock"]], first, row["time"], bins=bins)
    return traces.line(0) - np.array([row["start"], 0.0], np.float64)


def _ages(course: Course, span: float, turns: Floats | None = None) -> Floats:
    """Ages at which to work out a band: close together at first, where it opens quickly."""
    ages = span * np.linspace(0, 1, 120 if course.model.periodic else 24) ** 2
    if course.contacts and course.contacts.sync.prediction:  # a fit's band is open from the start
        turning = max((span / wave.period for wave in course.model.periodic), default=0)
        ages = np.linspace(0, span, min(8 + int(12 * turning), 120))
    if turns is not None:
        ages = np.r_[ages, turns, turns - 1e-6 * span]
    return np.unique(ages[(ages >= 0) & (ages <= span)])


def _quantiles(course: Course, rows: Sequence[Row], ages: Floats, level: float) -> Floats:
    """The lower and the upper bounds of some intervals, as [side, interval, age]."""
    laws = [
        law_at(course, course.after(row["start"] if row["follows"] else None, row["start"] + age))
        for row in rows
        for age in ages
    ]
    return drawn_bounds(laws, level).reshape(2, len(rows), len(ages))


def _disturbance(course: Course, calm: Course, row: Row) -> str | None:
    """What, if anything, moves an interval's law away from the usual band."""
    if not _is_settled(course, row["start"]):
        return "a short window"
    contact = row["start"] if row["follows"] else None
    law, usual = (law_at(each, each.after(contact, row["time"])) for each in (course, calm))
    moved = max(abs(law.mean[0] - usual.mean[0]), abs(law.std - usual.std)) > 0.02 * usual.std
    return "a fixed anomaly" if moved else None


def _is_settled(course: Course, contact: float) -> bool:
    """Whether the clock was in service for all of this contact's window, if it has one."""
    if course.contacts is None or (fit := course.contacts.sync.prediction) is None:
        return True
    begin, end = contact - fit.latency - fit.span, contact - fit.latency
    return begin >= 0 and not any(a <= end and begin < b for a, b in course.absences)


def _widest_band(
    course: Course, courses: Mapping[str, Course], table: pd.DataFrame, level: float
) -> Band:
    """The band of every interval, or if they differ, the outline of up to eight of them.

    The first fits are far worse than later ones, so they count only if there are no others.
    """
    starts = table.sort_values("start").drop_duplicates(["start", "follows"])
    settled = list(map(_is_settled, map(courses.__getitem__, starts["clock"]), starts["start"]))
    starts = starts[settled] if any(settled) else starts
    ages = _ages(course, (table["time"] - table["start"]).max())
    sync = course.sync
    alike = sync is None or not (sync.reset == "phase" or sync.prediction or course.model.periodic)
    rows = starts.iloc[spread(len(starts), 2 if alike and not any(course.model.mu) else 8)]
    low, high = _quantiles(course, rows.to_dict("records"), ages, level)
    change = np.ptp(low, axis=0) + np.ptp(high, axis=0)
    lowest, highest = low.min(axis=0), high.max(axis=0)
    return Band(ages, lowest, highest, bool((change > 0.05 * (highest - lowest)[-1]).any()))
