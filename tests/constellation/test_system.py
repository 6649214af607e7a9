import numpy as np
import pandas as pd
import pytest

from ensemble import EnsembleWarning, InputError, Scenario, Simulation, simulate
from ensemble.simulation import logger
from ensemble.simulation.engine import Engine

KALMAN = {"sync.prediction.fit": "kalman", "sync.prediction.window": None}
FITS = [{}, KALMAN, {"sync.prediction": None}]


@pytest.mark.parametrize("changes", FITS)
def test_blocks_watching_copies_and_a_folder_change_nothing(
    constellation, changes, monkeypatch, tmp_path
):
    scenario = constellation.with_changes(changes)
    expected = simulate(scenario)
    kinds = {"contact", "failure", "switch", "spare_failure", "retire", "alarm", "flag", "clear"}
    assert kinds < set(expected.events["kind"])
    assert expected.events["time"].is_monotonic_increasing
    blocks = []
    Engine(scenario, [9, scenario.seed], blocks.append).run()
    second = np.concatenate([block.values[0, 10:] for block in blocks], axis=1)
    assert second.ravel().tolist() == expected.states["phase"].tolist()

    monkeypatch.setattr(logger, "BLOCK_STEPS", 10 * 97)
    sim = Simulation(scenario, out=tmp_path)

    def watch():
        while True:
            yield sim.env.timeout("41 min")
            assert np.isfinite(sim.group("*").phase).all()

    sim.env.process(watch())
    run = sim.run()
    pd.testing.assert_frame_equal(run.states, expected.states, check_exact=True)
    pd.testing.assert_frame_equal(run.events, expected.events, check_exact=True)
    assert Scenario.load(tmp_path) == expected.scenario


@pytest.mark.parametrize("changes", FITS)
def test_the_satellites_follow_their_reference(constellation, changes):
    run = simulate(constellation.with_changes(changes | {"anomalies": [], "sync.missed": 0}))
    late = run.select(["E*", "GST"], start="1 d").pivot(
        index="time", columns="clock", values="phase"
    )
    assert late["GST"].abs().min() > 3e-8
    assert late.sub(late["GST"], axis=0).abs().median().max() < 1e-9


def test_8_a_jump_changes_no_upload_or_flag_before_it_is_known(constellation):
    calm = constellation.with_changes({"anomalies": [], "sync.prediction.latency": "2 h"})
    jump = {"kind": "phase_jump", "clocks": "E*", "at": 90_010, "size": "30 m"}
    plain, struck = simulate(calm).events, simulate(calm.with_changes({"anomalies": [jump]})).events
    known = 90_300 + 7200  # the next measurement, and the latency

    def rows(events, kinds, stop):
        return events[events["kind"].isin(kinds) & (events["time"] < stop)].reset_index(drop=True)

    assert rows(plain, ["sync"], known).equals(rows(struck, ["sync"], known))
    assert not rows(plain, ["sync"], known + 7200).equals(rows(struck, ["sync"], known + 7200))
    assert rows(plain, ["flag"], 90_900).equals(rows(struck, ["flag"], 90_900))
    assert 90_900 in set(rows(struck, ["flag"], np.inf)["time"])


def test_an_upload_is_rounded_to_the_bits_of_its_message(ideal):
    clock = {"initial": [10.3 * 2**-31, 7.6 * 2**-43, 0]}
    sync = {"every": 50, "prediction": {"window": 20, "measure_every": 5, "resolution": "gps"}}
    row = simulate(ideal(clock=clock, sync=sync)).select(start=51, stop=51).iloc[0]
    assert row["frequency"] == pytest.approx(-0.4 * 2**-43, rel=1e-6, abs=0)
    assert row["phase"] == pytest.approx(0.3 * 2**-31 + (51 * 7.6 - 8) * 2**-43, rel=1e-6, abs=0)


def test_the_kalman_ground_reaches_the_least_error_of_white_fm(ideal):
    sync = {"every": 20, "prediction": {"fit": "kalman", "measure_every": 10, "latency": 30}}
    run = simulate(ideal(count=40, clock={"sigma": [1, 0, 0]}, sync=sync, step=20, duration=8000))
    # Before a contact, the last measurement that its message holds is 50 s old. Learning the
    # frequency from t seconds adds 50²/t.
    square = np.mean(run.select(start=2000)["phase"] ** 2)
    assert square == pytest.approx(50 + 2500 * np.log(4) / 6000, rel=4 * np.sqrt(2 * 1.8 / 12_000))


def test_a_wave_follows_its_own_satellite(ideal):
    orbit = {"planes": 2, "phasing": 1, "inclination": 53, "altitude": "621.863 km"}
    clock = {"orbit": orbit, "periodic": [{"amplitude": 1, "per_orbit": 2, "angle": 0.5}]}
    run = simulate(ideal(count=6, clock=clock, step=10, duration=6000))
    starts = np.radians([0, 120, 240, 60, 180, 300])[:, np.newaxis]
    wave = np.sin(2 * (starts + np.arange(601) * 10 * np.sqrt(3.986004418e14 / 7e6**3)) + 0.5)
    np.testing.assert_allclose(run.record().phase, wave - wave[:, :1], atol=1e-9)


def test_an_alarm_is_flagged_after_its_delay_and_cleared_by_a_good_upload(ideal):
    jump = {"kind": "phase_jump", "at": 33, "size": "3 m"}
    monitor = {"threshold": "2 m", "delay": 7}
    sync = {"every": 10, "prediction": {"window": 10, "measure_every": 2, "latency": 8}}
    events = simulate(ideal(jump, sync=sync, monitor=monitor)).events.query("time > 30")
    told = events.query("kind != 'sync'")[["time", "kind"]].values.tolist()
    # The upload at 40 knows nothing of the jump, and that at 50 has it in the midst of its window.
    assert told == [[33, "phase_jump"], [34, "alarm"], [41, "flag"], [60, "clear"]]


def test_false_alarms_come_at_the_rate_of_the_noise(ideal):
    monitor = {"threshold": 2.5, "noise": 1}
    events = simulate(ideal(count=50, duration=400, sync={"every": 1}, monitor=monitor)).events
    counts, expected = events["kind"].value_counts(), 50 * 401 * 0.012419
    assert counts["alarm"] == counts["false_alarm"] == counts["flag"]
    assert counts["alarm"] == pytest.approx(expected, abs=4 * np.sqrt(expected))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"clocks.E.orbit": {"planes": 4, "inclination": 5, "altitude": 1e6}},
            "clocks.0.orbit.planes: 6 sat",
        ),
        (
            {"clocks.E.orbit": {"planes": 3, "inclination": 5, "altitude": 780}},
            "orbit.altitude: .* inside",
        ),
        ({"clocks.E.orbit": "glonass"}, "clocks.0.orbit: There is no orbit"),
        ({"clocks.E.count": 25}, "clocks.0.orbit: The orbit has 24 slots"),
        ({"clocks.E.orbit": None}, "clocks.0.periodic.0.per_orbit: There is no orbit"),
        ({"stations.west.latitude": 95}, "stations.1.latitude: 95 is out of range"),
        ({"sync.clocks": ["E*", "H01"]}, "sync.stations: No station can see H01"),
        (
            {"sync.stations": "wets"},
            "sync.stations: There is no station named 'wets'. Did you mean 'west'",
        ),
        ({"sync.stations": "sensor"}, "sync.stations: None of these stations has an antenna"),
        ({"sync.reference": "GPST"}, "sync.reference: There is no clock, scale or output"),
        ({"sync": None}, "monitor: A monitor watches"),
        ({"anomalies.0.clocks": "GST"}, "anomalies.0.clocks: Only a clock has units"),
        ({"anomalies.1.clocks": "west"}, "anomalies.1.clocks: A station has no phase"),
    ],
)
def test_bad_input_names_its_place(constellation, changes, message):
    with pytest.raises(InputError, match=message):
        constellation.with_changes(changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"sync.stations": "north", "sync.every": "1 d", "stations.north.mask": 70},
            "No station .* sees E01",
        ),
        ({"sync.every": "25 min"}, "would keep 4.8 antennas busy, and there are 4"),
        ({"sync.stations": None}, "use no station"),
    ],
)
def test_a_ground_that_cannot_cope_is_warned_of(constellation, changes, message):
    with pytest.warns(EnsembleWarning, match=message):
        Simulation(constellation.with_changes(changes))


def test_a_detector_flags_a_jump_under_the_threshold_whatever_the_blocks(ideal, monkeypatch):
    jump = {"kind": "phase_jump", "clocks": "E02", "at": 600.5, "size": 10}
    monitor = {"threshold": 100, "detector": "innovation", "false_alarm": 1e-3, "delay": 3}
    keys = {"duration": 1500, "sync": {"every": 5}, "monitor": monitor}
    scenario = ideal(jump, count=4, clock={"sigma": [1, 0, 0]}, **keys)
    events = simulate(scenario).events
    assert events.query("clock == 'E02' and 600 < time < 606")["kind"].tolist() == [
        *["phase_jump", "alarm", "flag", "sync", "clear"]
    ]
    assert 1 <= (events["kind"] == "false_alarm").sum() <= 16  # 6 are expected
    monkeypatch.setattr(logger, "BLOCK_STEPS", 4 * 171)
    pd.testing.assert_frame_equal(simulate(scenario).events, events)
    with pytest.raises(InputError, match=r"monitor\.detector: There is no detector"):
        Simulation(scenario.with_changes({"monitor.detector": "cusom"}))


def test_resets_to_a_clock_that_a_script_steers_are_refused(ideal):
    sim = Simulation(ideal(count=2, sync={"every": 10, "reference": "E02"}))
    sim.clocks["E02"].steer(1e-12)
    with pytest.raises(InputError, match="A script has corrected E02"):
        sim.run()
