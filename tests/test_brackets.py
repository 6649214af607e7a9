import numpy as np
import pytest

from ensemble import InputError, Scenario, simulate, study, timescale
from ensemble.cli.options import split
from ensemble.estimation.scales.catalog import entry
from ensemble.plugins import label, look_up
from ensemble.studies.planning.sweep import parse_sweeps
from ensemble.timescales import AT1

OWN = """
class Any:
    def __init__(self, **options):
        self.options = options

class Ratio:
    def __init__(self, top, bottom=1):
        self.value = top / bottom

instance = Any()
"""


@pytest.fixture(autouse=True)
def own_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own (2).py").write_text(OWN)


def test_options_reach_a_class_in_a_file_with_times_as_seconds():
    text = """own (2).py:Any(a=2, b=-1e-3,c=True, d=none, e=30d, f="3 ns", g='x, (y):', h="5",)"""
    options = look_up(text, {}, "law")[0].options
    assert list(options.values()) == [2, -1e-3, True, None, 2592000.0, 3e-9, "x, (y):", "5"]
    assert type(options["a"]) is int
    assert [label(f"own (2).py:Any{end}") for end in ("", "(a=2)")] == ["Any", "Any(a=2)"]


@pytest.mark.parametrize("time", ["30d", "30 d", '"30 d"', "'720 h'", "2592000"])
def test_a_built_in_algorithm_takes_a_time(time):
    assert entry(f"ALGOS (interval={time})").algorithm.interval == 2592000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("at1(cap=1", "closing bracket"),
        ("at1(1)", "Write name=value"),
        ("at1(cap=)", "Write name=value"),
        ("at1(cap=0,5)", "a point in decimals"),
        ("at1(cap=1 memory=5)", "commas between options"),
        ("at1(cap=1,cap=1)", "cap is given twice"),
        ("at1(caps=1)", r"at1\(caps=1\): there is no option 'caps'. Did you mean 'cap'"),
        ("at1(cap=2)", r"at1\(cap=2\): cap is 2. Give a number from 0 to 1"),
        ("at1(memory=30d)", "memory is '30d'. Give a number"),
        ("at1(cap=true)", "cap is true, and is no switch. Give a number"),
        ("kalman(wander=False)", "wander is false"),
        ("mean(cap=1)", "It has none"),
        ("at2(cap=1)", "no algorithm 'at2'"),
        ("own (2).py:instance(a=1)", "only a class"),
        ("own (2).py:Ratio(bottom=2)", "missing a required argument: 'top'"),
        ("own (2).py:Ratio(top=1, bottom=0)", r"own \(2\).py, line 8: ZeroDivisionError"),
    ],
)
def test_a_fault_in_the_brackets_is_named(text, message):
    with pytest.raises(InputError, match=message):
        entry(text)


def test_a_comma_inside_brackets_parts_no_list():
    items = ["at1(cap=1, memory=50)", "it's.py:A(b=')')", "it's.py:B", "A(", "kalman"]
    assert split(",".join(items)) == items
    assert parse_sweeps(["key=at1(cap=1,memory=50),mean"]) == {
        "key": ["at1(cap=1,memory=50)", "mean"]
    }


def test_scales_are_tuned_and_labelled_by_their_text():
    run = simulate(Scenario.load("trial-like-clocks", {"duration": 30_000}))
    scale = timescale(run, ["at1", "at1(memory=5)"], steps=False).scale
    tuned = timescale(run, AT1(memory=5), steps=False).scale["phase"]
    phases = {name: rows["phase"].to_numpy() for name, rows in scale.groupby("algorithm")}
    assert np.array_equal(phases["at1(memory=5)"], tuned)
    assert not np.array_equal(phases["at1"], tuned)


def test_a_study_scores_each_tuning_under_its_text():
    scenario = Scenario.load("trial-like-clocks", {"duration": 3000})
    choices = {"algorithms": ["at1(memory=5)"], "detectors": ["cusum", "CUSUM(shift=1)"]}
    metrics = study(scenario, 1, workers=1, **choices).metrics
    names = {name.rpartition(".")[0] for name in metrics["metric"]}
    assert names >= {"at1(memory=5)", "cusum", "cusum(shift=1)"}
