"""Many integration steps at once are judged exactly as they are one by one."""

import math

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.emulator.microgrid import Microgrid, TrueStates
from hil.scenario.scenario import Expectations, TimedLimit
from hil.telemetry.summary import Commands
from hil.verdict.evidence import Evidence
from hil.verdict.summarise import Ending, summarise
from plant.dynamics import Simulator
from tests.support import ROOT

PATHS = [
    *(BENCHES / f"{name}.toml" for name in ("campus", "site")),
    ROOT / "benchmarks/data/data-sheet/sheet-01.toml",
]
SAG = TimedLimit("voltage_pu", "below", 0.985, 0.2)


class Events(list):
    event = list.append


def single_rows(states):
    for row, time_s in enumerate(states.times_s):
        terminals, powers = states.terminals[row : row + 1], states.powers[row : row + 1]
        yield TrueStates([time_s], terminals, powers, states.connected, states.unsettled)


def judged(bench, parts):
    events = Events()
    evidence = Evidence(bench, [events], 7.03, dict.fromkeys(bench.devices, "simulated"), [SAG])
    for states in parts:
        evidence.observe(states)
    evidence.close()
    ending = Ending("off", 10, Commands(total=0, modified=0, refused=0))
    settled = [(x.settled_voltage.low, x.settled_frequency.high) for x in evidence.traces.values()]
    return summarise(bench, Expectations(timed=(SAG,)), evidence, ending), sorted(map(repr, events)), settled


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
@pytest.mark.parametrize(("size", "breaks"), [(0.02, False), (1.5, True)])
def test_the_verdict_and_the_events_do_not_depend_on_how_the_steps_are_grouped(path, size, breaks):
    bench, parts, chance = load_bench(path), [], np.random.default_rng(3)
    microgrid, units = Microgrid(bench.problem.grid, parts.append), bench.problem.grid.inverters
    for tick in range(1, 101):
        for index, unit in enumerate(units if tick % 10 == 0 else ()):
            p, q = chance.normal(0, size * unit.rating, 2) * (tick % 20 == 0)
            microgrid.set_point(index, unit.p_set + p, unit.q_set + q)
        microgrid.advance(tick / 10)
    together = judged(bench, parts)
    assert repr(together) == repr(judged(bench, [row for states in parts for row in single_rows(states)]))
    assert bool(together[0]["events"]["violation"]) == breaks
    assert max(len(states.times_s) for states in parts) > 8


def test_a_row_without_a_number_among_many_is_noticed():
    bench, parts = load_bench(PATHS[0]), []
    Microgrid(bench.problem.grid, parts.append).advance(0.1)
    parts[-1].terminals[5, 1, 2] = math.nan
    assert judged(bench, parts)[0]["collapse"] == "the emulated plant diverged"


def test_the_rows_are_what_an_observer_of_each_step_sees():
    grid, seen = load_bench(PATHS[0]).problem.grid, []
    one, other = Simulator(grid), Simulator(grid)
    one.p_set[0] = other.p_set[0] = 0.7
    one.advance(0.1, lambda plant: seen.append((plant.time, plant.terminal, plant.power)))
    for rows, expected in zip(other.advance_in_rows(0.1), zip(*seen, strict=True), strict=True):
        assert np.array_equal(rows, expected)
    assert seen[0][0] == 0
