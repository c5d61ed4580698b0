import math
from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, SCENARIOS
from hil.coordinator.losses import AgentReport, LossMinimiser
from hil.coordinator.losses_model import rest_model
from hil.errors import BenchFailure
from hil.runs.preflight import Options
from hil.runs.run import run
from hil.scenario.read_scenario import load_scenario
from plant.grid import Grid, Line, Shunt
from plant.powerflow import equilibrium, losses
from tests.plant.grids import mixed
from tests.problems import four_inverter, gridkit, inverter, problem


def cigre():
    return load_bench(BENCHES / "cigre-lv.toml").problem


def reports_at_rest(grid, silent=()):
    point = equilibrium(grid)
    return {
        unit.name: AgentReport(v, point.omega, p, q, unit.p_set, unit.q_set, *unit.p_range, *unit.q_range)
        for unit, v, p, q in zip(grid.inverters, point.v, point.p, point.q, strict=True)
        if unit.connected and unit.name not in silent
    }


def dispatched(grid, set_points):
    for name, (p, q) in set_points.items():
        grid = grid.with_inverter(replace(grid.inverters[grid.index(name)], p_set=p, q_set=q))
    return grid


def settled(bench, plant=None, silent=()):
    """The plant after many proposals, each made once it has come to rest."""
    minimiser, plant = LossMinimiser(bench), plant or bench.grid
    for _ in range(14):
        plant = dispatched(plant, minimiser.propose(reports_at_rest(plant, silent)))
    return plant


def lost(grid):
    return losses(grid, equilibrium(grid).voltages)


def test_the_model_has_the_plants_losses_and_their_slope():
    grid = cigre().grid
    grid = replace(grid.with_line(5, replace(grid.lines[5], charging=0.01 + 0.1j)), shunts=(Shunt(7, 0.02),))
    value, slope = rest_model(grid).dissipation
    change = np.random.default_rng(0).uniform(-1e-4, 1e-4, (2, 6))
    moved = {
        unit.name: (unit.p_set + p * unit.rating, unit.q_set + q * unit.rating)
        for unit, p, q in zip(grid.inverters, *change, strict=True)
    }
    assert value @ value == pytest.approx(lost(grid), rel=1e-8)
    assert 2 * value @ slope @ change.ravel() == pytest.approx(
        lost(dispatched(grid, moved)) - lost(grid), 1e-2
    )


def test_the_model_is_of_the_terminals_in_front_of_an_internal_reactance():
    grid = mixed()
    model, change = rest_model(grid), np.random.default_rng(0).uniform(-1e-4, 1e-4, (2, 3))
    moved = {
        unit.name: (unit.p_set + p * unit.rating, unit.q_set + q * unit.rating)
        for unit, p, q in zip(grid.inverters, *change, strict=True)
    }
    point = equilibrium(dispatched(grid, moved))
    for name in ("omega", "angle", "v", "p", "q"):
        value, slope = getattr(model, name)
        assert value + slope @ change.ravel() == pytest.approx(getattr(point, name), abs=2e-8)
    assert model.dissipation.value @ model.dissipation.value == pytest.approx(lost(grid), rel=1e-8)


def test_it_keeps_clear_of_an_inverters_own_limiter():
    bench = four_inverter()
    start, free = equilibrium(bench.grid).p, equilibrium(settled(bench)).p
    index = int((free - start).argmax())
    limit = (start[index] + free[index]) / 2
    grid = bench.grid.with_inverter(replace(bench.grid.inverters[index], p_limit=limit))
    assert start[index] < equilibrium(settled(replace(bench, grid=grid))).p[index] < limit


def test_it_reaches_the_optimum_that_a_general_solver_finds():
    bench = four_inverter()

    def grid_at(x):
        return dispatched(bench.grid, {f"inv{i}": (x[i], x[4 + i]) for i in range(4)})

    highest = equilibrium(bench.grid).v * 0.6 + 0.4 * 1.1
    best = minimize(
        lambda x: 100 * lost(grid_at(x)),
        [0.45] * 4 + [0.2] * 4,
        method="SLSQP",
        bounds=[(-0.8, 0.8)] * 8,
        constraints=[
            {"type": "eq", "fun": lambda x: equilibrium(grid_at(x)).omega},
            {"type": "ineq", "fun": lambda x: highest - equilibrium(grid_at(x)).v},
        ],
    )
    assert best.success
    assert lost(settled(bench)) == pytest.approx(best.fun / 100, rel=5e-3)


@pytest.mark.parametrize("make", [cigre, four_inverter, gridkit])
def test_it_lowers_losses_with_margin_and_without_starving_the_loads(make):
    bench = make()
    plant = settled(bench)
    before, after = equilibrium(bench.grid), equilibrium(plant)
    assert lost(plant) < 0.95 * lost(bench.grid)
    assert after.p.sum() - lost(plant) > 0.995 * (before.p.sum() - lost(bench.grid))
    assert abs(after.omega) < 0.01
    assert bench.limits.voltage[0] + 0.03 < after.v.min() and after.v.max() < bench.limits.voltage[1] - 0.05
    assert max(np.hypot(after.p, after.q) / after.v / [unit.rating for unit in plant.inverters]) < 1.15


def heavier(grid):
    return replace(grid, loads=tuple(replace(load, power=1.2 * load.power) for load in grid.loads))


def without_r9(grid):
    return grid.with_inverter(replace(grid.inverters[1], connected=False))


@pytest.mark.parametrize(("change", "silent"), [(heavier, ()), (without_r9, ()), (lambda x: x, ("r9",))])
def test_it_does_nearly_as_well_on_a_plant_that_differs_from_the_bench(change, silent):
    bench = cigre()
    plant = settled(bench, change(bench.grid), silent)
    informed = settled(replace(bench, grid=change(bench.grid)), silent=silent)
    assert lost(plant) < min(0.95 * lost(change(bench.grid)), 1.03 * lost(informed))
    assert abs(equilibrium(plant).omega) < 0.02


@settings(max_examples=25)
@given(st.lists(st.floats(-1, 1), min_size=24, max_size=24))
def test_proposals_stay_inside_whatever_bounds_are_reported(numbers):
    reports = {
        f"inv{i}": AgentReport(1.0, 0.0, 0.45, 0.2, *row[:2], *sorted(row[2:4]), *sorted(row[4:]))
        for i, row in enumerate(np.reshape(numbers, (4, 6)))
    }
    proposal = LossMinimiser(four_inverter()).propose(reports)
    for name, report in reports.items():
        assert report.p_min <= proposal[name][0] <= report.p_max
        assert report.q_min <= proposal[name][1] <= report.q_max


def test_an_inverter_with_no_measurement_gets_no_set_point():
    bench = four_inverter()
    reports = reports_at_rest(bench.grid)
    reports["inv2"] = reports["inv2"]._replace(p=math.nan)
    assert list(LossMinimiser(bench).propose(reports)) == ["inv0", "inv1", "inv3"]
    assert LossMinimiser(bench).propose({}) == {}


def test_with_no_loads_it_ends_the_circulating_power():
    units = (inverter("a", 0, p=0.3, q=0.2), inverter("b", 1, p=-0.3))
    bench = problem("idle", Grid(units, (Line(0, 1, 0.05 + 0.02j),), ()))
    assert lost(settled(bench)) < 1e-3 * lost(bench.grid)


def test_set_points_under_which_the_model_cannot_rest_are_walked_back():
    units = (inverter("a", 0), inverter("b", 1))
    reports = {name: AgentReport(1, 0, 0, 0, p, 0, -1, 1, -1, 1) for name, p in (("a", 0.7), ("b", -0.7))}
    proposal = LossMinimiser(problem("weak", Grid(units, (Line(0, 1, 3j),), ()))).propose(reports)
    assert 0 < proposal["a"][0] < 0.7 and -0.7 < proposal["b"][0] < 0


def test_a_solver_that_gives_up_fails_the_bench(monkeypatch):
    solve = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda self, **options: solve(self, **options, max_iter=1))
    bench = four_inverter()
    with pytest.raises(BenchFailure, match="loss minimiser's solver"), pytest.warns(UserWarning):
        LossMinimiser(bench).propose(reports_at_rest(bench.grid))


def test_through_the_agents_it_lowers_the_plants_losses_on_cigre_and_breaks_no_limit(tmp_path):
    bench = load_bench(BENCHES / "cigre-lv.toml")
    scenario = load_scenario(SCENARIOS / "cigre-lv-losses.toml", bench)
    summary = run(bench, scenario, Options(out=tmp_path / "run", clock="virtual")).summary
    start, end = summary["losses_pu"]
    assert summary["verdict"] == "pass" and "not seen to arrive" not in summary["sentence"]
    assert start == pytest.approx(lost(bench.problem.grid)) and end < 0.9 * start
    assert summary["commands"]["modified"] == 0 < summary["commands"]["total"]
