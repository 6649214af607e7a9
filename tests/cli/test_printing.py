import itertools
import math
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

from ensemble.cli import printing
from ensemble.cli.options import Format


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_on_a_terminal_only(capsys, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    for name in "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(printing, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    with printing.progress_bar("Simulating") as progress:
        progress(0.25)
        progress(0.5)
    with printing.spinner("Drawing"):
        pass
    out, err = capsys.readouterr()
    assert out == ""
    assert ["Simulating" in err, "50%" in err, "Drawing" in err] == [terminal] * 3


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [
        ([0.0, 900.0, 7200.0, 14400.0], "0 s|900 s|7200 s|14400 s"),
        ([0.0, 9.6e-9, -5e-11, 2e-10, 1e-9], "0 ns|9.6 ns|-0.05 ns|0.2 ns|1 ns"),
        ([30.0, 122880.0, 245760.0, 1966080.0], "30 s|122880 s|245760 s|1966080 s"),
        ([43200.0, 86400.0, 432000.0, 3456000.0], "0.5 d|1 d|5 d|40 d"),
        ([2e-10, 3e-9, 5e-9, 0.019], "0.2 ns|3 ns|5 ns|19000000 ns"),
        ([1.443e-6, 2e-14], "1443 ns|2e-05 ns"),
        ([1.443e-6, 5e-11], "1443 ns|0.05 ns"),
        ([3e-9, 4e-9, 1e-25, math.inf], "3 ns|4 ns|1e-16 ns|inf ns"),
        ([0.0, math.nan], "0 s|-"),
    ],
)
def test_a_column_of_times_has_one_unit(capsys, seconds, shown):
    table = pd.DataFrame({"t": seconds})
    printing.print_table(table, Format.TABLE, ["t"])
    assert [line.strip() for line in capsys.readouterr().out.splitlines()[2:]] == shown.split("|")
    printing.print_table(table.head(1), Format.CSV, ["t"])
    assert capsys.readouterr().out == f"t\n{seconds[0]}\n"
