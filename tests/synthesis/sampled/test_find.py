import re
from dataclasses import replace

import numpy as np
import pytest

from synthesis.check import FalseCertificate
from synthesis.find import certify
from synthesis.problem import NoCertificate
from synthesis.sampled import for_study, retry_guards
from synthesis.sampled.loop import SampledRuns
from synthesis.sampled.trial import hindered, hostile, unguarded
from synthesis.work import Work
from tests.problems import gridkit
from tests.synthesis.sampled.benches import BENCHES, data_of, slow_pair, stiff_pair, with_link, with_units

BENCH = BENCHES["four-inverter"]


def refusal(bench):
    with pytest.raises(NoCertificate) as refused:
        certify(bench, "sampled")
    return str(refused.value)


def following(bench, message):
    """The bench with every change that the message advises."""
    advice = message.split("It can be certified with ")[1]
    if timing := re.search(r"period_s = ([\d.]+) and delay_s = ([\d.]*\d)", advice):
        bench = with_link(bench, period=float(timing[1]), delay=float(timing[2]))
    if "survive_agent_loss = false" in advice:
        bench = with_link(bench, survive_agent_loss=False)
    for key, low, high, names in re.findall(r"(._range)_pu = \[(\S+), (\S+)\] for ([\w, ]+)", advice):
        for name in names.split(", "):
            unit = replace(bench.grid.inverters[bench.grid.index(name)], **{key: (float(low), float(high))})
            bench = replace(bench, grid=bench.grid.with_inverter(unit))
    return bench


def play(commands, duration, load_step=None):
    """Runs four-inverter with noise, delay and mistuning. `commands` maps a time to what changes then."""
    loop = SampledRuns(BENCH, data_of(BENCH), 32, seed=3)
    wanted, changed, states = loop.set_points, False, []
    for tick in range(round(duration / BENCH.link.period)):
        time = round(tick * BENCH.link.period, 6)
        for where, value in commands.get(time, ()):
            wanted[where] = value
        if time == load_step:
            loads = [0.6 + 0.25j if load.bus == 3 else load.power for load in BENCH.grid.loads]
            loop.plant.set_loads(np.outer(loads, np.ones(loop.runs)))
        changed |= (loop.write(wanted) != wanted).any()
        states += [(loop.plant.v.copy(), loop.plant.omega.copy(), loop.current) for _ in loop.wait()]
    v, omega, current = np.array(states).swapaxes(0, 1)
    assert 0.9 < v.min() < v.max() < 1.1
    assert np.abs(omega).max() < np.pi
    assert current.max() < 1.35
    return v, changed


def test_voltage_sag_comes_near_the_limit_and_recovers():
    v, changed = play({1: [(1, -1.0)], 6: [(1, 0.2)]}, 8, load_step=4)
    assert changed
    assert v.min(axis=(0, 1)).max() < 0.94
    assert v[-1].min() > 0.97


def test_tug_of_war_breaks_no_limit():
    left, right = np.s_[0, :2], np.s_[0, 2:]
    assert play({1: [(left, 1.0), (right, -1.0)], 4: [(left, -1.0), (right, 1.0)]}, 8)[1]


def test_redispatch_is_never_changed():
    assert not play({1: [((0, 1), 0.6), ((1, 1), 0.3)], 3: [((0, 3), 0.3), ((1, 3), 0.2)]}, 6)[1]


@pytest.mark.parametrize("name", BENCHES)
def test_fresh_hostile_runs_break_no_limit(name):
    bench = BENCHES[name]
    limits = bench.limits
    for loop in hostile(bench, data_of(bench), runs=128, seed=11):
        assert loop.current.max() < limits.current
        assert limits.voltage[0] < loop.plant.v.min() <= loop.plant.v.max() < limits.voltage[1]
        assert limits.omega[0] < loop.plant.omega.min() <= loop.plant.omega.max() < limits.omega[1]


def test_the_trial_sees_what_only_a_fault_can_break():
    """With the whole range of Q in reach, the barrier holds the voltage only while its agent lives."""
    bench, data = replace(BENCH, limits=replace(BENCH.limits, current=100)), data_of(BENCH)
    for entry in data["inverters"].values():
        guard = entry["guard"]["q"]
        guard.update(reach=[-1, guard["reach"][1], 1], step=2.0, soft_min=0.5, soft_max=1.5)
    assert "voltage limit cannot be guarded" in unguarded(bench, data)


def test_the_trials_catch_a_weak_guard_and_a_meddling_one():
    weak, meddling = data_of(BENCH), data_of(BENCH)
    for entry in weak["inverters"].values():
        entry["guard"]["p"]["pace"] = 1.0
    meddling["inverters"]["inv1"]["guard"]["q"]["step"] = 0.02
    assert "current limit" in unguarded(BENCH, weak)
    assert hindered(BENCH, meddling) == "inv1"


@pytest.mark.parametrize(
    ("bench", "cause", "cure"),
    [
        (gridkit(), r"dg\d's \w+ \w+ limit", "period_s"),
        (with_link(BENCH, period=0.2, delay=0.3), r"inv\d's \w+ \w+ limit", "period_s"),
        (replace(stiff_pair(), static_lines=True), r"current limit.* swing at", "period_s"),
        (slow_pair(), r"current limit.* swing at 0\.7\d* Hz", "period_s"),
        (with_units(BENCH, q_range=(-1.0, 0.6)), r"inv0's lower voltage limit of 0\.9 pu", r"\[-1, 0\.861\]"),
        (with_link(BENCH, survive_agent_loss=True), r"inv\d's", "survive_agent_loss = false"),
    ],
    ids=["gridkit", "slow-link", "stiff", "slow-pair", "narrow-range", "agent-loss"],
)
def test_a_refusal_names_the_limit_and_a_change_that_works(bench, cause, cure):
    message = refusal(bench)
    assert re.search(f"{cause}.*{cure}", message), message
    certify(following(bench, message), "sampled")


def test_slow_inverters_can_be_certified_to_survive_their_agent():
    bench = with_link(with_units(BENCHES["unloaded-pair"], tau=5.0), period=0.1, survive_agent_loss=True)
    assert any("dead agent" in sentence for sentence in certify(bench, "sampled").proof.claims.proven)


def test_what_no_timing_can_mend_is_refused_by_name():
    assert "angle" in refusal(replace(BENCH, limits=replace(BENCH.limits, angle=0.5)))
    assert "inv0's v0" in refusal(with_units(BENCH, v0=1.1))
    assert "current" in refusal(replace(BENCH, limits=replace(BENCH.limits, current=0.5)))


class Begun(Exception):
    pass


def stop_at_the_trial(task, done, total):
    if "overload guard" in task:
        raise Begun(total)


@pytest.mark.parametrize(("period", "tau"), [(1e-5, 0.5), (1e-4, 0.5), (1e-3, 1.4), (0.005, 20.0)])
def test_a_period_too_short_to_try_is_refused_before_any_trial(period, tau):
    bench = with_link(with_units(BENCH, tau=tau), period=period, delay=period)
    work = Work(progress=stop_at_the_trial)
    with pytest.raises(NoCertificate, match="too short") as refused:
        certify(bench, "sampled", work)
    with pytest.raises(FalseCertificate, match="too short"):
        retry_guards(bench, for_study(bench), work)
    advised = float(re.search(r"period_s = (\S+) or more", str(refused.value))[1])
    with pytest.raises(Begun) as begun:
        certify(with_link(bench, period=advised), "sampled", work)
    assert begun.value.args[0] <= 8000 or advised == 0.02


def test_a_delay_too_long_to_try_is_refused_before_any_trial():
    bench = with_link(with_units(BENCHES["lone"], tau=100.0), period=0.02, delay=2.0)
    with pytest.raises(NoCertificate, match="would take too long"):
        certify(bench, "sampled", Work(progress=stop_at_the_trial))
