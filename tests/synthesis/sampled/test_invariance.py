"""The proof's two halves, against simulations that share no code with it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from filter import ARRAYS
from filter.sampled import Barrier
from plant.dynamics import Simulator
from plant.powerflow import equilibrium
from synthesis.check.sampled import check_inverter
from synthesis.check.sampled.power import PowerBounds, widened
from synthesis.problem import Link, Tolerance
from synthesis.sampled.barriers import Allowances, TooSlow, barriers
from synthesis.sampled.design import all_channels, in_range
from tests.synthesis.sampled.benches import BENCHES, data_of, with_units

STEPS_PER_TICK, RUNS = 4, 300


def pair_of(bench):
    return all_channels(bench, PowerBounds(bench), equilibrium(bench.grid), 0.0)["inv1"]


def nearest_approach(channel, entry, delay_steps, sign, dies=False):
    """The least distance to one limit. The network rests and pushes by turns; delays vary at random."""
    rng, bench = np.random.default_rng(0), channel.problem
    error, step = bench.tolerance, bench.link.period / STEPS_PER_TICK
    droop = channel.droop * (1 + error.droop * rng.choice([-1, 1], RUNS))
    decay = np.exp(-step / (channel.unit.tau * (1 + error.tau * rng.choice([-1, 1], RUNS))))
    barrier = Barrier(entry[channel.key], entry["carry"], entry["memory"], ARRAYS)
    barrier.written.append(channel.nominal)
    x, in_force, in_flight = np.full(RUNS, channel.start), channel.nominal, []
    pushing, calm_share, nearest = np.ones(RUNS, bool), rng.choice([0, 0.05, 0.3], RUNS), math.inf
    living = 150 * STEPS_PER_TICK
    for count in range(living + dies * round(bench.link.revert / step)):
        if count % STEPS_PER_TICK == 0 and count < living:
            low, high = barrier.interval(x + channel.error * rng.choice([-1, 1], RUNS))
            assert (low <= high).all()
            written = np.where((rng.random(RUNS) < 0.9) == (sign > 0), high, low)
            barrier.written.append(written)
            in_flight.append((count + rng.choice([0, delay_steps // 2, delay_steps], RUNS), written))
            pushing = np.where(rng.random(RUNS) < calm_share, ~pushing, pushing)
        for due, written in in_flight[-entry["memory"] - 2 :]:
            in_force = np.where(due <= count, written, in_force)
        power = -sign * pushing * worst_power(channel, sign, x)
        target = channel.centre + droop * (in_force + sign * error.set_point - power)
        x = target + (x - target) * decay
        nearest = min(nearest, (sign * (channel.limit(sign) - x)).min())
    return nearest


def worst_power(channel, sign, x):
    """The current limit allows this much. It alone cannot hold the upper voltage limit."""
    limits = channel.problem.limits
    if channel.key == "p":
        return limits.current * limits.voltage[1]
    return limits.current * x if sign < 0 else float(channel.pressure(sign, arb(limits.voltage[1])))


@settings(max_examples=15)
@given(
    period=st.floats(0.004, 0.04),
    delay_steps=st.integers(0, 14),
    tau=st.floats(0.3, 1.5),
    droop_q=st.floats(0.03, 0.2),
    tolerance=st.sampled_from(
        [Tolerance(), Tolerance(0, 0, 0, 0, 0, 0), Tolerance(0.004, 0.2, 0.01, 0.02, 0.08, 0.2)]
    ),
)
def test_the_worst_first_order_channel_never_leaves_its_limits(period, delay_steps, tau, droop_q, tolerance):
    delay = delay_steps * period / STEPS_PER_TICK
    bench = with_units(BENCHES["four-inverter"], tau=tau, droop_q=droop_q)
    pair = pair_of(replace(bench, link=Link(period, delay), tolerance=tolerance))
    assume(in_range(pair, 0.0))
    try:
        entry = barriers(pair, Allowances(delay, 0.0, 0.0))
    except TooSlow:
        assume(False)
    guard = data_of(BENCHES["four-inverter"])["inverters"]["inv1"]["guard"]
    check_inverter(pair, {**entry, "guard": guard}, delay)
    for channel in pair:
        for sign in (-1, 1):
            assert nearest_approach(channel, entry, delay_steps, sign) > 0


def test_the_barrier_is_tight_so_a_looser_one_fails():
    frequency, _ = pair = pair_of(BENCHES["four-inverter"])
    entry = barriers(pair, Allowances(0.04, 0.0, 0.0))
    assert 0 < nearest_approach(frequency, entry, 8, 1) < 0.02
    entry["p"]["high"]["offset"] += 0.1
    assert nearest_approach(frequency, entry, 8, 1) < 0


@pytest.mark.parametrize("survive", [True, False])
def test_a_dead_agents_set_point_is_safe_only_if_the_bench_asked(survive):
    bench = with_units(BENCHES["four-inverter"], tau=4.0)
    frequency, _ = pair = pair_of(replace(bench, link=Link(0.2, 0.0, 1.0, survive)))
    entry = barriers(pair, Allowances(0.0, 0.0, 0.0))
    assert (nearest_approach(frequency, entry, 0, 1, dies=True) > 0) == survive


@pytest.mark.parametrize("name", ["four-inverter", "unlike", "unloaded-pair", "lone"])
def test_the_bounds_on_power_hold_at_any_angles_voltages_and_loads(name):
    bench, rng, runs = BENCHES[name], np.random.default_rng(1), 4000
    ranges, (low, high) = widened(bench, 0.5), bench.limits.voltage
    shape = (len(bench.grid.inverters), runs)
    loads = np.array([rng.choice(span.p, runs) + 1j * rng.choice(span.q, runs) for span in ranges])
    angles = rng.uniform(-1, 1, shape) * rng.choice([0.02, 0.1, 0.3, math.pi], runs)
    voltages = rng.choice([low, high, high], shape) * np.exp(1j * angles)
    plant = Simulator(bench.grid, runs)
    plant.state = np.array([angles, np.zeros(shape), abs(voltages)])
    plant.set_loads(loads.reshape(len(ranges), runs))
    plant.refresh()
    currents = (plant.power / voltages).conj()
    discs = PowerBounds(bench).discs(ranges).values()
    for disc, voltage, current in zip(discs, voltages, currents, strict=True):
        assert (
            abs(current.conj() * voltage / abs(voltage) - abs(voltage) * complex(disc.own))
            <= float(disc.radius) + 1e-9
        ).all()
        for level in (low, high):
            allowed = (abs(current) <= float(disc.current)) & np.isclose(abs(voltage), level)
            power = (voltage * current.conj())[allowed]
            for direction in (1, -1, 1j, -1j):
                most = float(disc.most(direction, arb(level), arb(level)))
                assert (power / direction).real.max() <= most + 1e-9
