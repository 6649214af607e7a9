"""Damaged files give a record or an InputError: never another exception."""

import gzip
import io
import warnings

import ncompress
import pandas as pd
import pytest
from effort import examples
from hypothesis import given
from hypothesis import strategies as st

from ensemble import ClockRecord, EnsembleWarning, InputError, read

TABLES = [
    "# unit: ns\nphase\n1.5\n2.5\nnan\n3.5\n4.5\n",
    "time,epoch,clock,phase,break\n0,2024-03-01T00:00:00,A,1e-9,false\n0,2024-03-01T00:00:00,B,2e-9,"
    "false\n30,2024-03-01T00:00:30,A,3e-9,true\n60,2024-03-01T00:01:00,A,4e-9,false\n",
    'Title\ndate;time;A (ns);"B (ns)"\n13.03.2024;12:00:00;1,5;2\n13.03.2024;12:00:10;2,5;\n',
    "# MJD freq\n60000.00000 1e-12\n60000.01042 2e-12\n60000.02083 3e-12\n60000.04167 1e-12\n",
    "Type: Freq\nPoints: 3\nTau: 1\n# Header End\n10000000.1\n0\n10000000.3\n",
    "when\tphase\n3/13/2024 1:00 PM\t1\n3/13/2024 2:00 PM\t2\n3/13/2024 3:00 PM\t3\n",
]
PIECES = [
    b"",
    b"1e308",
    b"1e29",
    b"1e-320",
    b"9" * 30,
    b"nan",
    b"inf",
    b"\r",
    b"\xff",
    "²".encode(),
]
PIECES += [bytes([code]) for code in b'\n\t ,;"#-+.:/0159eEPT*\0']
EDITS = st.lists(
    st.tuples(
        st.integers(0, 4000), st.sampled_from([0, 0, 1, 1, 3, 20, 4000]), st.sampled_from(PIECES)
    ),
    min_size=1,
    max_size=4,
)
OPTIONS = st.sampled_from(
    [
        {},
        {},
        {"tau0": 1},
        {"tau0": 30, "data": "frequency"},
        {"nominal": 1e7},
        {"stamps": "mjd"},
        {"column": "2"},
        {"resample": 20, "tau0": 10},
    ]
)


@pytest.fixture(scope="module")
def seeds(rinex, sp3, examples):
    clock = rinex(*[(name, 30 * k, 1e-4) for k in range(4) for name in ("G01", "ROOF")]).encode()
    parquet = io.BytesIO()
    pd.DataFrame({"time": [0.0, 1], "clock": "A", "phase": 1e-9}).to_parquet(parquet)
    return {
        "rinex": [clock],
        "sp3": [sp3(*[[("G01", 1, ""), ("E02", 2, "EP")]] * 3).encode()],
        "packed": [gzip.compress(clock, mtime=0), ncompress.compress(clock), parquet.getvalue()],
        "fixed": [text.encode() for text in examples.values()],
        "table": [text.encode() for text in TABLES],
    }


@pytest.mark.parametrize("kind", ["rinex", "sp3", "packed", "fixed", "table"])
@examples(120)
@given(which=st.integers(0, 6), edits=EDITS, options=OPTIONS)
@pytest.mark.long
def test_damage_gives_a_record_or_a_message(tmp_path_factory, seeds, kind, which, edits, options):
    content = seeds[kind][which % len(seeds[kind])]
    for place, lost, piece in edits:
        place %= len(content) + 1
        content = content[:place] + piece + content[place + lost :]
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EnsembleWarning)
        try:
            assert isinstance(read(path, **(options if kind == "table" else {})), ClockRecord)
        except InputError as error:
            assert "fuzzed" in str(error)
