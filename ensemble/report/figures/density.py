"""A histogram of the error beside its exact law."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from ensemble.analysis.prediction.course import NoExactLaw
from ensemble.analysis.prediction.law import ErrorLaw
from ensemble.arrays import Floats
from ensemble.errors import warn
from ensemble.files import StrPath
from ensemble.records.run import Run
from ensemble.report import words
from ensemble.report.figures import canvas
from ensemble.report.figures.canvas import Entry
from ensemble.report.intervals import Intervals, shapes_of

_MOST_SHAPES = 6
_FEW = 20  # errors, which are then drawn one by one


@dataclass(frozen=True)
class Density:
    """Errors, and their law as [point, (phase, density)], or else why it is missing."""

    errors: Floats
    title: str
    law: Floats | None = None
    refusal: str | None = None


def plot_density(
    run: Run | StrPath, *, clocks: str | Iterable[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of the error just before each synchronization, and its exact density.

    Free-running clocks give their last sample. The curve is the mean of the laws of the very
    samples in the histogram, so it includes fixed anomalies and unlike clocks. Where no exact law
    describes the run, there is a warning and no curve.
    """
    density = density_of(Intervals.of(run, clocks))
    if density.refusal:
        warn(f"There is no exact density. {density.refusal}")
    ax = canvas.axes(ax)
    draw_density(ax, density)
    return ax


def density_of(intervals: Intervals) -> Density:
    """The errors at the ends of these intervals, with their law."""
    errors = intervals.ends["phase"].to_numpy()
    when = "before synchronization" if intervals.ends["closed"].any() else "at the end"
    title = f"Phase error {when}"
    try:
        kept, law = _mean_density(intervals.laws, errors)
    except NoExactLaw as refusal:
        return Density(errors, title, refusal=str(refusal))
    return Density(errors[kept], title, law)


def draw_density(ax: Axes, density: Density) -> None:
    """Draw the histogram and the law, on a logarithmic scale if there are far tails."""
    errors, law = density.errors, density.law
    reach = np.abs(errors if law is None else np.r_[errors, law[:, 0]]).max()
    unit, size = canvas.unit_of("time", float(reach))
    entries: list[Entry] = []
    label = words.count(len(errors), "simulated error")
    core = float(np.subtract(*np.percentile(errors, [75, 25])))
    if len(errors) < _FEW or not np.ptp(errors):
        foot = ax.get_xaxis_transform()
        (rug,) = ax.plot(errors, np.full(len(errors), 0.04), "|", ms=14, mew=1.5, transform=foot)
        rug.set_color(canvas.BLUE)
        entries.append((rug, label))
    else:
        width = 2 * core / len(errors) ** (1 / 3)  # Freedman and Diaconis
        bins = min(max(math.ceil(np.ptp(errors) / width), 8), 90) if width else 40
        heights, edges = np.histogram(errors / size, bins, density=True)
        bars = ax.stairs(heights, edges * size, fill=True, color=canvas.SKY, alpha=0.8)
        entries.append((bars, label))
        if np.abs(errors - np.median(errors)).max() > 4 * core:
            ax.set_yscale("log")
            top = max(heights.max(), 0 if law is None else law[:, 1].max() * size)
            ax.set_ylim(0.02 / len(errors) / (edges[1] - edges[0]), 2 * top)
    if law is not None:
        (curve,) = ax.plot(law[:, 0], law[:, 1] * size, color=canvas.INK, linewidth=1.3)
        entries.append((curve, "exact law"))
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    canvas.label(ax.xaxis, density.title, magnitude=float(reach))
    ax.set_ylabel(f"Probability density (1/{unit})")
    canvas.legend(ax, entries)


def _mean_density(laws: Sequence[ErrorLaw], errors: Floats) -> tuple[list[int], Floats]:
    """The errors whose laws are affordable, and the mean density of those laws."""
    if not all(law._deviation.noise for law in laws):
        raise NoExactLaw("The error of a clock without noise has no density.")
    normal = [row for row, law in enumerate(laws) if not law._deviation.shots]
    shapes = shapes_of(laws)[:_MOST_SHAPES]
    kept = sorted(normal + [row for rows in shapes for row in rows])
    centres = np.array([law._centre for law in laws])
    noises = np.array([law._deviation.noise for law in laws])
    ends = np.r_[errors[kept], (centres - 4 * noises)[kept], (centres + 4 * noises)[kept]]
    # Points gather about each of the commonest peaks, which may be narrow beside the whole range.
    peaks = Counter(zip(centres[kept], noises[kept], strict=True)).most_common(20)
    near = [centre + noise * np.linspace(-4, 4, 41) for (centre, noise), _ in peaks]
    phase = np.unique(np.concatenate([np.linspace(ends.min(), ends.max(), 500), *near]))

    z = (phase - centres[normal, None]) / noises[normal, None]
    total = (np.exp(-(z**2) / 2) / noises[normal, None]).sum(axis=0) / math.sqrt(2 * math.pi)
    for rows in shapes:
        law, span = laws[rows[0]], (phase[0] - centres[rows].max(), phase[-1] - centres[rows].min())
        gaps = np.union1d(np.linspace(*span, 81), noises[rows[0]] * np.linspace(-5, 5, 41))
        logs = np.log(np.maximum(law.pdf(law._centre + gaps), 1e-300))
        smooth = PchipInterpolator(gaps, logs)
        for centre, many in Counter(centres[rows]).items():
            total += many * np.exp(smooth(phase - centre))
    return kept, np.c_[phase, total / len(kept)]
