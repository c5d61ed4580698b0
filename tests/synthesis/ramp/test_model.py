"""Both splits into a linear part and a remainder are the plant's own model, at seeded random states."""

from dataclasses import replace

import numpy as np
import pytest

from plant.dynamics import Simulator
from plant.network import Network
from synthesis.check.interval import around, exact
from synthesis.check.ramp import open_loop, phasors
from synthesis.check.small_gain import linear
from synthesis.check.small_gain.linear import DIRECTIONS
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.problem import LoadRange
from tests.synthesis.box.test_model import disturbed
from tests.synthesis.ramp.benches import BENCHES


def along(z):
    return np.concatenate([x * z.real + y * z.imag for x, y in DIRECTIONS])


class Seen:
    """A plant's state and signals, straight from their definitions."""

    def __init__(self, plant, loop):
        self.plant, self.circuit = plant, (circuit := loop.circuit)
        self.on = on = np.array([unit.connected for unit in plant.grid.inverters])
        self.start = Simulator(circuit.grid)
        self.count, self.omega = on.sum(), plant.omega[on] - circuit.omega
        self.now, self.before = self.nodes(plant), self.nodes(self.start)
        self.angle = np.angle(self.now / self.before * (self.before[0] / self.now[0]))
        self.ends = [*range(self.count), *range(-circuit.tied, 0)]
        """The nodes of the inverters' sources, and of a tied one."""

    def nodes(self, plant):
        sources, plant.network = plant.voltages, Network(plant.grid, tolerance=1e-14)
        plant.network.sources = plant.source_voltages
        terminals = plant.network.terminals(sources, plant.network.currents(sources))[self.on]
        behind = self.circuit.each("internal_x") > 0
        return np.hstack([sources[self.on], plant.bus_voltages(), terminals[behind], plant.source_voltages])

    def motion(self, level, level_per_volt):
        """x, x' and τx'. A direct inverter's states are its filtered powers, times the bench's gains."""
        plant, circuit, on, each = self.plant, self.circuit, self.on, self.circuit.each
        state, slope = plant.state[:, on], plant.derivative(plant.state)[:, on]
        p_scale, q_scale = each("droop_p") / plant.droop_p[on], each("droop_q") / plant.droop_q[on]
        slow_omega = state[1] * p_scale - circuit.omega
        slow_level = ((state[2] - each("v0")) * q_scale + each("v0")) / circuit.v - 1
        direct = circuit.direct
        slope[1] *= np.where(direct, p_scale, 1)
        slope[2] *= np.where(direct, q_scale / circuit.v, level_per_volt)
        own = np.where(direct, [slow_omega, slow_level], [self.omega, level])
        slopes = np.hstack([slope[0, 1:], plant.source_state[1] - plant.omega[on][0], *slope[1:]])
        return np.hstack([self.angle[self.ends[1:]], *own]), slopes, slope[1:] * each("tau")


def by_branches(seen, loop):
    circuit, count, blend = loop.circuit, seen.count, loop.response.system.blend
    level, angle, terminal = (np.abs(seen.now / seen.before) ** 2 - 1) / 2, seen.angle, circuit.terminal
    state, slope, rates = seen.motion(level[:count], np.abs(seen.now[:count]) / circuit.v**2)
    moved = seen.plant.power[seen.on] - seen.start.power[seen.on] * (1 + level[terminal])
    one, two = circuit.first, circuit.second
    both, across = level[one] + level[two], angle[one] - angle[two]
    drop = circuit.v1.mid * level[one] - circuit.v2.mid * level[two]
    first = (angle[terminal] - angle[terminal[0]], seen.omega, level, *rates, along(moved))
    return state, slope, linear.Signals(*first, drop, across, both + blend * across, both - blend * across)


def beyond_nominal(seen, bus):
    """The current that a bus's loads draw beyond their nominal admittance, over its starting voltage."""
    now, before = (x[seen.count + seen.circuit.buses.index(bus)] for x in (seen.now, seen.before))

    def admittance(grid, v):
        loads = (load for load in grid.loads if load.bus == bus)
        return sum(x.power.conjugate() / (abs(v) ** 2 if x.model == "power" else 1) for x in loads)

    return (admittance(seen.plant.grid, now) - admittance(seen.circuit.grid, before)) * now / before


def by_phasors(seen, loop):
    circuit, count, net = loop.circuit, seen.count, loop.net
    ratio = seen.now / seen.before
    level, angle = np.abs(ratio[seen.ends]) - 1, seen.angle[seen.ends]
    frames = ratio[seen.ends] / (1 + level)
    turn, (state, slope, rates) = frames[:count], seen.motion(level[:count], 1 / circuit.v)
    now, before = (x.network.currents(x.voltages)[seen.on] for x in (seen.plant, seen.start))
    z = (now / turn - before) * seen.before[:count].conj()
    x = ratio[count:][net.rows] / frames[net.frame[count:]] - 1
    in_phase = (
        (seen.now[circuit.terminal] / turn - seen.before[circuit.terminal]) / seen.before[:count]
    ).real
    w = np.array([beyond_nominal(seen, bus) for bus in net.buses]) / frames[net.frame[count:]]
    factors = np.hstack([angle, level, w.real[: net.squared], w.imag[: net.squared], z.real, z.imag])
    axes = loop.squares.further(exact(factors)).mid
    apart = (angle - angle[:, None]).ravel()
    signals = (angle, seen.omega, level, *rates, along(z), in_phase, x.real, x.imag, apart, axes)
    return state, slope, phasors.PhasorSignals(*signals)


def samples(name, observe, error):
    problem = BENCHES[name]()
    loop = open_loop(problem, observe is by_phasors)
    for seed in range(4):
        plant = disturbed(problem.grid, np.random.default_rng(seed), error)
        seen = Seen(plant, loop)
        loads = [LoadRange((x.power.real,) * 2, (x.power.imag,) * 2) for x in plant.grid.loads]
        ties = [
            replace(x, voltage_range=(x.voltage,) * 2, omega_range=(x.omega,) * 2) for x in plant.grid.sources
        ]
        freedom = Uncertainty(
            exact(plant.p_set[seen.on]), exact(plant.q_set[seen.on]), loads, error, error, ties
        )
        yield loop, seen, loop.remainder(freedom), *observe(seen, loop)


@pytest.mark.parametrize("error", [0.0, 0.05])
@pytest.mark.parametrize(("observe", "squared"), [(by_branches, 0), (by_phasors, 0), (by_phasors, 1000)])
@pytest.mark.parametrize("name", BENCHES)
def test_the_split_model_holds_the_plants_slopes_signals_and_terminals(
    name, observe, squared, error, monkeypatch
):
    monkeypatch.setattr(phasors, "_MOST_SQUARED", squared)
    for loop, seen, remainder, state, slope, signals in samples(name, observe, error):
        system, points, plant = loop.response.system, type(signals)(*map(exact, signals)), seen.plant
        inputs, reach = remainder(points), loop.state_bounds(points)
        power, v = plant.power[seen.on], plant.v[seen.on]
        for found, true in (
            (system.a @ state + system.b @ inputs, slope),
            (system.c @ state + system.d @ inputs, np.hstack(signals)),
            (reach.voltage, v),
            (reach.omega, plant.omega[seen.on]),
            (reach.angle, plant.angle[seen.on] - plant.angle[seen.on][0]),
            (reach.p, power.real),
            (reach.q, power.imag),
        ):
            assert (np.abs(true - found.mid) <= found.radius + 1e-6 * (1 + np.abs(true))).all()
            assert error or (found.radius < 1e-2 * (1 + np.abs(true))).all()
        assert reach.current.hi == pytest.approx(np.abs(power) / v / loop.circuit.each("rating"), abs=1e-6)


@pytest.mark.parametrize("name", ["gridkit", "meshed", "pair", "tied mesh"])
def test_the_remainder_over_a_range_holds_the_remainder_at_each_point_in_it(name):
    rng = np.random.default_rng(0)
    for _, _, remainder, _, _, signals in samples(name, by_phasors, 0.0):
        at_point = remainder(phasors.PhasorSignals(*map(exact, signals)))
        radii = [np.abs(x) * rng.uniform(0, 1, x.shape) for x in signals]
        ranges = (
            around(x + r * rng.choice([-1, 1], x.shape), r) for x, r in zip(signals, radii, strict=True)
        )
        over_range = remainder(phasors.PhasorSignals(*ranges))
        assert (np.abs(at_point.mid - over_range.mid) <= over_range.radius + at_point.radius + 1e-8).all()
