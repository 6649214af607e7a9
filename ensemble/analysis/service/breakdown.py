"""The users' errors place by place, and by the age of the data."""

import numpy as np
import pandas as pd

from ensemble.analysis.service import fixes
from ensemble.arrays import Floats, Ints

_EVEN, _GROWTH, _BINS = 12, 1.15, 160


class Breakdown:
    """Parts two rows of `service`: `horizontal` by place, and `range` by age.

    The bins of age are a twelfth of the time between uploads, `every`. Beyond that they widen.
    """

    def __init__(self, places: int, every: float) -> None:
        even, widening = np.arange(1, _EVEN) / _EVEN, _GROWTH ** np.arange(_BINS - _EVEN)
        self._edges = every * np.concatenate([even, widening])
        self._by_age, self._by_place = np.zeros((3, _BINS)), np.zeros((2, places))
        self._turn = 0

    def add_fixes(self, found: Floats) -> None:
        """Take the next of `fixes.solve`, whose receivers are the places in turn."""
        errors, count = found[fixes.HORIZONTAL].ravel(), self._by_place.shape[1]
        places, fixed = (self._turn + np.arange(len(errors))) % count, ~np.isnan(errors)
        for row, weights in enumerate([fixed, np.where(fixed, errors, 0.0)]):
            self._by_place[row] += np.bincount(places, weights, count)
        self._turn += len(errors)

    def add_ranges(self, errors: Floats, ages: Floats, seen: Ints) -> None:
        """Take range errors and their ages, each once for every receiver that has `seen` it."""
        used = seen > 0
        errors, ages, weights = errors[used], ages[used], seen[used]
        bins = self._edges.searchsorted(ages)
        for row, values in enumerate([weights, weights * ages, weights * errors**2]):
            self._by_age[row] += np.bincount(bins, values, _BINS)

    def places(self) -> pd.DataFrame:
        """For each place: the positions `found`, and the `sum` of their errors (m)."""
        return pd.DataFrame(self._by_place.T, columns=["found", "sum"])

    def ages(self) -> pd.DataFrame:
        """For each bin that was met: its `share` of the ranges, their mean `age` and `rms` (m)."""
        weights, ages, squares = self._by_age[:, self._by_age[0] > 0]
        rms = np.sqrt(squares / weights)
        return pd.DataFrame({"share": weights / weights.sum(), "age": ages / weights, "rms": rms})
