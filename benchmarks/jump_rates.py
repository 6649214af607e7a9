"""Print the tables of measured jumps in docs/methods/jumps.md.

    python benchmarks/jump_rates.py DATA

DATA is the folder of real files that docs/methods/validation.md describes.
"""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import ensemble
from ensemble.analysis.fitting.pooling import Pool
from ensemble.analysis.fitting.twin import Twin

PRODUCTS = {
    "IGS ultra-rapid, 2018-07-01 to 10, 900 s": "sp3/ten-days/*.sp3",
    "ESA, 2009-09-22 and 23, 300 s": "rinex_clk/esa1550[23].clk",
    "CODE, 2023-02-19, 300 s": "sp3/COD0MGXFIN_2023050*",
    "GRG, 2020-06-25, 30 s": "rinex_clk/GRG0MGXFIN_2020177*",
}
SYSTEMS = {"G": "GPS", "E": "Galileo", "R": "GLONASS", "C": "BeiDou", "J": "QZSS"}
UNITS = {"phase_jump": 1e-9, "frequency_jump": 1e-12}


def groups(twin: Twin, kind: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each system's clocks. GPS has quiet clocks and noisy ones, which stand apart."""
    for letter, system in SYSTEMS.items():
        rows = twin.table[twin.table["clock"].str.startswith(letter)]
        quiet = rows["phase_threshold"] < 3 * rows["phase_threshold"].min()
        parts = [rows[quiet], rows[~quiet]] if (system, kind) == ("GPS", "phase_jump") else [rows]
        yield from ((f"{len(part)} {system}", part) for part in parts if len(part))


def cells(twin: Twin, rows: pd.DataFrame, kind: str) -> list[str]:
    """The figures of some clocks."""
    events = twin.events[twin.events["clock"].isin(rows["clock"]) & (twin.events["kind"] == kind)]
    least = rows[kind.replace("jump", "threshold")]
    pool = Pool(kind, (), events["size"].to_numpy(), rows["watched"].sum(), least.max(), 0.0)
    rate, low, high = (float(f"{86400 * r:.2g}") for r in (pool.rate, *pool.rate_interval))

    def show(*sizes: float) -> str:
        return " to ".join(f"{size / UNITS[kind]:.{2 if size < 1e-7 else 3}g}" for size in sizes)

    interval = "" if math.isnan(pool.rms_interval[0]) else f" ({show(*pool.rms_interval)})"
    return [
        f"{pool.watched / 86400:.0f}",
        show(least.min(), least.max()),
        str(len(events)),
        f"{rate:g} ({low:g} to {high:g})" if rate else f"under {high:g}",
        show(pool.rms) + interval if rate else "",
        show(events["size"].abs().max()) if rate else "",
    ]


def main(data: Path) -> None:
    """The phase jumps, and then the frequency jumps."""
    twins = {
        product: ensemble.fit(sorted(data.glob(files)), clocks="[GERCJ][0-9][0-9]", faults=True)
        for product, files in PRODUCTS.items()
    }
    for kind, unit in UNITS.items():
        print(f"\n{kind}, in units of {unit:g}")
        for product, twin in twins.items():
            for number, (clocks, rows) in enumerate(groups(twin, kind)):
                line = ["" if number else product, clocks, *cells(twin, rows, kind)]
                print(f"| {' | '.join(line)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
