"""`multiscale` and `smoother`: their cost, and their stability over many seeds.

A figure of stability is the overlapping ADEV, rms over the seeds, over the envelope or the best
clock, at the worst octave up to a tenth of the record. The tests run a small part of this.
"""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import ensemble
from ensemble.analysis.stability.theory import theoretical_deviation
from ensemble.estimation.scales.protocol import advance
from ensemble.timescales import Kalman, Laboratory, Multiscale

SEEDS = 32
NAMES = ["kalman", "multiscale", "smoother"]


def scenario(duration, step, **groups):
    """Clocks by name, each a preset or a table, or a pair of a count and one of those."""
    clocks = []
    for name, group in groups.items():
        count, kind = group if isinstance(group, tuple) else (1, group)
        keys = {"preset": kind} if isinstance(kind, str) else kind
        clocks.append({"name": name, "count": count, **keys})
    return ensemble.Scenario(duration=duration, step=step, seed=1, clocks=clocks)


def stability(clocks, seeds, names=NAMES, **options):
    """`deviation`, `best_clock` and `envelope` by algorithm and tau, rms over the seeds."""
    squares = 0
    for seed in range(1, seeds + 1):
        run = ensemble.simulate(clocks.with_changes({"seed": seed}))
        table = ensemble.timescale(run, names, steps=False, **options).stability
        squares += table.set_index(["algorithm", "tau"]) ** 2
    return (squares / seeds) ** 0.5


def worst(table, against="envelope"):
    """The largest ratio over tau, for each algorithm."""
    return (table["deviation"] / table[against]).groupby("algorithm").max()


def independent_envelope(clocks, taus):
    """1/√Σ(1/AVAR), as if a drift that the clocks share averaged down."""
    deviations = [
        theoretical_deviation(model, "oadev", taus, clocks.step, span=clocks.duration)
        for model in clocks.models.values()
    ]
    return (np.array(deviations) ** -2).sum(axis=0) ** -0.5


def misjudged(clocks, prefix, white=1.0, flicker=1.0):
    """The nominal models, with the white or flicker FM of some clocks wrong by a factor."""
    return {
        name: replace(
            model,
            sigma=(model.sigma[0] * white, *model.sigma[1:]),
            markov_frequency=tuple(replace(t, std=t.std * flicker) for t in model.markov_frequency),
        )
        for name, model in clocks.models.items()
        if name.startswith(prefix)
    }


def cost_rows():
    from measure import Row, best_time

    flicker = {"sigma": [1e-12, 0, 0], "flicker": 1e-13}  # ten terms, and few of them hidden
    for count, kind, step, epochs, what in [
        (30, "galileo-rafs", 30, 3000, "rubidiums with flicker"),
        (30, flicker, 1, 2000, "clocks with flicker over five decades"),
        (100, "active-maser", 30, 150, "masers with flicker"),
    ]:
        clocks = scenario(epochs * step, step, A=(count, kind))
        readings, times = ensemble.simulate(clocks).record().phase.T, []
        for algorithm in Kalman(), Multiscale():
            algorithm.start(Laboratory.from_models(clocks.models, step))
            times.append(best_time(lambda a=algorithm, r=readings: advance(a, r)) / len(readings))
        yield Row(f"`multiscale`, {count} {what}: time over `kalman`", times[1] / times[0])
        yield Row("`multiscale`, one epoch of those", times[1] * 1e3, "ms")


def bundled_rows():
    from measure import Row

    for name in "trial-mixed", "trial-flicker":
        table = stability(ensemble.Scenario.load(name), SEEDS)
        for algorithm in NAMES:
            yield Row(f"`{algorithm}`, `{name}`", worst(table)[algorithm])
        best = worst(table, "best_clock")["multiscale"]
        yield Row(f"`multiscale`, `{name}`, over its best clock", best)
    clocks = ensemble.Scenario.load("laboratory", {"anomalies": []})
    table = stability(clocks, SEEDS)
    table["independent"] = independent_envelope(clocks, table.index.get_level_values("tau").values)
    for against, words in ("envelope", ""), ("independent", ", over 1/√Σ(1/AVAR)"):
        for algorithm in NAMES:
            ratio = worst(table, against)[algorithm]
            yield Row(f"`{algorithm}`, `laboratory` with no anomaly{words}", ratio)


def other_rows():
    from measure import Row

    maser, caesium = {"sigma": [1e-12, 1e-15, 0]}, {"sigma": [8.5e-12, 1e-17, 0]}
    drifting = {"preset": "active-maser", "spread": [0, 0, 1e-20]}
    satellites = {"P": (3, "galileo-phm"), "R": (3, "galileo-rafs"), "C": "gps-caesium"}
    ensembles = {
        "a maser and a caesium": scenario("400 d", "1 h", H="active-maser", C="5071a"),
        "3 masers, 5 caesiums": scenario("2 y", "1 h", H=(3, "active-maser"), C=(5, "5071a")),
        "a maser and a fountain": scenario("400 d", "1 h", H="active-maser", F="fountain"),
        "4 drifting masers": scenario("400 d", "1 h", H=(4, drifting)),
        "an optical clock, 3 CSACs": scenario("1 d", 10, O="optical", C=(3, "csac")),
        "7 GNSS clocks at 30 s": scenario("3 d", 30, **satellites),
        "one clock of each kind in `trial-mixed`": scenario("20 d", 100, H=maser, C=caesium),
    }
    for what, clocks in ensembles.items():
        table = stability(clocks, SEEDS // 2)
        for algorithm in NAMES:
            yield Row(f"`{algorithm}`, {what}", worst(table)[algorithm])
        best = worst(table, "best_clock")["multiscale"]
        yield Row(f"`multiscale`, {what}, over its best clock", best)


def wrong_level_rows():
    from measure import Row

    clocks = ensemble.Scenario.load("trial-flicker")
    for what, models in {
        "masers' floor at half": misjudged(clocks, "H", flicker=0.5),
        "masers' floor at twice": misjudged(clocks, "H", flicker=2),
        "no flicker at all": misjudged(clocks, "", flicker=0),
        "fountain's white FM at half": misjudged(clocks, "F", white=0.5),
        "fountain's white FM at twice": misjudged(clocks, "F", white=2),
        "every level at half": misjudged(clocks, "", 0.5, 0.5),
        "every level at twice": misjudged(clocks, "", 2, 2),
    }.items():
        for algorithm, ratio in worst(stability(clocks, SEEDS // 2, models=models)).items():
            yield Row(f"`{algorithm}`, `trial-flicker`, told {what}", ratio)


def rows():
    with threadpool_limits(1):
        yield from cost_rows()
    yield from bundled_rows()
    yield from other_rows()
    yield from wrong_level_rows()
