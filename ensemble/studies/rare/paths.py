"""The likeliest path to failure: the planted causes that carry most of a risk."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ensemble.arrays import Floats, Ints
from ensemble.studies.planning.plan import Variant
from ensemble.studies.rare.episodes import PLAIN
from ensemble.studies.rare.planting import Planting
from ensemble.summaries import counted
from ensemble.units import show_time


class Paths:
    """What each story adds to one risk, and its heaviest run."""

    def __init__(self, variant: Variant) -> None:
        self._variant = variant
        self._totals: dict[object, float] = defaultdict(float)
        self._heaviest: dict[object, tuple[float, int]] = {}

    def add(self, runs: Ints, episodes: Ints, mass: Floats) -> None:
        """Take what these runs add."""
        known = self._variant.planter.tilt.episodes
        for place in np.flatnonzero(mass > 0).tolist():
            story = None if episodes[place] == PLAIN else known[episodes[place]].story
            self._totals[story] += mass[place]
            if mass[place] > self._heaviest.get(story, (0.0, 0))[0]:
                self._heaviest[story] = mass[place], int(runs[place])

    def row(self) -> dict[str, Any]:
        """The `path` in words, its share of the risk, and a run that took it."""
        if not self._totals:
            return {"path": "", "path_share": np.nan, "path_run": np.nan}
        story = max(self._totals, key=self._totals.__getitem__)
        share, run = self._totals[story] / sum(self._totals.values()), self._heaviest[story][1]
        return {"path": self._told(run), "path_share": share, "path_run": float(run)}

    def _told(self, run: int) -> str:
        planter = self._variant.planter
        planted = planter.plant(self._variant.seed(run))
        told = [_in_words(own) for own in planter.plantings(planted)]
        for name, lost in planted.lost.items():
            first = show_time(planter.causes.contacts[name][lost.start], 3)
            if planter.tilt.contacts:  # stations decide the times, which are those of another run
                first = f"its contact number {lost.start + 1}"
            told.append(f"{counted(len(lost), 'missed contact')} of {name} from {first}")
        return ", and ".join(told) or "nothing planted"


def _in_words(own: list[Planting]) -> str:
    """What was planted in one stream."""
    kind, names, most = own[0].kind, own[0].names, "up to " * (len(own) > 1)
    text = counted(len(own), kind.replace("_", " "))
    if not math.isnan(size := max((each.size for each in own), key=abs)):
        text += f" of {most}{show_time(size, 2) if kind == 'phase_jump' else f'{size:.2g}'}"
    if longest := max(each.duration for each in own):
        text += f" lasting {most}{show_time(longest, 3)}"
    text += f" on {names[0]}" if len(names) == 1 else f" on {len(names)} clocks"
    first, last = show_time(own[0].time, 3), show_time(own[-1].time, 3)
    return text + (f" at {first}" if first == last else f" from {first} to {last}")


def told_paths(summary: pd.DataFrame, metrics: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """Each path in a study's tables as a sentence, with its variant."""
    keys = "path", "path_share", "path_run"
    tables = [
        summary[["variant"]].assign(metric=risk, **{key: summary[f"{risk}_{key}"] for key in keys})
        for risk in ("p_exceed", "p_ever")
    ]
    rows = [row for table in (*tables, metrics) for row in table.to_dict("records") if row["path"]]
    for row in sorted(rows, key=lambda row: row["variant"]):
        like = f"{row['path_share']:.0%} comes from runs like run {row['path_run']:.0f}"
        yield row["variant"], f"{row['metric']}: {like}, with {row['path']}."
