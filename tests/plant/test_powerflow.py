import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.feeders import feeder
from plant.grid import Grid, GridError, Inverter, Line, Load
from plant.network import Network, reduce
from plant.powerflow import complete_set_points, equilibrium, losses, power_response
from tests.plant.grids import grids, meshed
from tests.plant.reference import Reference
from tests.problems import four_inverter, inverter

pytestmark = pytest.mark.quick


def assert_rests(grid):
    point = equilibrium(grid)
    for unit, e, p, q in zip(grid.inverters, abs(point.voltages), point.p, point.q, strict=True):
        assert point.omega == pytest.approx(unit.droop_p * (unit.p_set - p), abs=1e-8)
        assert e == pytest.approx(unit.v0 + unit.droop_q * (unit.q_set - q), abs=1e-8)
    return point


@given(grids())
def test_the_equilibrium_meets_the_droop_laws_on_the_unreduced_network(grid):
    point = assert_rests(grid)
    sources = map(Inverter.source_voltage, grid.inverters, point.v, point.p, point.q)
    assert list(sources) == pytest.approx(abs(point.voltages))
    reference = Reference(grid, [np.angle(point.voltages), point.v * 0, abs(point.voltages)])
    nominal = np.array([(unit.p_set, unit.q_set) for unit in grid.inverters]).T
    measured = reference.measure(reference.state, *nominal)[2:]
    assert measured == pytest.approx(np.array([point.v, point.p, point.q]), abs=1e-7)


@given(grids())
def test_losses_are_the_heat_in_lines_and_couplings(grid):
    point = equilibrium(grid)
    u = point.bus_voltages
    drops = [(u[line.start] - u[line.end], line.impedance) for line in grid.lines]
    drops += [
        (v - u[unit.bus], unit.impedance) for unit, v in zip(grid.inverters, point.voltages, strict=True)
    ]
    heat = sum(abs(drop / impedance) ** 2 * impedance.real for drop, impedance in drops)
    assert losses(grid, point.voltages) == pytest.approx(heat, abs=1e-9)


@given(st.floats(-180, 180), st.floats(-180, 180))
def test_phase_shifts_of_any_size_turn_angles_and_change_nothing_else(first, second):
    plain = grid = four_inverter().grid
    for index, degrees in ((1, first), (4, second)):
        grid = grid.with_line(index, replace(grid.lines[index], tap=cmath.rect(1, math.radians(degrees))))
    turns = np.exp(-1j * np.radians([0, 0, first, first + second]))
    assert equilibrium(grid).voltages == pytest.approx(equilibrium(plain).voltages * turns, abs=1e-9)


@pytest.mark.parametrize("scale", [1e-5, 1e4])
def test_the_power_base_changes_nothing(scale):
    grid = four_inverter().grid
    rebased = Grid(
        tuple(
            inverter(x.name, x.bus, scale, x.droop_p / scale, x.droop_q / scale, x.tau, x.coupling / scale)
            for x in grid.inverters
        ),
        tuple(replace(line, impedance=line.impedance / scale) for line in grid.lines),
        tuple(replace(load, power=load.power * scale) for load in grid.loads),
    )
    names = [unit.name for unit in grid.inverters]
    expected, found = (equilibrium(complete_set_points(x, names, names)) for x in (grid, rebased))
    assert found.q / scale == pytest.approx(expected.q, abs=1e-9)


def test_sixty_four_inverters_come_to_rest():
    grid = feeder(64).grid
    grid = replace(grid, inverters=tuple(replace(unit, p_set=0.0, q_set=0.0) for unit in grid.inverters))
    assert len(assert_rests(grid).v) == 64


def test_free_set_points_share_by_rating_and_hold_the_voltage():
    point = assert_rests(complete_set_points(meshed(), {"b", "c"}, {"c"}))
    assert (point.omega, point.p[0], point.v[2]) == pytest.approx((0, 0.5, 1.02), abs=1e-9)
    assert point.p[2] == pytest.approx(4 * point.p[1])


def radial(power):
    return Grid((inverter("a", 0, droop_q=0.0, coupling=0.1j),), (Line(0, 1, 0.1j),), (Load(1, power),))


def test_a_load_is_carried_almost_to_the_nose_of_its_curve_and_refused_beyond():
    # Through a reactance x from 1 pu: |U|² = (1 + √(1 − 4x²P²)) / 2, up to P = 1/(2x).
    assert abs(equilibrium(radial(2.45 + 0j)).bus_voltages[1]) ** 2 == pytest.approx((1 + 0.0396**0.5) / 2)
    with pytest.raises(GridError, match="no solution"):
        equilibrium(radial(2.55 + 0j))


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (Grid((replace(inverter("a", 0), connected=False),), (), ()), "no inverter is connected"),
        (Grid((inverter("a", 0), inverter("b", 1)), (), ()), "separate islands"),
        (Grid((inverter("a", 0, p=1), inverter("b", 1, p=-1)), (Line(0, 1, 2j),), ()), "no solution"),
        (Grid((inverter("a", 0, coupling=0.5j),), (), (Load(0, -2j, "impedance"),)), "resonate"),
    ],
)
def test_a_grid_with_no_state_of_rest_is_refused_with_the_cause(grid, words):
    with pytest.raises(GridError, match=words):
        equilibrium(grid)


@pytest.mark.parametrize("v", [1.2, 0.9, 0.75, 0.69, 0.3, 0.0])
def test_constant_power_becomes_an_impedance_below_the_knee(v):
    network, terminal = Network(radial(0.3 + 0.1j), tolerance=1e-12), np.array([v + 0j])
    at_load = network.bus_voltages(terminal)[1]
    drawn = at_load * network.currents(terminal)[0].conjugate()
    assert drawn == pytest.approx((0.3 + 0.1j) * min(1, abs(at_load) / 0.7) ** 2)


@pytest.mark.parametrize("v", [1.0, 0.5])
def test_the_jacobian_equals_differences_on_both_sides_of_the_knee(v):
    network, start = Network(meshed(), tolerance=1e-13), np.array([0.1, 0.0, -0.05, v, v, 1.02 * v])

    def solved(x):
        voltages = x[3:] * np.exp(1j * x[:3])
        return np.append(voltages * network.currents(voltages).conj(), network.bus_voltages(voltages))

    differences = np.array([solved(start + x) - solved(start - x) for x in 1e-5 * np.eye(6)]).T / 2e-5
    exact = np.vstack(power_response(network, start[3:] * np.exp(1j * start[:3])))
    assert exact == pytest.approx(differences, abs=1e-6)


@given(grids())
def test_the_reduction_of_a_network_without_phase_shifts_is_reciprocal(grid):
    reduction = reduce(grid)
    assert reduction.y == pytest.approx(reduction.y.T, abs=1e-9)
    assert reduction.h == pytest.approx(reduction.a.T, abs=1e-9)
