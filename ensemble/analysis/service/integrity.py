"""Counting faults as a run's samples arrive: errors beyond a limit, flagged or not."""

from collections.abc import Sequence

import numpy as np

from ensemble.arrays import Bools, Floats, Ints
from ensemble.compiled import bare_kernel
from ensemble.records.run_tables import Events
from ensemble.records.status import Absences, Flagged
from ensemble.scenario.scenario import Scenario, warm_up_samples

FAULTS, UNFLAGGED = "faults_per_hour", "unflagged_per_hour"
SHARE, TIME_TO_ALERT = "unflagged_share", "time_to_alert"
QUANTITIES = FAULTS, UNFLAGGED, SHARE, TIME_TO_ALERT

_SAMPLES, _FAULTS, _UNFLAGGED, _EXPOSED, _ALERTS, _WAITED = range(6)  # the sums
_BEYOND, _WAITING, _COUNTED = range(3)  # what is remembered of each satellite


class Integrity:
    """The counts of some runs of a scenario, for the series with these `numbers`.

    A fault begins at a sample beyond the limit that follows one within it. It is unflagged until
    its satellite is flagged, which is its alert, or is back within the limit. Absent satellites and
    the warm-up do not count. The counts are kept for so many `spans` of equal length, and do not
    depend on where a block ends.
    """

    def __init__(
        self,
        scenario: Scenario,
        limit: float,
        numbers: Sequence[int] | Ints,
        runs: int = 1,
        spans: int = 1,
    ) -> None:
        self._scenario, self._limit, self._numbers = scenario, limit, np.array(numbers, np.int64)
        self._absences, self._flags = Absences(scenario, runs), Flagged(scenario, runs)
        self._states = np.zeros((runs, len(numbers), 3), np.int64)
        self._sums, self._seen = np.zeros((runs, len(numbers), spans, 6), np.int64), 0

    def take(self, time: Floats, errors: Floats, events: Events) -> None:
        """Take the next block from time zero on: errors[run, series, sample], and its events."""
        first, samples = warm_up_samples(self._scenario), self._scenario.samples
        after = np.arange(self._seen, self._seen + len(time), dtype=np.int64) - first
        spans = after * self._sums.shape[2] // (samples - first)
        absent, flagged = self._absences.take(time, events), self._flags.take(time, events)
        tables = np.ascontiguousarray(errors), absent, flagged
        _count(*tables, self._numbers, spans, self._limit, self._states, self._sums)
        self._seen += len(time)

    def ratios(self) -> dict[str, tuple[Floats, Floats]]:
        """For each quantity, its count and its exposure, as [run, satellite, span].

        The rates are counts over satellite-hours. The share is samples over samples, and the time
        to alert is seconds over alerts.
        """
        sums = np.moveaxis(self._sums, -1, 0).astype(np.float64)
        interval = self._scenario.step * self._scenario.log_every
        hours = sums[_SAMPLES] * interval / 3600
        return {
            FAULTS: (sums[_FAULTS], hours),
            UNFLAGGED: (sums[_UNFLAGGED], hours),
            SHARE: (sums[_EXPOSED], sums[_SAMPLES]),
            TIME_TO_ALERT: (sums[_WAITED] * interval, sums[_ALERTS]),
        }


@bare_kernel
def _count(
    errors: Floats,
    absent: Bools,
    flagged: Bools,
    numbers: Ints,
    spans: Ints,
    limit: float,
    states: Ints,
    sums: Ints,
) -> None:
    """A sample of the warm-up has a negative span."""
    for run in range(len(errors)):
        for place in range(len(numbers)):
            n, state, own = numbers[place], states[run, place], sums[run, place]
            for k in range(len(spans)):
                if absent[run, n, k]:
                    continue
                beyond, span = abs(errors[run, n, k]) > limit, spans[k]
                exposed = beyond and not flagged[run, n, k]
                if exposed and not state[_WAITING]:
                    state[_COUNTED] = span >= 0
                if span >= 0:
                    own[span, _SAMPLES] += 1
                    if beyond and not state[_BEYOND]:
                        own[span, _FAULTS] += 1
                    if exposed:
                        own[span, _EXPOSED] += 1
                        own[span, _UNFLAGGED] += state[_WAITING] == 0
                    elif state[_WAITING] and state[_COUNTED] and flagged[run, n, k]:
                        own[span, _ALERTS] += 1
                        own[span, _WAITED] += state[_WAITING]
                state[_BEYOND], state[_WAITING] = beyond, state[_WAITING] + 1 if exposed else 0
