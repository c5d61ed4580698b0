import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from plant.dynamics import Simulator
from plant.grid import Grid, Line, Load, Source
from plant.network import Network
from plant.powerflow import equilibrium
from plant.stability import modes
from tests.plant.grids import grids, meshed, mixed, tied
from tests.plant.reference import Reference
from tests.problems import four_inverter, gridkit, inverter
from tests.support import shared

pytestmark = pytest.mark.quick


GRIDS = {
    "four-inverter": four_inverter().grid,
    "gridkit": gridkit().grid,
    "meshed": meshed(),
    "mixed": mixed(),
    "tied": tied(),
    "campus": load_bench(BENCHES / "campus.toml").problem.grid,
}


def switched(grid, index, connected):
    return grid.with_inverter(replace(grid.inverters[index], connected=connected))


def tripped(grid, index):
    return grid.with_line(index, replace(grid.lines[index], closed=False))


def largest_error(grid, stages, seconds):
    """Of angle, ω, v, P and Q beside the reference, every 20 ms from 0. A stage is a grid and set-points."""
    plant = Simulator(grid)
    reference, worst = Reference(grid, plant.state, plant.source_state[0]), 0.0
    times = np.arange(round(seconds / 0.02) + 1) * 0.02
    for grid, p_set, q_set in stages:
        plant.set_grid(grid)
        plant.p_set[:], plant.q_set[:] = p_set, q_set
        reference.grid, start = grid, plant.time
        on = [unit.connected for unit in grid.inverters]
        for time, expected in zip(times, reference.follow(p_set, q_set, times), strict=True):
            plant.advance(start + time)
            error = (np.vstack([plant.terminal, plant.power.real, plant.power.imag]) - expected)[:, on]
            error[0] -= error[0, 0]
            worst = max(worst, np.abs(error).max())
    return worst


def test_gridkit_is_within_one_percent_of_the_published_full_order_result():
    plant = Simulator(gridkit().grid)
    plant.state = np.array([[0.0] * 4, [0.0] * 4, [1.0] * 4])
    plant.refresh()
    plant.advance(1.0)
    assert plant.power.real * 45e3 == pytest.approx([22975, 22976, 17278, 17277], rel=0.01)
    assert plant.power.imag * 45e3 == pytest.approx([12753, 8742, 16494, 9182], rel=0.01)
    assert plant.omega + math.tau * 50 == pytest.approx(312.00, abs=0.02)


def error_beside_pscad(direct):
    """NREL's electromagnetic-transient trace of a set-point step: the angle behind the reactance, in rad."""
    times, angles = np.loadtxt(shared("reference/pscad-droop-step.csv"), delimiter=",", skiprows=1).T
    terminal = 1 + 0.5 * (0.01 + 0.2021j)
    power, inner = 0.5 * terminal, terminal + 0.5 * 0.2j
    unit = inverter(
        "droop", 0, 1.0, 0.05 * math.tau * 60, 0.2, 0.0318, 0.01 + 0.2021j, power.real, power.imag
    )
    unit = replace(unit, v0=abs(inner), internal_x=0.2, direct=direct)
    plant = Simulator(Grid((unit,), (), (), sources=(Source("stiff", 0, 1e-5j),)))
    errors = []
    for time, angle in zip(times - times[0], angles, strict=True):
        plant.advance(time)
        errors.append(abs(np.angle(plant.voltages[0] / plant.source_voltages[0]) - angle))
        if time > 1 - 1e-6:
            plant.p_set[0] = 0.7
    return max(errors)


def test_a_direct_set_point_follows_the_published_pscad_step_and_a_filtered_one_does_not():
    assert error_beside_pscad(direct=True) < 0.003
    assert error_beside_pscad(direct=False) > 0.03


@pytest.mark.parametrize("runs", [None, 2])
def test_the_jump_of_a_direct_set_point_is_measured_and_observed(runs):
    grid = GRIDS["campus"]
    plant, seen = Simulator(grid, runs), []
    before, unit = plant.terminal.copy(), grid.inverters[1]
    plant.p_set[1] += 0.1
    plant.q_set[1] -= 0.2
    plant.advance(0.1, lambda now: seen.append((now.time, now.terminal - before)))
    time, jump = seen[0]
    assert time == 0 and jump[1:, 1].T - [0.1 * unit.droop_p, -0.2 * unit.droop_q] == pytest.approx(
        0, abs=1e-12
    )
    assert not jump[:, 0].any()
    assert seen[1][0] > 0 and seen[-1][1][1, 1].max() < jump[1, 1].min() / 2


def test_a_direct_inverter_joins_without_a_surge_whatever_its_set_point():
    grid = mixed()
    plant = Simulator(switched(grid, 0, False))
    plant.p_set[:2], plant.q_set[:2] = (0.9, -0.2), (-0.5, 0.3)
    plant.advance(0.5)
    before, omegas = plant.power.copy(), plant.omega[1:].copy()
    plant.set_grid(grid)
    assert plant.power == pytest.approx(before, abs=1e-4)
    assert np.abs(omegas - plant.omega[0]).min() < 1e-12


def test_the_operating_point_is_what_is_measured_at_the_terminals():
    grid = mixed()
    point, start = equilibrium(grid), Simulator(grid).state
    nominal = np.array([(unit.p_set, unit.q_set) for unit in grid.inverters]).T
    angle, omega, *rest = Reference(grid, start).follow(*nominal, [0.2])[0]
    assert angle - angle[0] == pytest.approx(point.angle, abs=1e-7)
    assert omega == pytest.approx(point.omega, abs=1e-7)
    assert np.array(rest) == pytest.approx(np.array([point.v, point.p, point.q]), abs=1e-7)


@pytest.mark.parametrize("name", GRIDS)
def test_hostile_set_points_and_load_steps_agree_with_the_unreduced_model(name):
    grid = GRIDS[name]
    rating = np.array([unit.rating for unit in grid.inverters])
    tug = np.where(np.arange(len(rating)) < 2, rating, -rating)
    stepped = grid.with_load(replace(grid.loads[1], power=1.6 * grid.loads[1].power))
    added = stepped.with_load(Load(2, 0.3 + 0.1j))
    stages = [(grid, tug, -rating), (stepped, -tug, tug), (added, tug, rating), (grid, -rating, -tug)]
    assert largest_error(grid, stages, 0.2 if name in ("gridkit", "campus", "tied") else 0.8) < 1e-4


@pytest.mark.parametrize("name", ["meshed", "mixed"])
def test_line_trips_and_a_leaving_reference_agree_with_the_unreduced_model(name):
    grid, p_set, q_set = GRIDS[name], np.array([0.5, 0.4, 0.1]), np.array([0.3, -0.2, 0.0])
    radial = tripped(tripped(grid, 4), 2)
    changes = [radial, tripped(radial, 3), switched(grid, 0, False)]
    assert largest_error(grid, [(changed, p_set, q_set) for changed in changes], 0.4) < 1e-4


def test_a_sag_through_the_knee_agrees_with_the_unreduced_model():
    grid = four_inverter().grid
    plant = Simulator(grid)
    plant.q_set[:] = -3
    plant.advance(1.0)
    assert plant.v.max() < 0.6
    assert largest_error(grid, [(grid, np.full(4, 0.45), np.full(4, -3.0))], 1.0) < 1e-4


@pytest.mark.parametrize("runs", [None, 2])
def test_an_inverter_joins_without_a_surge_and_then_takes_its_share(runs):
    grid = four_inverter().grid
    plant = Simulator(switched(grid, 0, False), runs)
    plant.advance(0.5)
    before = plant.power.copy()
    assert not before[0].any()
    plant.set_grid(grid)
    assert plant.power == pytest.approx(before, abs=1e-4)
    assert plant.omega[0] == pytest.approx(plant.omega[1])
    plant.advance(20)
    point = equilibrium(grid)
    assert np.abs(plant.power.T - point.p - 1j * point.q).max() < 1e-5


def test_an_inverter_joins_at_the_frequency_of_its_own_island():
    grid = tripped(four_inverter().grid, 2)
    grid = replace(grid, inverters=(*grid.inverters, replace(inverter("late", 3), connected=False)))
    plant = Simulator(replace(grid, lines=four_inverter().grid.lines))
    plant.set_grid(grid)
    plant.advance(10)
    plant.set_grid(switched(grid, 4, True))
    assert plant.omega[4] == plant.omega[3] != pytest.approx(plant.omega[0], abs=0.1)
    assert abs(plant.angle[4] - plant.angle[3]) < 0.2 and abs(plant.power[4]) < 1e-4


@pytest.mark.parametrize("line", [0, 1, 2])
def test_a_line_closes_in_phase_between_islands_that_have_slipped_apart(line):
    grid = four_inverter().grid
    apart, ends, across = tripped(grid, line), (grid.lines[line].start, grid.lines[line].end), []
    for in_phase in (True, False):
        plant, network = Simulator(grid), Network(apart, 1e-12)
        plant.set_grid(apart)
        plant.advance(5)
        plant.set_grid(grid, in_phase=in_phase)
        at_bus = dict(zip(network.reduction.buses, network.bus_voltages(plant.voltages), strict=True))
        across.append(abs(np.angle(at_bus[ends[0]] / at_bus[ends[1]])))
        assert plant.angle[0] == 0
    assert across[0] < 1e-5 and across[1] > 0.1


def test_a_dead_network_draws_nothing_and_can_be_started_again():
    grid = Grid((inverter("a", 0, p=0.5),), (Line(0, 1, 0.01j),), (Load(1, 0.5 + 0j),))
    plant = Simulator(grid)
    plant.set_grid(switched(grid, 0, False))
    plant.advance(1)
    assert plant.power[0] == 0
    plant.set_grid(grid)
    plant.advance(2)
    assert plant.power[0].real == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("name", GRIDS)
def test_each_run_of_a_batch_equals_a_single_run(name):
    grid, random = GRIDS[name], np.random.default_rng(1)
    batch = Simulator(grid, runs=3)
    batch.tau = batch.tau * [1.0, 1.1, 1.2]
    batch.refresh()
    singles = [Simulator(grid, step=batch.step) for _ in range(3)]
    for tick in range(1, 6):
        batch.p_set[:], batch.q_set[:] = random.uniform(-0.7, 0.7, (2, *batch.p_set.shape))
        powers = np.array([load.power * random.uniform(0.5, 1.5, 3) for load in grid.loads])
        batch.set_loads(powers)
        batch.advance(0.1 * tick)
        for run, single in enumerate(singles):
            single.p_set[:], single.q_set[:], single.tau = (
                x[:, run] for x in (batch.p_set, batch.q_set, batch.tau)
            )
            loads = (
                replace(load, power=power) for load, power in zip(grid.loads, powers[:, run], strict=True)
            )
            single.set_grid(replace(grid, loads=tuple(loads)))
            single.advance(0.1 * tick)
            assert np.abs(batch.state[..., run] - single.state).max() < 1e-5
            assert np.abs(batch.power[:, run] - single.power).max() < 1e-5


def test_a_collapsing_run_leaves_the_rest_of_its_batch_alone():
    grid = four_inverter().grid
    batch, single = Simulator(grid, runs=2), Simulator(grid)
    batch.set_loads(np.array([[load.power, 9 * load.power] for load in grid.loads]))
    batch.advance(2)
    single.advance(2)
    assert np.isfinite(batch.state).all() and abs(batch.bus_voltages()[2, 1]) < 0.7
    assert batch.unsettled == 0
    assert np.abs(batch.state[..., 0] - single.state).max() < 1e-5


@pytest.mark.parametrize("name", ["four-inverter", "tied"])
def test_watched_extremes_are_those_of_every_step_and_jump(name):
    plant, seen = Simulator(GRIDS[name], runs=2), []

    def see(now):
        power = now.power
        seen.append([*now.terminal, abs(power) / now.v, abs(power.real), abs(power.imag)])

    extremes = plant.watch()
    see(plant)
    plant.p_set[1], plant.q_set[2] = (0.9, -0.9), (-0.7, 0.2)
    plant.advance(0.5, see)
    assert extremes == pytest.approx(np.vstack([np.min(seen, axis=0)[:3], np.max(seen, axis=0)]), abs=1e-12)


def test_an_angle_of_many_turns_gives_the_same_power():
    plant = Simulator(meshed())
    plant.state[0, 1] += 2.9
    plant.refresh()
    assert plant.power == pytest.approx(Network(meshed(), 1e-12).power(plant.voltages), abs=1e-7)
    before = plant.power
    plant.state[0, 1] -= 1000 * math.tau
    plant.refresh()
    assert plant.power == pytest.approx(before, abs=1e-7)


def test_every_step_is_observed_and_the_last_lands_on_time():
    plant, times = Simulator(gridkit().grid), []
    plant.advance(0.05, lambda seen: times.append(seen.time))
    plant.advance(0.04, lambda seen: times.append(seen.time))
    assert times[-1] == 0.05
    assert 0 < np.diff([0, *times]).min() <= np.diff([0, *times]).max() <= plant.step


@given(grids())
def test_an_undisturbed_grid_stays_at_rest(grid):
    plant = Simulator(grid)
    start = plant.state.copy()
    plant.advance(0.2)
    assert np.abs(plant.state - start).max() < 1e-7


@given(grids())
def test_the_step_is_short_beside_every_mode_of_the_dynamics(grid):
    plant = Simulator(grid)
    nudges = 1e-5 * np.eye(plant.state.size).reshape(-1, *plant.state.shape)
    columns = [
        (plant.derivative(plant.state + x) - plant.derivative(plant.state - x)).ravel() for x in nudges
    ]
    matrix = np.array(columns).T[1:, 1:] / 2e-5
    assert np.poly(modes(grid) * plant.step) == pytest.approx(np.poly(matrix * plant.step), rel=1e-3)
    assert np.abs(modes(grid)).max() * plant.step < 0.6
