import math
from dataclasses import replace

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.scenario.scenario import Fault
from tests.benches import bench_values, write_bench
from tests.hil.commission.rig import Rig


def fault(kind, amount):
    return Fault(at_s=0.0, kind=kind, inverters=("inv3",), duration_s=math.inf, amount=amount)


def assert_recovered(found, true):
    assert found.problems == []
    for key in ("droop_p", "droop_q", "tau_s", "delay_s"):
        value, doubt = getattr(found, key)
        assert value == pytest.approx(true[key], rel=0.1), key
        assert abs(value - true[key]) <= 1.5 * doubt, key
    assert found.var_flipped == (true.get("var_sign") == -1)


@pytest.mark.parametrize(
    ("bench", "name", "values"),
    [
        ("four-inverter", "inv3", (3.1, 0.15, 0.35, 0.137, -1)),
        ("four-inverter", "inv1", (1.7, 0.26, 0.7, 1.0, 1)),
        ("four-inverter", "inv0", (2.43, 0.2, 0.03, 0.011, -1)),
        ("gridkit", "dg3", (4.5, 0.2, 0.04, 0.45, -1)),
        ("gridkit", "dg1", (5.5, 0.11, 0.028, 0.02, 1)),
        ("gridkit", "dg4", (5.625, 0.178, 0.2, 0.05, 1)),
    ],
)
def test_values_that_it_was_not_told_are_recovered_with_small_steps(bench, name, values):
    true = dict(zip(("droop_p", "droop_q", "tau_s", "delay_s", "var_sign"), values, strict=True))
    rig = Rig(bench, name, **true)
    assert_recovered(rig.run(), true)
    # A flipped sign too: arming must not have turned Qset round.
    moved = rig.moved() / rig.unit.rating
    assert np.abs(moved.real).max() == pytest.approx(0.1, abs=1e-3)
    assert np.abs(moved.imag).max() == pytest.approx(0.05, abs=1e-3)
    assert not np.delete(moved, rig.index, axis=1).any()
    assert abs(moved[-1, rig.index]) < 1e-3


def test_a_lone_inverter_whose_power_cannot_move(tmp_path):
    values = bench_values()
    values["inverter"] = values["inverter"][:1]
    values["network"] = {"loads": [{"bus": 0, "p_pu": 0.47, "q_pu": 0.03}]}
    true = {"droop_p": 3.0, "droop_q": 0.15, "tau_s": 0.3, "delay_s": 0.2}
    assert_recovered(Rig(load_bench(write_bench(tmp_path, values=values)), "inv0", **true).run(), true)


def test_noisy_registers():
    true = {"droop_p": 3.0, "droop_q": 0.25, "tau_s": 0.4, "delay_s": 0.3}
    assert_recovered(Rig(**true).run(fault("noise", 1.0)), true)


def test_jitter_shows_in_the_slowest_step():
    found = Rig(delay_s=0.1).run(fault("jitter", 0.06))
    assert found.delay_s.value == pytest.approx(0.13, abs=0.015)
    assert 0.145 < found.longest_delay_s < 0.175


def test_a_step_that_the_frequency_register_cannot_show_gives_no_gain():
    found = Rig().run(step=0.02)
    assert found.droop_p is None
    assert "too coarse for this --step" in found.problems[0]
    assert found.droop_q.value == pytest.approx(0.2, rel=0.1)


def with_commands(change):
    """Makes the inverter act on `change(channel, step)` of each step from its nominal set-point."""

    async def prepare(rig):
        inverter = rig.emulator.units[rig.name].inverter
        obey = inverter.command

        def command(channel, value, now):
            nominal = inverter.nominal(channel)
            obey(channel, value and nominal + change(channel, value - nominal), now)

        inverter.command = command

    return prepare


@pytest.mark.parametrize("share", [0.0, 0.6, 1.5])
@pytest.mark.parametrize("channel", [0, 1])
def test_a_set_point_that_is_not_the_droop_set_point_is_found_out(channel, share):
    rig = Rig("gridkit", "dg1")
    found = rig.run(prepare=with_commands(lambda which, step: step * (share if which == channel else 1)))
    assert f"does not seem to use its {'PQ'[channel]} set-point as a droop set-point" in found.problems[0]
    assert (found.droop_p, found.droop_q)[channel] is None
    assert (found.droop_p, found.droop_q)[1 - channel] is not None


def test_the_slower_channel_sets_the_delay():
    async def slow_p(rig):
        inverter = rig.emulator.units[rig.name].inverter
        obey = inverter.command

        def command(channel, value, now):
            at_s = now + (0.4 if channel == 0 else 0.0)
            inverter.microgrid.schedule(at_s, lambda: obey(channel, value, at_s))

        inverter.command = command

    found = Rig("gridkit", "dg1").run(prepare=slow_p)
    assert found.delay_s.value == pytest.approx(0.42, rel=0.05)
    assert found.droop_p.value == pytest.approx(4.23, rel=0.1)


def test_steps_stay_within_the_set_point_range():
    rig = Rig("gridkit", "dg1")
    grid = rig.bench.problem.grid.with_inverter(replace(rig.unit, p_range=(0.0, 1.0)))
    rig.bench = replace(rig.bench, problem=replace(rig.bench.problem, grid=grid))
    assert rig.run().droop_p.value == pytest.approx(4.23, rel=0.1)
    assert rig.moved().real.min() == 0
