"""What results say of themselves at a prompt and in a notebook."""

import html
import re
import shutil

import numpy as np
import pytest

import ensemble

NAME = "<img src=x onerror=a()>"


def text_of(result):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", result._repr_html_())).split())


@pytest.fixture(scope="module")
def results():
    clocks = [{"name": name, "sigma": [1e-12, 0, 0]} for name in (NAME, "B", "C")]
    scenario = ensemble.Scenario(duration=6000, step=30, seed=4, clocks=clocks)
    run = ensemble.simulate(scenario)
    sweep = {"clocks.0.name": [NAME, "A"]}
    return {
        "Scenario": scenario,
        "Run": run,
        "ClockRecord": run.record(),
        "Twin": ensemble.fit(run),
        "Comparison": ensemble.timescale(run, {NAME: "mean"}),
        "Study": ensemble.study(scenario, 5, sweep=sweep, exceed="1 us", workers=1),
    }


@pytest.mark.parametrize(
    ("kind", "headline", "detail"),
    [
        ("Scenario", "3 clocks over 6000 s, at a step of 30 s", "Synchronization none"),
        ("Run", "3 clocks over 6000 s, at a step of 30 s, in memory", "States 603 rows"),
        ("ClockRecord", f"3 clocks ({NAME}, B, C), 201 samples at a step of 30 s", "Span 6000 s"),
        ("Twin", "3 clocks fitted over 6000 s", "Set aside 0 outliers, 0 phase steps"),
        ("Comparison", f"1 time scale, of which {NAME} ranks first", "6000 s, in 201 epochs"),
        ("Study", "5 runs of each of 2 variants", "1 A 0 0 0.218"),  # 1 − 0.025^(1/15)
    ],
)
def test_a_result_sums_itself_up_and_names_stay_text(results, kind, headline, detail):
    result = results[kind]
    assert repr(result) == f"<{kind}: {headline}>"
    assert detail in text_of(result) and NAME in text_of(result)
    assert "<img" not in result._repr_html_()


def test_a_run_on_disk_is_not_read(results, tmp_path):
    run = ensemble.load_run(ensemble.simulate(results["Scenario"], tmp_path / "run").folder)
    shutil.rmtree(run.folder)
    assert "States 603 rows" in text_of(run)


def test_a_summary_stays_short_however_many_the_clocks():
    record = ensemble.ClockRecord([f"C\x1b{n}" for n in range(5000)], 1, np.zeros((5000, 2)))
    assert len(repr(record)) < 120 and "\x1b" not in repr(record)
    assert "and 4988 more" in text_of(record)


def test_a_system_names_its_parts():
    changes = {"monitor.threshold": None, "monitor.detector": "cusum"}
    text = text_of(ensemble.Scenario.load("galileo-system", changes))
    assert "Outputs GST (from TA)" in text and "Monitor cusum" in text and "Kourou" in text
