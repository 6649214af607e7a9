import gc
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from effort import FACTOR, examples
from hypothesis import settings

from ensemble.cli.app import main

settings.register_profile(
    "own", examples(50, derandomize=FACTOR == 1, deadline=None, database=None)
)
settings.load_profile("own")

ROOT = Path(__file__).parent.parent

# Before NumPy loads. The test workers fill the cores, on which idle BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# At Python's default, searching the libraries' objects for cycles takes a tenth of the time.
gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """Start with tests that need no kernel, or two workers would both compile the engine."""
    items.sort(key=lambda item: item.path.parent.name != "formats")


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of real clock files, which are not part of the project."""
    folder = Path(os.environ.get("ENSEMBLE_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real clock files: set ENSEMBLE_TEST_DATA to their folder")
    return folder.resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
        return Outcome(code, *capsys.readouterr())

    return run
