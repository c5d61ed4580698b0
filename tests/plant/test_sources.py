"""Inverters that are tied to a grid simulator or a utility."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hil.emulator.microgrid import Microgrid
from hil.scenario.scenario import SourceStep
from plant.dynamics import Simulator
from plant.grid import Grid, GridError, Line, Load, Source
from plant.powerflow import complete_set_points, equilibrium, losses
from plant.stability import modes
from tests.plant.grids import tied
from tests.plant.reference import Reference
from tests.problems import inverter

pytestmark = pytest.mark.quick


def single(rating=1.0, **source):
    """2% droop at 50 Hz."""
    unit = inverter("a", 0, rating, 0.02 * math.tau * 50 / rating, 0.05, 0.02, 0.01 + 0.15j, p=0.3 * rating)
    return Grid(
        (replace(unit, direct=True),),
        (Line(0, 1, 0.02 + 0.02j),),
        (Load(0, 0.5 + 0.1j),),
        sources=(Source("grid", 1, 0.01 + 0.05j, **source),),
    )


@pytest.mark.parametrize("rating", [1.0, 0.4])
def test_two_percent_droop_gives_a_fifth_of_its_rating_more_at_a_fifth_of_a_hertz_low(rating):
    low = -0.2 * math.tau
    point = equilibrium(single(rating, omega=low))
    assert (point.omega, point.p[0]) == pytest.approx((low, 0.5 * rating))
    microgrid = Microgrid(single(rating))
    microgrid.apply(SourceStep(0, "grid", omega=low))
    microgrid.advance(2)
    assert microgrid.terminal(0)[1:3] == pytest.approx((low, 0.5 * rating), abs=1e-5)


def test_the_state_of_rest_holds_on_the_unreduced_network_and_loses_only_heat():
    grid = tied()
    point, plant = equilibrium(grid), Simulator(grid)
    measured = Reference(grid, plant.state, plant.source_state[0]).follow(plant.p_set, plant.q_set, [0.1])[0]
    assert measured[1] == pytest.approx(-0.3)
    assert measured[2:] == pytest.approx(np.array([point.v, point.p, point.q]), abs=1e-7)
    grid = single(voltage=1.03)
    point = equilibrium(grid)
    u = point.bus_voltages
    drops = [point.voltages[0] - u[0], u[0] - u[1]]
    impedances = np.array([0.01 + 0.15j, 0.02 + 0.02j])
    assert losses(grid, point.voltages) == pytest.approx(abs(drops / impedances) ** 2 @ impedances.real)


def test_steps_a_phase_jump_and_islanding_agree_with_the_unreduced_model():
    microgrid = Microgrid(tied())
    plant = microgrid.simulator
    reference, times = Reference(plant.grid, plant.state, plant.source_state[0]), np.arange(8) * 0.02
    for events in (
        [SourceStep(0, "utility", voltage=0.95)],
        [SourceStep(0, name, omega=1.5) for name in ("utility", "simulator")],
        [SourceStep(0, "simulator", connected=False), SourceStep(0, "utility", phase=0.15)],
        [SourceStep(0, "utility", connected=False)],
    ):
        for event in events:
            microgrid.apply(event)
            reference.phases[plant.grid.source_index(event.source)] += event.phase or 0
        reference.grid, start = plant.grid, plant.time
        for time, expected in zip(times, reference.follow(plant.p_set, plant.q_set, times), strict=True):
            plant.advance(start + time)
            expected[0] -= expected[0, 0]
            found = np.vstack([plant.terminal, plant.power.real, plant.power.imag])
            assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("phase", [None, 0.2])
def test_a_source_recloses_in_phase_with_its_bus_unless_told_otherwise(phase):
    microgrid = Microgrid(single())
    plant = microgrid.simulator
    microgrid.apply(SourceStep(0, "grid", connected=False))
    microgrid.advance(2)
    assert plant.omega[0] < -1
    bus = plant.bus_voltages()[1]
    microgrid.apply(SourceStep(2, "grid", connected=True, phase=phase))
    assert np.angle(plant.source_voltages[0] / bus) == pytest.approx(phase or 0, abs=1e-9)
    microgrid.advance(4)
    assert (plant.omega[0], plant.power[0].real) == pytest.approx((0, 0.3), abs=1e-5)


def test_a_second_source_recloses_as_it_stands_at_rest():
    microgrid = Microgrid(tied())
    plant = microgrid.simulator
    start = plant.source_voltages[2] / plant.source_voltages[1]
    microgrid.apply(SourceStep(0, "simulator", connected=False, omega=2.0))
    microgrid.advance(0.5)
    microgrid.apply(SourceStep(0.5, "simulator", connected=True, omega=-0.3))
    assert plant.source_voltages[2] / plant.source_voltages[1] == pytest.approx(start)


def test_the_only_inverter_rejoins_a_source_without_a_surge():
    grid = single(omega=1.0, voltage=1.04)
    plant = Simulator(grid)
    plant.set_grid(grid.with_inverter(replace(grid.inverters[0], connected=False)))
    plant.set_grid(plant.grid.with_source(replace(grid.sources[0], omega=-1.0)))
    plant.advance(1)
    plant.set_grid(plant.grid.with_inverter(grid.inverters[0]))
    assert (plant.power[0], plant.omega[0]) == pytest.approx((0, -1), abs=1e-4)


def test_the_modes_are_those_of_the_dynamics_with_no_free_angle():
    grid = single()
    plant, columns = Simulator(grid), []
    for nudge in 1e-5 * np.eye(3)[..., None]:
        column = (plant.derivative(plant.state + nudge) - plant.derivative(plant.state - nudge))[:, 0] / 2e-5
        columns.append([nudge[1, 0] / 1e-5, *column[1:]])  # Seen from the source, θ' is ω.
    expected = np.linalg.eigvals(np.array(columns).T)
    assert np.sort_complex(modes(grid)) == pytest.approx(np.sort_complex(expected), rel=1e-4)


def test_a_source_on_another_island_feeds_it_and_sets_no_frequency():
    grid = single(omega=1.0).with_line(0, Line(0, 1, 0.02j, closed=False))
    assert grid.live_buses() == [0, 1] and not grid.ties()
    assert equilibrium(grid).omega < -1 and len(modes(grid)) == 2


def test_left_out_set_points_are_idle_beside_a_source():
    grid = single()
    grid = grid.with_inverter(replace(grid.inverters[0], p_range=(0.1, 1.0), q_set=0.2))
    (unit,) = complete_set_points(grid, {"a"}, {"a"}).inverters
    assert (unit.p_set, unit.q_set) == (0.1, 0.0)


def test_joined_sources_of_unlike_frequency_are_refused():
    grid = tied()
    with pytest.raises(GridError, match="utility and simulator are joined, but differ in frequency"):
        equilibrium(grid.with_source(replace(grid.sources[2], omega=0.0)))
