"""What a rare-event study adds to the rows of its runs."""

import numpy as np

from ensemble.arrays import Bools, Floats
from ensemble.studies.planning.plan import Variant
from ensemble.studies.rare.episodes import PLAIN
from ensemble.studies.rare.likelihood import weights
from ensemble.studies.running.reduction import Reducer


def weigh(
    variant: Variant, runs: range, reducer: Reducer
) -> tuple[dict[str, Floats], Bools | slice]:
    """The further columns as values[run, clock], and the runs that a tally may count."""
    if variant.tilt is None or reducer.contacts is None:
        return {}, slice(None)
    shares = reducer.contacts.shares()[:, :-1]
    if variant.pilot:
        return {"at_contacts": shares}, slice(None)
    planted = [variant.planter.plant(variant.seed(run)) for run in runs]
    episodes = np.array([each.episode for each in planted])
    by_run = {"weight": weights(variant.planter, planted), "episode": episodes}
    columns = {name: each[:, np.newaxis] * np.ones(shares.shape) for name, each in by_run.items()}
    return columns | {"at_contacts": shares}, episodes == PLAIN
