"""Every example of the README and the docs runs.

The `sh` and `python` blocks of a page run in order, in one empty folder. A block that begins with
`# file: NAME` is saved under that name. `console` blocks install things, so .ci/run runs those.
"""

import re
import runpy
import shlex
import shutil
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NAMED = re.compile(r"# file: (\S+)\n")


def title(page):
    return page.relative_to(ROOT).as_posix()


def has_examples(page):
    return any(
        language in {"sh", "python"} for language, _ in BLOCK.findall(page.read_text("utf-8"))
    )


def run_line(line, cli, capsys, monkeypatch):
    program, *words = shlex.split(line, comments=True)
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    capsys.readouterr()
    if program == "ensemble":
        outcome = cli(*words)
        assert outcome.code == 0, f"{line}\n{outcome.err}"
        printed = outcome.out
    else:
        assert program == "python", line
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(words[0], run_name="__main__")
        printed = capsys.readouterr().out
    if target:
        Path(target).write_text(printed, "utf-8")
    return printed


@pytest.mark.filterwarnings("default::ensemble.errors.EnsembleWarning")
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=title)
def test_examples_run(page, cli, capsys, monkeypatch, request, tmp_path):
    text = page.read_text("utf-8")
    for needed in re.findall(r"<!-- needs: (\S+) -->", text):
        shutil.copy(request.getfixturevalue("data") / needed, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    session, printed = types.ModuleType("__main__"), ""
    for language, code in BLOCK.findall(text):
        if named := NAMED.match(code):
            Path(named[1]).write_text(code[named.end() :], "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), vars(session))
            printed = capsys.readouterr().out
        elif language == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            commands = [line for line in lines if shlex.split(line, comments=True)]
            printed = "".join(run_line(line, cli, capsys, monkeypatch) for line in commands)
        elif language == "output":  # what the block before it prints, or a part of that
            assert " ".join(code.split()) in " ".join(printed.replace("\\", "/").split())


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page for page in map(title, PAGES[1:]) if f"({page}" not in readme] == []
