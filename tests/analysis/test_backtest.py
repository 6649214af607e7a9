"""Backtests against NumPy's polyfit, window by window, and against closed forms."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ensemble
from ensemble import ClockRecord, EnsembleWarning, InputError
from ensemble.report import plot_backtest

COLUMNS = ["n", "rms", "max", "p95", "p99", "p999"]


def wandering(clocks=1, samples=200, seed=1):
    rng = np.random.default_rng(seed)
    phase = np.cumsum(rng.normal(0, 1e-11, (clocks, samples)), axis=1)
    return ClockRecord([f"C{k}" for k in range(clocks)], 30, phase)


def plain_errors(phase, window, lag, degree, breaks=()):
    errors = np.full(len(phase), np.nan)
    for end in range(window, len(phase) - lag):
        past = phase[end - window : end + 1] - phase[end]
        known = ~np.isnan(past)
        if 2 * known.sum() >= len(past) and not any(end - window < k <= end + lag for k in breaks):
            line = np.polyfit(np.arange(-window, 1)[known], past[known], degree)
            errors[end] = phase[end + lag] - phase[end] - np.polyval(line, lag)
    return errors


def summary(errors):
    sizes = np.abs(errors[~np.isnan(errors)])
    tails = np.quantile(sizes, [0.95, 0.99, 0.999])
    return pytest.approx([len(sizes), np.sqrt(np.mean(sizes**2)), sizes.max(), *tails], 1e-6, 0)


@pytest.mark.parametrize(("fit", "degree"), [("line", 1), ("parabola", 2)])
@pytest.mark.parametrize("window", [6, 25, 70])
def test_it_equals_polyfit_with_an_offset_gaps_and_a_break(fit, degree, window):
    phase = wandering().phase[0] + 1e-3 + 3e-7 * np.arange(200)
    phase[[5, 31, 32, 77, 150]] = phase[40:58] = np.nan
    phase[110:] += 1e-2
    record = ClockRecord("A", 30, phase, breaks=np.arange(200) == 110)
    table = ensemble.backtest(record, 30 * window, ["5 min", 30], fit)
    assert list(table.columns) == ["clock", "ahead", *COLUMNS]
    assert list(table["ahead"]) == [30, 300]
    for row, lag in zip(table[COLUMNS].to_numpy(), (1, 10), strict=True):
        assert list(row) == summary(plain_errors(phase, window, lag, degree, [110]))


def test_a_long_record_has_the_error_of_white_fm():
    # Two points predict with 2 x(t) - x(t - T), whose error is a second difference.
    record = wandering(samples=150_000)
    table = ensemble.backtest(record, 30, 30)
    assert list(table[COLUMNS].iloc[0]) == summary(np.diff(record.phase[0], 2))
    assert table["rms"][0] == pytest.approx(2**0.5 * 1e-11, rel=0.01, abs=0)


def test_each_clock_is_tried_at_its_own_rate_and_after_the_warm_up():
    record = wandering(2, 400)
    record.phase[1, np.arange(400) % 10 != 3] = np.nan
    with pytest.warns(EnsembleWarning, match="no prediction of C1 at 30 s ahead"):
        table = ensemble.backtest(replace(record, warm_up=600), 1500, [30, 600])
    assert list(table["clock"]) == ["C0", "C0", "C1"]
    assert list(table[COLUMNS].iloc[2]) == summary(plain_errors(record.phase[1, 23::10], 5, 2, 1))


@pytest.mark.parametrize("clocks", [3, 4, 7])
def test_the_common_error_is_the_median_of_the_other_clocks(clocks):
    record = wandering(clocks, 80)
    errors = np.array([plain_errors(phase, 10, 4, 1) for phase in record.phase])
    table = ensemble.backtest(record, 300, 120, remove_common=True)
    for k in range(clocks):
        others = np.median(np.delete(errors, k, axis=0), axis=0)
        assert list(table[COLUMNS].iloc[k]) == summary(errors[k] - others)


def test_a_quiet_clock_that_the_others_swamp_gets_a_warning():
    record = wandering(4)
    record.phase[0] = 0  # the file's reference
    record.phase[1] /= 20
    with pytest.warns(EnsembleWarning, match="more than doubles the rms of C1, whose"):
        ensemble.backtest(record, 300, 120, remove_common=True)


def test_the_reference_cancels_across_gaps_too():
    record = wandering(6)
    record.phase[0, 50:58] = record.phase[1, 120:125] = np.nan
    reference = np.cumsum(np.random.default_rng(2).normal(0, 1e-8, 200))
    quiet, noisy = (
        ensemble.backtest(replace(record, phase=phase), 900, 300, remove_common=True)
        for phase in (record.phase, record.phase + reference)
    )
    assert list(noisy["rms"]) == pytest.approx(list(quiet["rms"]), rel=0.02, abs=0)


@pytest.fixture(scope="module")
def beside_twin():
    clocks = [{"name": name, "sigma": [1e-11 / 30**0.5, 0, 0]} for name in ("C1", "C0")]
    record = wandering(3, 2000)
    record.phase[1] *= 3
    twin = ensemble.Scenario(duration=60, step=1, clocks=clocks)
    with pytest.warns(EnsembleWarning, match="no clock for C2"):
        return ensemble.backtest(record, 30, [30, 60], twin=twin, runs=4)


def test_a_twin_runs_on_the_grid_of_the_record(beside_twin):
    table = beside_twin.query("ahead == 30")
    assert table["twin_rms"].iloc[0] == pytest.approx(2**0.5 * 1e-11, rel=0.04, abs=0)
    assert list(table["ratio"]) == pytest.approx([1, 3, np.nan], rel=0.08, nan_ok=True)
    assert table.dropna().eval("twin_low < twin_rms < twin_high").all()


def test_the_figure_draws_each_clock_and_its_twin(beside_twin):
    real, twin = plot_backtest(beside_twin, "p99", clocks="C1").lines
    rows = beside_twin.query("clock == 'C1'")
    assert list(real.get_ydata()) == list(rows["p99"])
    assert list(twin.get_ydata()) == list(rows["twin_p99"])
    with pytest.raises(InputError, match="table that backtest"):
        plot_backtest(beside_twin[["clock"]])


def test_a_time_between_samples_moves_with_a_warning():
    with pytest.warns(EnsembleWarning, match="100 s becomes 90 s"):
        assert list(ensemble.backtest(wandering(), 300, 100)["ahead"]) == [90]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "not a positive time"),
        ({"ahead": []}, "at least one time"),
        ({"ahead": "1 d"}, "spans 5970 s. Shorten"),
        ({"ahead": 1e300}, "Shorten"),
        ({"window": 1e300}, "Shorten"),
        ({"window": 30, "fit": "parabola"}, "Give 60 s or more"),
        ({"fit": "lin"}, "Did you mean 'line'"),
        ({"remove_common": True}, "takes 3 clocks"),
        ({"runs": 3}, "Give the twin"),
        ({"twin": "galileo"}, "none of the clocks C0"),
    ],
)
def test_bad_arguments_name_the_fix(options, message):
    with pytest.raises(InputError, match=message):
        ensemble.backtest(wandering(), **{"window": 300, "ahead": 60} | options)


def test_the_command_takes_the_reading_flags(cli):
    phase = wandering().phase[0]
    np.savetxt("clock.txt", phase * 1e9)
    flags = "--tau0 30 --data phase --unit ns --window 10min --ahead 1min,5min --fit parabola"
    done = cli("backtest", "clock.txt", *flags.split(), "--format", "csv")
    table = pd.read_csv(io.StringIO(done.out))
    assert list(table[COLUMNS].iloc[1]) == summary(plain_errors(phase, 20, 10, 2))
    assert " ps " in cli("backtest", "clock.txt", *flags.split()).out
