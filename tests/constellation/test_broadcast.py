"""Broadcast clocks against the age of their data: by hand, on a real day, and in its twin."""

import numpy as np
import pandas as pd
import pytest

from ensemble import InputError, broadcast_errors, fit, read, simulate

NAVIGATION = "rinex_nav/ESBC00DNK_R_20201770000_01D_MN.rnx.gz"
PRECISE = "rinex_clk/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz"


def test_two_clocks_that_part_between_uploads(ideal):
    clocks = [
        {"name": name, "sigma": [0, 0, 0], "mu": [rate, 0, 0]}
        for name, rate in (("E01", 3e-12), ("E02", 1e-12))
    ]
    scenario = ideal(clocks=clocks, duration=3600, step=600, warm_up=1200, sync={"every": 1200})
    table = broadcast_errors(simulate(scenario))
    # Each is 0.6 and 1.2 ns off the mean of the two, and so 0.3 ns off its own.
    assert table["n"].tolist() == [8, 4, 4]
    assert table["mean_age"].tolist() == [900, 600, 1200]
    np.testing.assert_allclose(table[["rms", "median"]], 0.3e-9)


def test_flagged_and_absent_satellites_against_least_squares(ideal):
    jump = {"kind": "phase_jump", "clocks": "E01", "at": 12.5, "size": 1e-6}
    outage = {"kind": "outage", "clocks": "E02", "at": 30.5, "duration": 25}
    keys = {"sync": {"every": 40}, "monitor": {"threshold": 1e-7}}
    run = simulate(ideal(jump, outage, count=4, clock={"sigma": [1e-10, 0, 0]}, **keys))
    phase = run.record(column="phase").phase
    rows, samples = np.nonzero(np.abs(phase) < 1e-7)
    design = np.hstack([np.eye(4)[rows], np.eye(101)[samples]])
    values = phase[rows, samples]
    left = values - design @ np.linalg.lstsq(design, values)[0]
    whole = broadcast_errors(run).iloc[0]
    assert whole["n"] == 404 - 28 - 25
    assert whole["rms"] == pytest.approx(np.sqrt(np.mean(left**2)), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("names", "systems"),
    [
        (["L99", "L100", "G01", "G02"], ["L", "G"]),
        (["E01", "E02", "GSAT1", "GSAT2"], ["all"]),
    ],
)
def test_a_system_is_not_parted_by_the_form_of_its_names(ideal, names, systems):
    clocks = [{"name": name, "sigma": [1e-12, 0, 0]} for name in names]
    table = broadcast_errors(simulate(ideal(clocks=clocks, sync={"every": 10})))
    assert table["system"].unique().tolist() == systems


def test_the_age_of_a_late_satellite_counts_from_its_joining(ideal):
    late = {"name": "E03", "sigma": [0, 0, 0], "joins": 91}
    table = broadcast_errors(simulate(ideal(count=2, others=[late], sync={"every": 100})))
    assert table["mean_age"].iloc[0] == pytest.approx((2 * 5050 + 45) / (2 * 101 + 10))


def test_what_has_no_broadcast_is_refused(ideal, tmp_path):
    (tmp_path / "table.csv").write_text("1,2\n")
    alone = simulate(ideal(sync={"every": 10}))
    for arguments, message in (
        ([simulate(ideal())], r"no \[sync\]"),
        ([alone], "two satellites"),
        ([alone, alone], "Leave out --minus"),
        ([tmp_path / "table.csv", alone], "table.csv is no RINEX navigation file"),
    ):
        with pytest.raises(InputError, match=message):
            broadcast_errors(*arguments)


@pytest.fixture(scope="module")
def precise(data):
    return read(data / PRECISE, clocks=["E*", "G*"])


def test_the_real_day(data, precise):
    table = broadcast_errors(data / NAVIGATION, precise).set_index("system")
    galileo, gps = table.loc["E"], table.loc["G"]
    by_age = [0.35, 0.30, 0.31, 0.34, 0.41, 0.48]
    np.testing.assert_allclose(galileo["rms"] * 1e9, by_age, atol=0.005)
    found = galileo["median"].iloc[0], gps["rms"], gps["median"]
    np.testing.assert_allclose(found, [0.32e-9, 1.03e-9, 0.51e-9], atol=0.005e-9)
    assert round(galileo["mean_age"].iloc[0] / 60) == 44 and np.isnan(gps["mean_age"])


def twin_errors(precise, clocks, ground, seeds):
    twin = fit(precise, clocks=clocks).scenario.with_changes({"ground": ground, "step": 300})
    tables = [broadcast_errors(simulate(twin.with_changes({"seed": seed}))) for seed in seeds]
    return pd.concat(tables).groupby(level=0).mean(numeric_only=True)


def within(factor, found, expected):
    return bool(np.all(np.abs(np.log(np.divide(found, expected))) < np.log(factor)))


def test_the_twin_of_that_day_under_galileos_ground(precise):
    table = twin_errors(precise, "E*", "galileo-system", [1, 2])
    rms = table["rms"].to_numpy() * 1e9
    assert within(1.3, rms[:5], [0.35, 0.30, 0.31, 0.34, 0.41])
    assert (np.diff(rms[1:5]) > 0).all() and within(1.3, rms[4] / rms[1], 0.41 / 0.30)
    assert table["mean_age"][0] == pytest.approx(45 * 60, rel=0.25)


def test_the_twin_of_that_day_under_the_ground_of_gps(precise):
    whole = twin_errors(precise, "G*", "gps-system", [1, 2, 3]).iloc[0]
    assert within(1.5, whole["median"], 0.51e-9)
    assert whole["mean_age"] == pytest.approx(12 * 3600, rel=0.25)
