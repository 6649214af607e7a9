"""Rare-event studies against the exact law, and the coverage of their intervals.

    python benchmarks/rare_events.py reference 20000
    python benchmarks/rare_events.py ground 20000
    python benchmarks/rare_events.py ground 2000 100

The arguments are a case, the runs of a study, and the number of seeds.
"""

import sys
import time
import warnings

import ensemble

CLOCKS = [{"name": "E", "sigma": [5e-12, 1e-22, 1e-22]}]
JUMPS = {"kind": "frequency_jump", "mean_interval": "30 d"}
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
}


def main(case: str, runs: int, seeds: int = 1) -> None:
    limit, tables = CASES[case]
    scenario, covered = ensemble.Scenario(step=600, clocks=CLOCKS, **tables), 0
    warnings.simplefilter("ignore")  # the doubts are printed
    for seed in range(1, seeds + 1):
        began = time.process_time()
        study = ensemble.study(scenario, runs, exceed=limit, rare=True, seed=seed, workers=1)
        row = study.summary.iloc[0]
        covered += row.p_exceed_low <= row.p_exceed_exact <= row.p_exceed_high
        print(
            f"{row.p_exceed:.4g} [{row.p_exceed_low:.3g}, {row.p_exceed_high:.3g}] against "
            f"{row.p_exceed_exact:.4g}, {row.p_exceed_effective_runs:.0f} effective runs, "
            f"{time.process_time() - began:.1f} s; {covered} of {seed} cover. {row.doubts}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
