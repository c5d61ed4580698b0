"""The droop watch, on readings of the simulated plant that are as wrong as the tolerances allow."""

import random
from dataclasses import replace

import pytest

from filter import Measurement
from hil.agent.droop import DroopWatch
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.emulator.microgrid import Microgrid
from hil.scenario.scenario import LoadStep
from tests.benches import bench_values, write_bench

pytestmark = pytest.mark.quick


def pair(folder, period_s, delay_s, **keys):
    edits = {f"inverter.{index}.{key}": value for index in (0, 1) for key, value in keys.items()}
    edits |= {"link.period_s": period_s, "link.delay_s": delay_s}
    return load_bench(write_bench(folder, edits, bench_values("pair")))


def worst_excess(bench, moves, delay_share=1.0, seed=0, **true):
    """Over two windows, at the first inverter. `true` is where that one differs from the bench."""
    grid, link, tolerance = bench.problem.grid, bench.problem.link, bench.problem.tolerance
    plant = Microgrid(grid.with_inverter(replace(grid.inverters[0], **true)))
    watch, draw, worst = DroopWatch(AgentSetup(bench, "left", None, True)), random.Random(seed), 0.0
    errors = [
        draw.choice((-1, 1)) * size for size in (tolerance.voltage, tolerance.omega, *[tolerance.power] * 2)
    ]
    written = [(0.4, 0.1)] * 2
    for tick in range(round(2 * max(1, 10 * (link.period + link.delay)) / link.period) + 3):
        now = tick * link.period
        plant.advance(now)
        watch.add(
            now, Measurement(*map(sum, zip(plant.terminal(0), errors, strict=False)), None), *written[0]
        )
        worst, written = max(worst, watch.excess), moves(tick, draw)
        for index, (p, q) in enumerate(written):
            plant.schedule(now + delay_share * link.delay, lambda i=index, p=p, q=q: plant.set_point(i, p, q))
        if moves is anything and draw.random() < 0.3:
            load = replace(grid.loads[0], power=complex(draw.uniform(0, 1.4), draw.uniform(0, 0.4)))
            at_s = now + draw.random() * link.period
            plant.schedule(at_s, lambda at_s=at_s, load=load: plant.apply(LoadStep(at_s, load)))
    return worst


def held(tick, draw):
    return [(0.9, 0.7), (-0.1, -0.5)]


def ramped(tick, draw):
    return [(0.4 + min(0.02 * tick, 0.5), 0.1 + min(0.02 * tick, 0.7)), (0.4, 0.1)]


def late_step(tick, draw):
    """It lands just before the end of a window of ten periods."""
    return [(0.4, 0.1) if tick < 9 else (-0.4, -0.7)] * 2


def anything(tick, draw):
    return [(draw.uniform(-0.5, 0.8), draw.uniform(-0.5, 0.5)) for _ in range(2)]


@pytest.mark.parametrize("moves", [held, ramped, late_step, anything])
@pytest.mark.parametrize(
    ("period_s", "delay_s", "keys"),
    [
        (0.2, 0.2, {"tau_s": 0.03}),
        (0.2, 0.2, {"tau_s": 0.03, "set_point": "filtered"}),
        (0.1, 0.0, {"tau_s": 1.0}),
        (0.1, 0.1, {"internal_x_pu": 0.25}),
    ],
)
def test_a_healthy_inverter_raises_no_alarm(tmp_path, moves, period_s, delay_s, keys):
    bench = pair(tmp_path, period_s, delay_s, **keys)
    unit = bench.problem.grid.inverters[0]
    true = {"droop_p": 1.02 * unit.droop_p, "droop_q": 0.98 * unit.droop_q, "tau": 1.05 * unit.tau}
    assert 0 < worst_excess(bench, moves, 0.9, **true) <= 1


@pytest.mark.parametrize("true", [{"droop_p": 9.0}, {"droop_q": 0.08}, {"internal_x": 0.0}])
def test_a_direct_inverter_that_is_unlike_the_bench_is_noticed(tmp_path, true):
    def raised(tick, draw):
        return [(0.9, 0.7), (0.9, 0.7)]

    assert worst_excess(pair(tmp_path, 0.1, 0.1, internal_x_pu=0.15), raised, **true) > 1
