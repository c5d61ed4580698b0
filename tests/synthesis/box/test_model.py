"""The linear part plus the remainder is the plant's own model, at seeded random states."""

from dataclasses import replace

import numpy as np
import pytest

from plant.dynamics import Simulator
from synthesis.check.interval import around, exact
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.linear import DIRECTIONS, Signals, linearise
from synthesis.check.small_gain.remainder import Remainder, Uncertainty
from synthesis.problem import LoadRange
from tests.synthesis.box.benches import BENCHES


def disturbed(grid, rng, error):
    """A plant far from rest, with other loads and set-points, and λ and τ off by `error`."""
    plant = Simulator(grid)
    count = len(grid.inverters)
    plant.state += rng.uniform(-1, 1, (3, count)) * [[0.06], [2.0], [0.06]]
    plant.p_set += rng.uniform(-0.3, 0.3, count)
    plant.q_set += rng.uniform(-0.3, 0.3, count)
    for values in (plant.droop_p, plant.droop_q, plant.tau):
        values *= 1 + error * rng.choice([-1, 1], count)
    loads = tuple(replace(x, power=x.power + complex(*rng.uniform(-0.2, 0.2, 2))) for x in grid.loads)
    sources = tuple(
        replace(x, voltage=x.voltage + rng.uniform(-0.05, 0.05), omega=rng.uniform(-2, 2))
        for x in grid.sources
    )
    plant.set_grid(replace(grid, loads=loads, sources=sources))
    plant.source_state[0] += rng.uniform(-0.06, 0.06, len(sources))
    plant.refresh()
    return plant


def observe(plant, circuit, blend):
    """The true state, its slope and the signals, straight from their definitions."""
    on = [unit.connected for unit in plant.grid.inverters]
    start = Simulator(circuit.grid)
    now, before = (np.append(x.voltages[on], x.bus_voltages()) for x in (plant, start))
    level, angle = (np.abs(now / before) ** 2 - 1) / 2, np.angle(now / before)
    angle -= angle[0]
    count, slope = sum(on), plant.derivative(plant.state)[:, on]
    slope[2] *= plant.v[on] / circuit.v**2
    omega, tau = plant.omega[on] - circuit.omega, circuit.each("tau")
    moved = plant.power[on] - start.power[on] * (1 + level[:count])
    one, two = circuit.first, circuit.second
    both, across = level[one] + level[two], angle[one] - angle[two]
    signals = Signals(
        angle=angle[:count],
        omega=omega,
        level=level,
        omega_rate=tau * slope[1],
        level_rate=tau * slope[2],
        along=np.concatenate([x * moved.real + y * moved.imag for x, y in DIRECTIONS]),
        branch_drop=circuit.v1.mid * level[one] - circuit.v2.mid * level[two],
        branch_angle=across,
        branch_plus=both + blend * across,
        branch_minus=both - blend * across,
    )
    return np.concatenate([angle[1:count], omega, level[:count]]), slope.ravel()[1:], signals


def sample(name, seed, error):
    grid, rng = BENCHES[name]().grid, np.random.default_rng(seed)
    circuit = Circuit(grid)
    system, plant = linearise(circuit), disturbed(grid, rng, error)
    on = [unit.connected for unit in grid.inverters]
    loads = [LoadRange((x.power.real,) * 2, (x.power.imag,) * 2) for x in plant.grid.loads]
    freedom = Uncertainty(exact(plant.p_set[on]), exact(plant.q_set[on]), loads, error, error)
    return (
        system,
        Remainder(circuit, freedom, system.blend, False, False),
        *observe(plant, circuit, system.blend),
    )


@pytest.mark.parametrize("error", [0.0, 0.05])
@pytest.mark.parametrize("name", BENCHES)
def test_the_split_model_holds_the_plants_slopes_and_signals(name, error):
    for seed in range(5):
        system, remainder, state, slope, signals = sample(name, seed, error)
        inputs = remainder(Signals(*map(exact, signals)))
        for matrix, through, true in ((system.a, system.b, slope), (system.c, system.d, np.hstack(signals))):
            found = matrix @ state + through @ inputs
            assert (np.abs(true - found.mid) <= found.radius + 1e-7).all()
            assert error or (found.radius < 1e-3 * (1 + np.abs(true))).all()


@pytest.mark.parametrize("name", ["gridkit", "meshed"])
def test_the_remainder_over_a_range_holds_the_remainder_at_each_point_in_it(name):
    rng = np.random.default_rng(0)
    for seed in range(10):
        _, remainder, _, _, signals = sample(name, seed, 0.0)
        at_point = remainder(Signals(*map(exact, signals))).mid
        radii = [np.abs(x) * rng.uniform(0, 2, x.shape) for x in signals]
        ranges = (
            around(x + r * rng.choice([-1, 1], x.shape), r) for x, r in zip(signals, radii, strict=True)
        )
        over_range = remainder(Signals(*ranges))
        assert (np.abs(at_point - over_range.mid) <= over_range.radius + 1e-8).all()
