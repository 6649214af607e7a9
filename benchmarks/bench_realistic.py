"""Clocks with flicker and periodic terms, a predicting ground, and scripts, over the noise draw."""

from collections.abc import Callable, Iterator

from baselines import noise_draw
from measure import Row, best_time

import ensemble
from ensemble.timescales import LiveScale

MIXED = ensemble.Scenario.load("galileo-mixed", {"duration": "30 d"})
GALILEO = ensemble.Scenario.load("galileo", {"duration": "10 d"})


def _read_each_step(sim: ensemble.Simulation) -> None:
    def reader():
        group, largest = sim.group(), 0.0
        while True:
            yield sim.env.timeout(sim.scenario.step)
            largest = max(largest, group.phase[0])

    sim.env.process(reader())


def _row(what: str, scenario: ensemble.Scenario, script: Callable) -> Row:
    def work() -> object:
        sim = ensemble.Simulation(scenario)
        script(sim)
        run = sim.run()
        return run.states, run.events

    rate = scenario.samples * len(scenario.names) / best_time(work, 5)
    draw = 3e6 / best_time(lambda: noise_draw(3_000_000), 5)
    return Row(f"{what}: speed over the noise draw", rate / draw)


def rows() -> Iterator[Row]:
    yield _row("`galileo-mixed` for 30 days", MIXED, lambda _: None)
    yield _row("The same with no `[sync]`", MIXED.with_changes({"sync": None}), lambda _: None)
    yield _row("`galileo` for 10 days, read as a group at each step", GALILEO, _read_each_step)
    yield _row("The same with a `LiveScale` of `kalman` instead", GALILEO, LiveScale)
