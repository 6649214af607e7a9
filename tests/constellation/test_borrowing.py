"""The key `ground`, and the bundled systems that it can name."""

from pathlib import Path

import numpy as np
import pytest

from ensemble import InputError, Scenario, simulate
from ensemble.scenario.wiring import assigned_slots

OWN = """duration = "1 d"
step = 300
{top}
[[clocks]]
name = "X"
count = 30
sigma = [1e-12, 0, 0]
"""


@pytest.fixture
def load(tmp_path):
    def load(top="", below="", **changes):
        (tmp_path / "mine.toml").write_text(OWN.format(top=top) + below)
        return Scenario.load(tmp_path / "mine.toml", changes)

    return load


def test_the_clocks_take_the_place_of_the_satellites(load):
    lender, mine = Scenario.load("gps-system"), load('ground = "gps-system"')
    assert mine == load(ground="gps-system") == load().with_changes({"ground": "gps-system"})
    assert [group.name for group in mine.clocks] == ["X", "MASTER"]
    for key in "sync", "links", "steering", "stations", "monitor":
        assert getattr(mine, key) == getattr(lender, key)
    assert (mine.duration, mine.warm_up, mine.anomalies) == (3 * 86400, 2 * 86400, ())
    assert "ground" not in mine.to_toml()
    # There are 24 slots, so thirty get a Walker pattern of the same six planes.
    slots = np.array(list(assigned_slots(mine).values()))
    assert (len(slots), len(set(slots[:, 2]))) == (30, 6)
    np.testing.assert_allclose(slots[:, :2], [[26_559_800, np.radians(55)]] * 30)


def test_own_keys_and_changes_win(load):
    below = '[sync.prediction]\nwindow = "2 h"\n[[links]]\nname = "tracking"\nwhite_phase = 1e-9\n'
    top = 'ground = "galileo-system"\nwarm_up = "3 h"'
    mine = load(top, below, **{"stations.Kourou.antennas": 5})
    assert (mine.sync.prediction.window, mine.sync.prediction.latency) == (7200, 600)
    assert [(link.name, link.white_phase) for link in mine.links] == [
        ("tracking", 1e-9),
        ("utc", None),
    ]
    assert (mine.duration, mine.warm_up, mine.stations[1].antennas) == (86400, 10800, 5)
    assert load(top, ground=None).sync is None


def test_a_ground_without_orbits_leaves_its_own_clock_alone(load, tmp_path):
    others = "".join(f'[[clocks]]\nname = "{name}"\nsigma = [0, 0, 0]\n' for name in "HK")
    sync = '[sync]\nreference = "H"\nclocks = "X*"\nstagger = { X01 = 5 }\n'
    (tmp_path / "lender.toml").write_text(OWN.format(top="") + others + sync)
    events = simulate(load('ground = "lender.toml"')).events
    assert set(events["clock"]) == {f"X{n:02d}" for n in range(1, 31)}


@pytest.mark.parametrize(
    ("ground", "message"),
    [
        ('"galileo-sytem"', "galileo-system"),
        ('"laboratory"', r"no \[sync\] table"),
        ('"mine.toml"', "takes its ground from another"),
        ("3", "names no scenario"),
    ],
)
def test_a_bad_ground_is_named(load, ground, message):
    with pytest.raises(InputError, match=rf"mine\.toml, ground: .*{message}"):
        load(f"ground = {ground}")


def test_satellites_without_the_ground_stay_together():
    linked = Scenario.load("autonomy", {"duration": "10 d", "anomalies": []})
    apart = [
        simulate(each).record("E*", "phase").phase[:, -1].std()
        for each in (linked, linked.with_changes({"sync": None}))
    ]
    assert apart[0] < 0.3e-9 and apart[1] > 5e-9  # 1e-14 alone makes 8.6 ns in ten days


def test_low_satellites_coast_while_gnss_is_out():
    changes = {"clocks.L.count": 24, "duration": "5 h"}
    record = simulate(Scenario.load("leo-pnt", changes)).record(column="phase")
    before, during, after = (record.phase[:, int(hours * 120)].std() for hours in (3.9, 4.49, 4.9))
    assert during > 4 * max(before, after)


def test_gps_satellites_have_names_that_rinex_takes(cli):
    short = (
        "--set",
        "duration=3 d",
        "--set",
        "step=900",
        "--set",
        "sync.prediction.measure_every=3h",
    )
    assert cli("run", "gps-system", "-o", "gps", *short).code == 0
    assert cli("convert", "gps", "--clocks", "G[0-9]*", "-o", "gps.clk").code == 0
    assert Path("gps.clk").read_text().count("\nAS G24 ") == 3 * 96 + 1
