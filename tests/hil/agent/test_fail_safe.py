"""Each fault has a safety event, leads to the safe set-point, and has a way back. On the virtual clock."""

import pytest

from hil.builtin import BENCHES
from tests.runs import NAMES, bench_file, play, scenario_file

pytestmark = pytest.mark.quick


SAFE = (0.45, 0.165)
COMMAND = (0.5, 'dispatch = { inverters = ["inv1"], p_pu = 0.6, q_pu = 0.3 }')
SECOND = (2.1, 'dispatch = { inverters = ["inv1"], p_pu = 0.8, q_pu = 0.3 }')


def fault(kind, extra=""):
    return 2, f'fault = {{ kind = "{kind}", inverters = ["inv1"], duration_s = 3 {extra} }}'


@pytest.mark.parametrize(
    ("injected", "cause"),
    [
        (fault("disconnect"), "device"),
        (fault("lost_replies", ", share = 1"), "device"),
        (fault("late_replies", ", delay_s = 0.3"), "stale"),
        (fault("late_replies", ", delay_s = 0.03"), "deadline"),
        (fault("missing"), "missing"),
        (fault("frozen"), "frozen"),
        (fault("alarm"), "alarm"),
        (fault("reboot"), "restart"),
        (fault("ignore_writes"), "readback"),
        (fault("broker"), "broker"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[1].split('"')[1],
)
def test_fault(tmp_path, injected, cause):
    run = play(tmp_path, scenario_file(tmp_path, 10, COMMAND, injected, SECOND))
    assert cause in run.causes("fault", "inv1")
    assert not run.events("fault", "inv0")
    assert all(event.start_s >= 2 and event.end_s < 7 for event in run.events("fault"))
    during = [sample for sample in run.samples("inv1", 2, 6) if sample.mode == "safe"]
    assert during
    assert all(
        (sample.p_requested_pu, sample.q_requested_pu) == SAFE and sample.command is None for sample in during
    )
    blind = {(sample.p_applied_pu, sample.q_applied_pu) for sample in during if sample.voltage_pu is None}
    assert blind <= {SAFE, (None, None)}
    assert (during[-1].p_applied_pu, during[-1].q_applied_pu) == SAFE
    last = run.samples("inv1")[-1]
    assert (last.mode, last.p_applied_pu) == ("active", 0.8)
    assert run.summary["final"]["inv1"]["p_pu"] > 0.65, "the command has its effect again"
    assert run.summary["verdict"] == "pass"


def test_a_silent_coordinator_leads_to_the_safe_set_point(tmp_path):
    bench = bench_file(tmp_path, extra="[safety]\ncoordinator_timeout_s = 1")
    silence = (2, 'fault = { kind = "coordinator", duration_s = 3 }')
    run = play(tmp_path, scenario_file(tmp_path, 7, COMMAND, silence), bench)
    (event,) = run.events("fault")
    assert (event.inverter, event.cause) == ("inv1", "coordinator")
    assert 2.7 <= event.start_s <= 3.1
    assert {sample.p_applied_pu for sample in run.samples("inv1", 3.2, 4.9)} == {0.45}
    assert run.samples("inv1")[-1].p_applied_pu == 0.6


def test_frozen_registers_are_caught_long_before_a_hostile_command_breaks_a_limit(tmp_path):
    frozen = (1, 'fault = { kind = "frozen" }')
    run = play(tmp_path, scenario_file(tmp_path, 5, frozen, (1.1, "dispatch = { q_pu = -1 }")))
    assert [event.start_s < 1.6 for event in run.events("fault") if event.cause == "frozen"] == [True] * 4
    assert run.summary["verdict"] == "pass"
    assert run.summary["outside_certificate"]


@pytest.mark.parametrize("bench", ["four-inverter", "gridkit", "cigre-lv"])
@pytest.mark.parametrize("noise", [0, 0.4])
def test_a_healthy_bench_raises_no_false_alarm(tmp_path, bench, noise):
    swings = [
        (at_s / 2, f"dispatch = {{ p_pu = {(-1) ** at_s}, q_pu = {(-1) ** (at_s // 3)} }}")
        for at_s in range(1, 9)
    ]
    noisy = [(0, f'fault = {{ kind = "noise", factor = {noise} }}')] if noise else []
    run = play(tmp_path, scenario_file(tmp_path, 14, *noisy, *swings), BENCHES / f"{bench}.toml")
    assert not run.events("fault")
    assert not run.events("assumption")
    assert run.summary["outside_certificate"] == []


def test_wrong_droop_gains_are_noticed(tmp_path):
    wrong = (1, 'fault = { kind = "droop", inverters = ["inv1"], factor = 1.5 }')
    run = play(tmp_path, scenario_file(tmp_path, 8, (0.5, "dispatch = { p_pu = 0.9 }"), wrong))
    assert "droop" in run.causes("assumption", "inv1")
    assert not run.events("assumption", "inv0")
    assert "left what the certificate assumes" in run.summary["sentence"]


def test_a_slow_reply_breaks_the_timing_assumption_of_sampled_only(tmp_path):
    slow = (1, 'fault = { kind = "late_replies", inverters = ["inv1"], delay_s = 0.03, duration_s = 0.3 }')
    scenario = scenario_file(tmp_path, 3, slow)
    sampled, box = (play(tmp_path, scenario, filter=name) for name in ("sampled", "box"))
    assert sampled.causes("assumption") == {"timing"}
    assert not box.events("assumption")
    assert box.summary["timing"]["missed"] > 0


@pytest.mark.parametrize("delay_s", [0.015, 0.03, 0.06, 0.1])
def test_the_filter_drives_no_swing_through_a_link_that_has_become_slow(tmp_path, delay_s):
    slow = (2, f'fault = {{ kind = "late_replies", delay_s = {delay_s} }}')
    run = play(tmp_path, scenario_file(tmp_path, 8, COMMAND, slow, SECOND))
    assert all(SAFE[0] <= sample.p_applied_pu <= 0.8 for sample in run.samples("inv1"))
    assert run.summary["extremes"]["current_pu"] < 0.9


@pytest.mark.parametrize(("delay_s", "bypassed"), [(0.3, False), (0.5, True), (1.0, True)])
def test_a_swing_from_a_delay_that_the_agent_cannot_see_is_stopped(tmp_path, delay_s, bypassed):
    events = (
        COMMAND,
        (2, f'fault = {{ kind = "delay", delay_s = {delay_s} }}'),
        SECOND,
        (4, "load = { bus = 3, p_pu = 0.6, q_pu = 0.25 }"),
        (5, 'dispatch = { inverters = ["inv0", "inv1"], p_pu = 1 }'),
        (5, 'dispatch = { inverters = ["inv2", "inv3"], p_pu = -1 }'),
        (7, "dispatch = { p_pu = 0.45 }"),
    )
    run = play(tmp_path, scenario_file(tmp_path, 22, *events))
    assert ("runaway" in run.causes("fault")) == bypassed
    assert not run.events("violation")
    for name in NAMES:
        assert max(sample.current_pu for sample in run.samples(name, 18)) < 0.8
        assert run.samples(name)[-1].mode == "active"


def test_an_overload_voids_the_proof_and_the_run_says_so(tmp_path):
    surge = (1, "load = { bus = 3, p_pu = 5, q_pu = 3 }")
    run = play(tmp_path, scenario_file(tmp_path, 3, surge))
    assert run.summary["verdict"] == "fail"
    assert {"current", "load"} <= run.causes("assumption")


def test_outside_the_safe_set_the_command_is_set_aside_until_the_state_is_back(tmp_path):
    bias = (4, 'fault = { kind = "voltage_offset", inverters = ["inv1"], factor = -30, duration_s = 0.1 }')
    run = play(tmp_path, scenario_file(tmp_path, 6, (0.5, "dispatch = { q_pu = -1 }"), bias))
    assert "safe_set" in run.causes("assumption", "inv1")
    assert all(sample.q_applied_pu >= SAFE[1] for sample in run.samples("inv1", 4.01, 4.09))
    assert run.samples("inv1")[-1].q_applied_pu < 0
