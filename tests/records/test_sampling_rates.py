"""Records whose sampling rate changes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ensemble
from ensemble import ClockRecord, EnsembleWarning
from ensemble.records.sampling_rates import at_bulk_rate

SLOW_THEN_FAST = np.array([*range(0, 4000, 10), *range(4000, 4100)])


def sampled(phase, at, **more):
    phase = np.atleast_2d(phase)
    kept = np.where(np.isin(np.arange(phase.shape[1]), at), phase, np.nan)
    return ClockRecord(tuple("ABCDE"[: len(phase)]), 1, kept, **more)


@pytest.fixture(scope="module")
def mixed():
    """Five clocks of white FM, 1e-11 at 1 s, whose last fifth of rows is a smooth extrapolation."""
    gains = 1e-11 * np.random.default_rng(1).standard_normal((5, 4100))
    gains[:, 4000:] *= 1e-4
    return sampled(gains.cumsum(axis=1), SLOW_THEN_FAST)


@pytest.mark.parametrize("share", [0.9, 0.5, 0.35])
def test_random_gaps_are_no_change_of_rate(share):
    record = sampled(np.zeros(5000), np.flatnonzero(np.random.default_rng(1).random(5000) < share))
    assert at_bulk_rate(record) is record


def test_a_faster_stretch_is_thinned_and_its_breaks_stay():
    record = sampled(np.arange(4100.0), SLOW_THEN_FAST, breaks=np.arange(4100) == 4013)
    with pytest.warns(EnsembleWarning, match=r"step of 10 s .* 90 of 500 values \(18%\)"):
        even = at_bulk_rate(record)
    assert (even.step, even.offset) == (10, 0)
    assert_array_equal(even.phase[0], np.arange(0, 4100, 10))
    assert even.time[even.breaks[0]].tolist() == [4020]


def test_a_slower_stretch_is_pointed_out():
    record = sampled(np.zeros(1400), [*range(0, 1000, 10), *range(1000, 1400)])
    with pytest.warns(EnsembleWarning, match=r"100 of 500 values \(20%\), over 71% of the span"):
        assert at_bulk_rate(record) is record


def test_stretches_beside_the_grid_are_moved_along_the_frequency():
    at = 4 * np.arange(300) + 3 * (np.arange(300) // 89)  # the schedule of CGGTTS
    record = sampled(np.outer([1e-9, -3e-9], np.arange(at[-1] + 1)), at)
    record.phase[1, :700] = np.nan
    even = at_bulk_rate(record)
    known = ~np.isnan(even.phase)
    assert (even.step, known.sum()) == (4, np.count_nonzero(~np.isnan(record.phase)))
    assert_allclose(even.phase[known], np.outer([1e-9, -3e-9], even.time)[known], atol=1e-20)


def test_a_change_to_a_rate_that_is_no_multiple_is_read_whole():
    time = [*range(0, 600, 15), *range(600, 800, 10)]
    record = ensemble.read(pd.DataFrame({"time": time, "phase": time}))
    assert record.phase[~np.isnan(record.phase)].tolist() == time


def test_stability_starts_at_the_bulk_rate_and_uses_every_term(mixed):
    with pytest.warns(EnsembleWarning, match="left out of all but oadev and ohdev"):
        table = ensemble.stability(mixed, ["oadev", "mdev"], clocks="A").groupby("stat").first()
    x = mixed.phase[0]
    for stat, bends in (("oadev", x[20:] - 2 * x[10:-10] + x[:-20]), ("mdev", np.diff(x[::10], 2))):
        assert (table.loc[stat, "tau"], table.loc[stat, "n"]) == (10, np.isfinite(bends).sum())
        assert_allclose(table.loc[stat, "deviation"], np.sqrt(np.nanmean(bends**2) / 200))


def test_a_listed_tau_reaches_the_faster_stretch(mixed):
    with pytest.warns(EnsembleWarning) as caught:
        table = ensemble.stability(mixed, taus=[1, 20], clocks="A")
    assert "rest on faster stretches: 20% of its values" in str(caught[-1].message)
    assert (table["tau"].tolist(), table["n"][0]) == ([1, 20], 98)


def test_every_analysis_rests_on_the_bulk(mixed):
    with pytest.warns(EnsembleWarning) as caught:
        hat = ensemble.cornered_hat(mixed)
        windows = ensemble.dynamic_stability(mixed, window=1000, clocks="A")
        twin = ensemble.fit(mixed, clocks="A")
        alarms = ensemble.detect(mixed, "innovation", clocks="A")
        scales = ensemble.timescale(mixed, "mean")
    assert sum(bool(re.search(r"\(18%\)", str(each.message))) for each in caught) == 5
    assert hat["tau"].min() == windows["tau"].min() == twin.scenario.step == 10
    assert np.diff(scales.scale["time"].unique()).min() == 10
    # 400 samples tell a level to 5%, and the hat adds the other clocks' noise.
    assert_allclose(hat.query("tau == 10")["deviation"], 1e-11 / 10**0.5, rtol=0.25)
    assert twin.scenario.models["A"].sigma[0] == pytest.approx(1e-11, rel=0.2)
    assert alarms.empty
