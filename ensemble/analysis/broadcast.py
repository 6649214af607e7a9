"""The error of broadcast clocks against the age of their data, in real files and in runs."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ensemble.arrays import Floats
from ensemble.errors import InputError
from ensemble.formats.hints import Hints
from ensemble.formats.lines import plain_text
from ensemble.formats.reading import Source, as_run, paths_of, read
from ensemble.formats.rinex_navigation import is_navigation, read_navigation
from ensemble.formats.unpacking import unpack
from ensemble.names import select
from ensemble.records.run import Run
from ensemble.records.status import Ages, Flagged, with_events
from ensemble.scenario.scenario import warm_up_samples
from ensemble.scenario.wiring import served

_AGES = (0.0, 900.0, 1800.0, 3600.0, 7200.0, 14_400.0, 28_800.0, 57_600.0, 115_200.0, math.inf)


def broadcast_errors(
    source: Source, minus: Source | None = None, *, clocks: str | Iterable[str] | None = None
) -> pd.DataFrame:
    """How far the clocks that users receive are off, for each system and by the age of the data.

    `source` is RINEX navigation files, with a precise product as `minus`, or else a run. Two
    products differ in their reference and in each satellite's signal delay, so each epoch's mean
    and each satellite's mean are removed, and from a run likewise. Unhealthy or flagged
    satellites are left out.

    A system's first row is over all ages, and the others from `age_from` to `age_to`. The columns
    are the number `n` of values, their `rms`, the `median` of the satellites' rms, and `mean_age`,
    in seconds. Of real messages, only Galileo's tell their age.
    """
    if (run := as_run(source)) is None:
        names, errors, ages = _of_files(source, minus, clocks)
    elif minus is None:
        names, errors, ages = _of_run(run, clocks)
    else:
        raise InputError("A run knows its true clocks. Leave out --minus.")
    systems, lettered = defaultdict(list), all(re.fullmatch(r"[A-Z]\d\d+", name) for name in names)
    for row, name in enumerate(names):
        systems[name[0] if lettered else "all"].append(row)
    rows = [
        {"system": system} | row
        for system, members in systems.items()
        for row in _rows(errors[members], ages[members])
    ]
    if not rows:
        raise InputError(
            "No epoch has two satellites of one system, so nothing is left once its mean is "
            "removed. Choose more clocks."
        )
    return pd.DataFrame(rows)


def _of_files(
    source: Source, minus: Source | None, clocks: str | Iterable[str] | None
) -> tuple[tuple[str, ...], Floats, Floats]:
    texts = {str(path): plain_text(unpack(path), str(path)) for path in paths_of(source) or ()}
    others = [name for name, text in texts.items() if not is_navigation(text)]
    if others or not texts:
        raise InputError(
            f"{others[0] if others else 'The input'} is no RINEX navigation file. Give those, with "
            "the precise clocks as --minus, or give a run."
        )
    if minus is None:
        raise InputError("Broadcast clocks need precise ones to compare with. Add --minus FILE.")
    errors = read(source, clocks=clocks, minus=minus)
    messages = read_navigation(texts, Hints(), ages=True)
    assert errors.start is not None and messages.start is not None and messages.time is not None
    time = errors.time + (errors.start - messages.start).total_seconds()
    ages = np.full(errors.phase.shape, np.nan)
    for row, name in enumerate(errors.names):
        # Only Galileo dates a message at its making. GPS dates it hours ahead, whatever its age.
        if name[0] == "E":
            own = messages.clock == messages.names.index(name)
            ages[row] = np.interp(time, messages.time[own], messages.value[own])
    return errors.names, errors.phase, ages


def _of_run(run: Run, clocks: str | Iterable[str] | None) -> tuple[tuple[str, ...], Floats, Floats]:
    if not (names := served(run.scenario)):
        raise InputError("This run has no [sync] table, so nothing is broadcast. Add one.")
    scenario, first = run.scenario, warm_up_samples(run.scenario)
    record = run.record(select(dict.fromkeys(names), clocks), "phase")
    numbers = {name: number for number, name in enumerate(scenario.series)}
    rows = [numbers[name] for name in record.names]
    [(time, errors, events)] = with_events(run, [(record.time, record.phase)])
    errors = np.where(Flagged(scenario).take(time, events)[0, rows], np.nan, errors)
    return record.names, errors[:, first:], Ages(scenario).take(time, events)[0, rows, first:]


def _rows(errors: Floats, ages: Floats) -> Iterator[dict[str, Any]]:
    errors = _without_means(errors)
    spans = [(math.nan, math.nan, ~np.isnan(errors))]
    spans += [(a, b, spans[0][2] & (ages >= a) & (ages < b)) for a, b in pairwise(_AGES)]
    for least, beyond, taken in spans:
        if (counts := taken.sum(axis=1)).any():
            squares = np.sum(errors**2, axis=1, where=taken)
            yield {
                "age_from": least,
                "age_to": beyond if beyond < math.inf else math.nan,
                "n": int(counts.sum()),
                "rms": math.sqrt(squares.sum() / counts.sum()),
                "median": float(np.median(np.sqrt(squares[counts > 0] / counts[counts > 0]))),
                "mean_age": float(ages[taken].mean()),
            }


def _without_means(errors: Floats) -> Floats:
    """The residuals of least squares with a constant for each satellite and one for each epoch."""
    known = ~np.isnan(errors)
    known &= known.sum(axis=0) > 1
    shares = known / np.maximum(known.sum(axis=0), 1)

    def centred(values: Floats) -> Floats:
        values = np.where(known, values, 0.0)
        return np.where(known, values - np.sum(shares * values, axis=0), 0.0)

    # Satellites come and go, so the two sets of means depend on each other.
    normal = np.diag(known.sum(axis=1)) - shares @ known.T
    biases = np.linalg.lstsq(normal, centred(errors).sum(axis=1), rcond=1e-10)[0]
    return np.where(known, centred(errors - biases[:, np.newaxis]), np.nan)
