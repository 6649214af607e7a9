"""The compiled loop of the steering filter, in square-root form.

`root` is a matrix R with RᵀR = P. A frequency that is unknown at the start and later known to
1e-17 spans more than a covariance could hold, and half as many digits fit.
"""

import math

import numpy as np

from ensemble.arrays import Floats
from ensemble.compiled import bare_kernel, kernel

# The columns of `watch`, which has a row for each reference.
LAST, STREAK, RISE, FALL, UNREST, EXCESS, COLUMNS = range(7)

_GATE = 5.0  # standard deviations: one innovation in 1.7 million is beyond it
_SLACK, _ALARM = 0.5, 16.0  # of the CUSUM: a false alarm in 3e7 measurements
_CLIP, _CALM, _RESTLESS = 9.0, 3.0, 40.0  # of the CUSUM of squares, which a jump or two cannot trip
_MEMORY = 20  # measurements, over which a raised level of noise is followed
_WIDE = 30.0  # how much larger than the innovation a state is then thought able to be


@bare_kernel
def _triangulate(rows: Floats, count: int, sums: Floats) -> None:
    """Reflect the first `count` rows until the square at their top has all of their RᵀR."""
    size = rows.shape[1]
    for j in range(size):
        norm = 0.0
        for i in range(j, count):
            norm += rows[i, j] * rows[i, j]
        if norm == 0:
            continue
        length = math.copysign(math.sqrt(norm), rows[j, j])
        rows[j, j] += length
        scale = 1 / (length * rows[j, j])
        for k in range(size):
            sums[k] = 0.0
        for i in range(j, count):
            part = rows[i, j]
            if part != 0:
                for k in range(j + 1, size):
                    sums[k] += part * rows[i, k]
        for i in range(j, count):
            part = rows[i, j] * scale
            if part != 0:
                for k in range(j + 1, size):
                    rows[i, k] -= part * sums[k]
                rows[i, j] = 0.0
        rows[j, j] = -length


@bare_kernel
def _variance(rows: Floats, count: int, seen: Floats, projected: Floats) -> float:
    total = 0.0
    for i in range(count):
        projected[i] = 0.0
    for k in range(len(seen)):
        if seen[k] != 0:
            for i in range(count):
                projected[i] += rows[i, k] * seen[k]
    for i in range(count):
        total += projected[i] * projected[i]
    return total


@bare_kernel
def _seen(seen: Floats, row: Floats) -> bool:
    total = 0.0
    for k in range(len(seen)):
        total += seen[k] * row[k]
    return total != 0


@bare_kernel
def _rescaled(watch: Floats, score: float) -> float:
    """The score against the noise as it is, whose log variance is EXCESS above the nominal one.

    Else more noise would pass for jump after jump, and leave a frequency from two measurements.
    """
    score *= math.exp(-watch[EXCESS] / 2)
    square = min(score * score, _CLIP)
    watch[UNREST] = max(watch[UNREST] + square - _CALM, 0.0)
    if watch[UNREST] > _RESTLESS:
        watch[UNREST], watch[EXCESS] = _RESTLESS / 2, watch[EXCESS] + math.log(_CLIP)
    elif watch[EXCESS]:  # it settles at twice the variance, which leaves room for its own error
        watch[EXCESS] = max(watch[EXCESS] + (square - 0.5) / _MEMORY, 0.0)
    return score


@bare_kernel
def _surprise(watch: Floats, score: float) -> int:
    """How many of the source's states a measurement casts doubt on: phase, frequency and drift."""
    score = _rescaled(watch, score)
    watch[STREAK] = watch[STREAK] + 1 if abs(score) > _GATE else 0
    evidence = 0.0 if watch[STREAK] else score
    watch[RISE] = max(watch[RISE] + evidence - _SLACK, 0.0)
    watch[FALL] = max(watch[FALL] - evidence - _SLACK, 0.0)
    if max(watch[RISE], watch[FALL]) > _ALARM:
        watch[RISE] = watch[FALL] = 0.0
        return 2
    return min(int(watch[STREAK]), 2)


@kernel
def assimilate(
    state: Floats,
    root: Floats,
    watch: Floats,
    doubted: Floats,
    unseen: Floats,
    carry: Floats,
    noise: Floats,
    seen: Floats,
    jitter: Floats,
    offsets: Floats,
    measurements: Floats,
) -> None:
    """Take rows of (time, reference, phase, restart), each after a step of `carry` and `noise`.

    Reference r sees `seen[r] @ state`, with the variance `jitter[r]`, and its unknown offset is the
    state `offsets[r]`, if that is not zero. The source's three states come first. `doubted` holds
    the time at which its frequency was last doubted.

    `unseen` is a further row of the root, which joins it once a measurement sees it. Until then it
    would add nothing but its rounding, and that is as large as the noise.
    """
    size = len(state)
    rows = np.empty((size + len(noise) + len(offsets) + 4, size))
    sums, projected = np.empty(size), np.empty(len(rows))
    for n in range(len(measurements)):
        time, r, count = measurements[n, 0], int(measurements[n, 1]), size + len(noise)
        for i in range(len(rows)):
            for k in range(size):
                rows[i, k] = noise[i - size, k] if size <= i < count else 0.0
        innovation = measurements[n, 2]
        for k in range(size):
            sums[k] = 0.0
            for j in range(size):
                if carry[k, j] != 0:
                    sums[k] += carry[k, j] * state[j]
                    for i in range(size):
                        rows[i, k] += carry[k, j] * root[i, j]
            innovation -= seen[r, k] * sums[k]
        for k in range(size):
            state[k] = sums[k]
        if _seen(seen[r], unseen):
            for k in range(size):
                rows[count, k], unseen[k] = unseen[k], 0.0
            count += 1

        std = math.sqrt(_variance(rows, count, seen[r], projected) + jitter[r])
        wide, span = _WIDE * max(abs(innovation), std), time - watch[r, LAST]
        doubts = 0 if measurements[n, 3] else _surprise(watch[r], innovation / std)
        if measurements[n, 3]:  # it tells the new offset, and nothing else
            own = int(offsets[r])
            for i in range(count):
                rows[i, own] -= projected[i]
            state[own] += innovation
            rows[count, own], count = math.sqrt(jitter[r]), count + 1
        elif doubts:
            rows[count, 0], count = wide, count + 1
            for offset in offsets:  # the jump may have been a reference's own
                rows[count, int(offset)], count = wide / 10 if offset else 0.0, count + 1
            if doubts > 1 and span > 0:
                # A new frequency since the last measurement explains it far better than a step.
                rows[count, 0], rows[count, 1], count = 10 * wide, 10 * wide / span, count + 1
                since = time - doubted[0]
                if 0 < since < 100 * span:  # lost again, so it drifts
                    rows[count, 2], count = wide / span / since, count + 1
                doubted[0] = time
        watch[r, LAST] = time
        _triangulate(rows, count, sums)
        if measurements[n, 3]:
            for i in range(size):
                for k in range(size):
                    root[i, k] = rows[i, k]
            continue

        # Potter's update.
        variance = _variance(rows, size, seen[r], projected) + jitter[r]
        shrink = 1 / (variance + math.sqrt(variance * jitter[r]))
        for k in range(size):
            gain = 0.0
            for i in range(size):
                gain += rows[i, k] * projected[i]
            state[k] += gain * (innovation / variance)
            for i in range(size):
                root[i, k] = rows[i, k] - projected[i] * (gain * shrink)
