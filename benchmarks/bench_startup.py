"""How long the command takes to start."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from measure import Row, best_time

# The libraries that `ensemble run` loads, not all that the package depends on.
DEPENDENCIES = "numpy, pandas, pyarrow.parquet, numba, simpy, pydantic, typer, filelock, psutil"


def _python(*arguments: str) -> str:
    command = [sys.executable, *arguments]
    # An installed package has its bytecode; a checkout must be allowed to write it.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.run(command, check=True, capture_output=True, text=True, env=env).stderr


def rows() -> Iterator[Row]:
    numpy = best_time(lambda: _python("-c", "import numpy"), 7)
    usage = best_time(lambda: _python("-m", "ensemble", "--help"), 7)
    yield Row("`ensemble --help`: time over importing NumPy", usage / numpy)
    imports = best_time(lambda: _python("-c", f"import {DEPENDENCIES}"), 7)
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "ensemble", "run", "galileo", "-o", folder, "--overwrite"
        second = best_time(lambda: _python(*command), 7)
        compiles = _python(*command).count("Compiling")
    yield Row("A second `ensemble run galileo`: time over its imports", second / imports)
    yield Row("Compilations in that run", compiles, "")
