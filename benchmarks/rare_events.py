"""Rare-event studies against the exact law, and the coverage of their intervals.

    python benchmarks/rare_events.py reference 20000
    python benchmarks/rare_events.py ground 20000
    python benchmarks/rare_events.py ground 2000 40 101

The arguments are a case, the runs of a study, the number of seeds, and the first of them.
"""

import sys
import time
import warnings

import ensemble

CLOCKS = [{"name": "E", "sigma": [5e-12, 1e-22, 1e-22]}]
JUMPS = {"kind": "frequency_jump", "mean_interval": "30 d"}
SELDOM = JUMPS | {"mean_interval": "300 d", "size": {"mean": 0, "std": 1e-12}}
FIT = {"window": 6000, "measure_every": 600, "noise": 1e-10, "latency": 600}
CASES = {
    "reference": ("10 ns", {"duration": 6000, "anomalies": [JUMPS | {"size": 1e-12}]}),
    "ground": (
        "14 ns",
        {
            "duration": 60000,
            "anomalies": [JUMPS | {"size": {"mean": 0, "std": 3e-13}}],
            "sync": {"every": 6000, "missed": 0.02, "prediction": FIT},
        },
    ),
    "stagger": (
        "60 ns",
        {
            "duration": 60000,
            "clocks": [CLOCKS[0] | {"count": 2}],
            "anomalies": [SELDOM],
            "sync": {"every": 6000, "missed": 0.02, "stagger": True},
        },
    ),
    "outage": (
        "60 ns",
        {
            "duration": 120000,
            "anomalies": [SELDOM, {"kind": "outage", "at": 107000, "duration": 20000}],
            "sync": {"every": 6000},
        },
    ),
}


def main(case: str, runs: int, seeds: int = 1, first: int = 1) -> None:
    limit, tables = CASES[case]
    scenario = ensemble.Scenario(**{"step": 600, "clocks": CLOCKS} | tables)
    covered = dict.fromkeys(["p_exceed", "p_contact"] if scenario.sync else ["p_exceed"], 0)
    warnings.simplefilter("ignore")  # the doubts are printed
    for count, seed in enumerate(range(first, first + seeds), 1):
        began = time.process_time()
        study = ensemble.study(scenario, runs, exceed=limit, rare=True, seed=seed, workers=1)
        row = study.summary.iloc[0]
        print(f"Seed {seed}: {time.process_time() - began:.1f} s. {row.doubts}")
        for risk in covered:
            low, high, exact = (row[f"{risk}_{end}"] for end in ("low", "high", "exact"))
            covered[risk] += low <= exact <= high
            print(
                f"  {risk} {row[risk]:.4g} [{low:.3g}, {high:.3g}] against {exact:.4g}, "
                f"{row[f'{risk}_effective_runs']:.0f} effective runs; "
                f"{covered[risk]} of {count} cover",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
