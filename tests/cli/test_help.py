import re

import pytest
import typer

from ensemble.cli.app import build

COMMANDS = typer.main.get_command(build()).commands


def sections(text):
    """What each entry names, by heading."""
    parts = re.split(r"^(\S.*):\n", text, flags=re.MULTILINE)[1:]
    entries = (re.findall(r"^  (\S.*?)(?:  |$)", part, re.MULTILINE) for part in parts[1::2])
    return dict(zip(parts[::2], entries, strict=True))


def test_each_command_is_listed_once_under_its_job(cli):
    jobs = sections(cli("--help").out)
    del jobs["Options"]
    assert sorted(name for names in jobs.values() for name in names) == sorted(COMMANDS)
    assert "Other commands" not in jobs
    assert jobs["Simulate and predict"] == ["run", "predict", "study", "replay"]


@pytest.mark.parametrize("name", COMMANDS)
def test_grouping_loses_no_flag(cli, name):
    entries = " ".join(map(" ".join, sections(cli(name, "--help").out).values()))
    flags = [flag for each in COMMANDS[name].params for flag in each.opts if flag[:2] == "--"]
    assert [re.findall(r"--[\w-]+", entries).count(flag) for flag in flags] == [1] * len(flags)


def test_only_long_lists_of_flags_are_grouped(cli):
    assert list(sections(cli("run", "--help").out)) == ["Arguments", "Options"]
    topics = sections(cli("timescale", "--help").out)
    assert "--append" in topics["Keeping a scale"]
    assert any(entry.startswith("--tau0") for entry in topics["Reading INPUT"])
