"""Saving, resuming, and never mixing."""

import gc
import json
import shutil

import duckdb
import pandas as pd
import pytest

from ensemble import EnsembleWarning, InputError, load_study, simulate, study
from ensemble.studies.storing import store

SWEEP = {"sync.every": [1000, 3000]}


def stop_at(share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    return progress


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def go(trio, tmp_path, batch_rows):
    batch_rows(30)

    def run(scenario=trio, runs=30, **options):
        return study(scenario, runs, **{"sweep": SWEEP, "exceed": 1e-9, "out": tmp_path} | options)

    return run


@pytest.fixture(scope="module")
def expected(trio):
    return study(trio, 30, sweep=SWEEP, exceed=1e-9)


def test_other_tools_read_the_folder(go, tmp_path, expected, assert_same):
    assert go().folder == tmp_path
    assert_same(load_study(tmp_path), expected)
    runs = pd.read_parquet(tmp_path / "runs")
    assert list(runs)[:5] == ["variant", "run", "clock", "final_phase", "max_abs_phase"]
    assert runs.equals(expected.runs)
    query = f"select max(max_abs_phase) from '{tmp_path}/runs/*.parquet'"
    assert duckdb.sql(query).fetchall()[0][0] == expected.summary["max_abs_phase"].max()
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert (manifest["format_version"], manifest["complete"], manifest["seed"]) == (1, True, 7)


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_same_call_resumes(go, tmp_path, expected, assert_same, overwrite):
    with pytest.raises(KeyboardInterrupt):
        go(progress=stop_at(0.3), overwrite=overwrite)
    with pytest.warns(EnsembleWarning, match="incomplete: it holds 20 of 60 runs"):
        part = load_study(tmp_path)
    assert not part.complete
    assert part.summary["runs"].tolist() == [20, 0]
    assert part.runs.equals(expected.runs[:60])
    shares = []
    assert_same(go(progress=shares.append, overwrite=overwrite), expected)
    assert shares == [3 / 6, 4 / 6, 5 / 6, 1]


def test_a_part_that_no_tally_lists_is_not_counted(
    go, expected, assert_same, batch_rows, monkeypatch
):
    with pytest.raises(KeyboardInterrupt):
        go(progress=stop_at(0.1))
    with monkeypatch.context() as patch:
        patch.setattr(store.np, "savez", lambda *_, **__: stop_at(0)(0))
        with pytest.raises(KeyboardInterrupt):
            go()
    batch_rows(21)
    assert_same(go(), expected)


def test_a_scenario_without_a_seed_resumes_with_the_one_it_drew(go, trio, assert_same):
    seedless = trio.with_changes({"seed": None})
    with pytest.raises(KeyboardInterrupt):
        go(seedless, progress=stop_at(0.3))
    resumed = go(seedless)
    assert_same(resumed, go(seed=resumed.scenario.seed, out=None))
    assert go(seedless, overwrite=True).scenario.seed != resumed.scenario.seed


def test_more_runs_extend_a_study_and_another_level_reruns_none(go, expected, assert_same):
    go(runs=13, level=0.5)
    assert_same(go(), expected)
    shares = []
    wider = go(level=0.999, progress=shares.append)
    assert shares == [1]
    assert (wider.summary["p_ever_high"] > expected.summary["p_ever_high"]).all()


def test_another_study_is_never_mixed_in(go, trio, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        go(progress=stop_at(0.3))
    before = contents(tmp_path)
    others = {
        "another seed": {"seed": 8},
        "another scenario": {"scenario": trio.with_changes({"anomalies.1.at": 3051})},
        "or sweep": {"sweep": {"sync.every": [3000, 1000]}},
        "another limit": {"exceed": 2e-9},
        "another choice of clocks": {"clocks": "E01"},
        "another metric": {"metric": len},
        "not cut short": {"runs": 29},
    }
    for message, options in others.items():
        with pytest.raises(InputError, match=f"{message}.*--overwrite"):
            go(**options)
    assert contents(tmp_path) == before


def test_overwriting_keeps_the_old_study_until_the_new_is_whole(
    go, tmp_path, expected, assert_same
):
    old = go()
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        go(seed=8, overwrite=True, progress=stop_at(0.3))
    assert_same(load_study(tmp_path / ".previous"), expected)
    with pytest.raises(InputError, match="has changed since it was opened"):
        old.select()
    assert_same(go(seed=8), go(seed=8, out=None))
    assert not (tmp_path / ".previous").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_the_tally_of_another_study_does_not_count(go, tmp_path, expected, assert_same):
    go(seed=8, out=tmp_path / "other")
    go(out=tmp_path / "ours")
    for name in "tallies", "runs", "run_metrics":
        shutil.rmtree(tmp_path / "ours" / name)
        shutil.copytree(tmp_path / "other" / name, tmp_path / "ours" / name)
    assert_same(go(out=tmp_path / "ours"), expected)


@pytest.mark.parametrize("pattern", ["runs/part-0001-*", "run_metrics/*", "tallies/*"])
@pytest.mark.parametrize("harm", ["cut", "empty"])
def test_damage_is_repaired(go, tmp_path, expected, assert_same, pattern, harm):
    go()
    path = min(tmp_path.glob(pattern))
    path.write_bytes(path.read_bytes()[: 200 * (harm == "cut")])
    with pytest.warns(EnsembleWarning, match="is damaged.*Running variant"):
        assert_same(go(), expected)


def test_a_missing_part_is_noticed(go, tmp_path):
    go()
    min(tmp_path.glob("runs/*")).unlink()
    with pytest.raises(InputError, match="holds 20 of the 30 runs of variant 0"):
        load_study(tmp_path).select()


def test_folders_that_are_not_for_this_study_are_refused(go, trio, tmp_path):
    simulate(trio, tmp_path / "run")
    with pytest.raises(InputError, match=r"scenario\.toml would be replaced"):
        go(out=tmp_path / "run", overwrite=True)
    with pytest.raises(InputError, match=r"has no study\.json"):
        load_study(tmp_path / "run")
    with pytest.raises(InputError, match="Another command is writing"):
        go(progress=lambda _: go())
    for text, message in ('{"format_version": 3}', "version 3"), ('{"format_version": 1}', "runs"):
        (tmp_path / "study.json").write_text(text)
        for action in go, lambda: load_study(tmp_path):
            with pytest.raises(InputError, match=message):
                action()


def test_a_study_with_no_folder_leaves_nothing_behind(trio, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        study(trio, 2, progress=stop_at(0))
    result = study(trio, 2)
    gc.collect()
    assert (result.folder, len(result.runs)) == (None, 6)
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())
