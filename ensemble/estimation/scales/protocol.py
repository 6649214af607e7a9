"""The protocol that every time-scale algorithm follows."""

import abc

import numpy as np
from numpy.typing import ArrayLike

from ensemble.arrays import Floats
from ensemble.errors import InputError
from ensemble.estimation.scales.laboratory import Laboratory


class Algorithm(abc.ABC):
    """A time scale, computed epoch by epoch from clock differences.

    Write `start` and `update`. Override `batch` too where Python's loop is too slow.

    An algorithm that revises the past sets `real_time = False`. Its `batch` then gets the whole
    record in one call, and it cannot run live.
    """

    real_time: bool = True

    def start(self, lab: Laboratory) -> None:  # noqa: B027 (one without a state needs none)
        """Forget any earlier run, and prepare for the first epoch of these clocks."""

    @abc.abstractmethod
    def update(self, differences: Floats) -> tuple[float, ArrayLike]:
        """Take one epoch, and return the scale minus the pivot, and the weight of each clock.

        `differences[c]` is clock c minus the pivot, in seconds, or NaN if it was not measured.
        The pivot is one of the measured clocks, and may be another at each epoch. So keep a clock's
        state against the scale, `differences - scale`, and never against the pivot. At an epoch
        with no clock, the result is ignored.
        """

    def batch(self, differences: Floats) -> tuple[Floats, Floats]:
        """Take `differences[epoch, clock]`, and return what `update` would for each in turn."""
        scale, weights = np.full(len(differences), np.nan), np.zeros(differences.shape)
        measured = np.count_nonzero(~np.isnan(differences), axis=1)
        for epoch, row in enumerate(differences):
            result = self.update(row)
            if not measured[epoch]:
                continue
            try:
                scale[epoch], weights[epoch] = result
            except (TypeError, ValueError):
                raise InputError(
                    f"{type(self).__name__}.update returned {result!r:.80}. Return the scale minus "
                    f"the pivot, and one weight for each of the {len(row)} clocks."
                ) from None
        return scale, weights


class BatchAlgorithm(Algorithm):
    """A built-in algorithm. An epoch is a batch of one, so the two forms cannot disagree."""

    _count: int | None = None

    def start(self, lab: Laboratory) -> None:
        self._count = len(lab.names)
        self._start(lab)

    def update(self, differences: Floats) -> tuple[float, Floats]:
        scale, weights = self.batch(np.asarray(differences)[np.newaxis])
        return float(scale[0]), weights[0]

    def batch(self, differences: Floats) -> tuple[Floats, Floats]:
        if self._count is None:
            raise InputError(f"Call {type(self).__name__}.start(lab) before the first epoch.")
        rows = np.require(differences, np.float64, ["C", "W"])
        if rows.ndim != 2 or rows.shape[1] != self._count:  # the kernels check no bounds
            raise InputError(f"Give one difference for each of the {self._count} clocks an epoch.")
        scale, weights = np.empty(len(rows)), np.empty(rows.shape)
        size = max(2**14 // self._count, 1)  # so that what a block needs stays in the cache
        for first in range(0, len(rows), size):
            block = slice(first, first + size)
            self._advance(rows[block], scale[block], weights[block])
        return scale, weights

    @abc.abstractmethod
    def _start(self, lab: Laboratory) -> None:
        """Set up the state."""

    @abc.abstractmethod
    def _advance(self, differences: Floats, scale: Floats, weights: Floats) -> None:
        """Fill `scale` and `weights` for these epochs."""


def advance(algorithm: Algorithm, readings: Floats) -> tuple[Floats, Floats]:
    """The scale and the weights, from `readings[epoch, clock]` against any reference.

    This is the only way from measurements to an algorithm, and it takes the reference out: the
    first measured clock of each epoch is the pivot. The scale returns against the reference.
    """
    pivot = readings[np.arange(len(readings)), np.isnan(readings).argmin(axis=1)]
    result = algorithm.batch(np.subtract(readings, pivot[:, np.newaxis], order="C"))
    try:
        scale, weights = (np.asarray(part, np.float64) for part in result)
        if scale.shape == pivot.shape and weights.shape == readings.shape:
            return scale + pivot, weights
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{type(algorithm).__name__}.batch must return scale[epoch] and weights[epoch, clock]."
    )
