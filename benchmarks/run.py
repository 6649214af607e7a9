"""Print a table for each area: `python benchmarks/run.py [AREA ...]`, on an idle machine."""

import importlib
import sys
from pathlib import Path


def main() -> None:
    known = sorted(path.stem[6:] for path in Path(__file__).parent.glob("bench_*.py"))
    areas = sys.argv[1:] or known
    if not set(areas) <= set(known):
        sys.exit(f"Choose areas from: {', '.join(known)}.")
    sys.stdout.reconfigure(encoding="utf-8")
    for area in areas:
        print(f"\n{area}\n\n| Measure | Result |\n|---|---|")
        for row in importlib.import_module(f"bench_{area}").rows():
            print(row, flush=True)


if __name__ == "__main__":
    main()
