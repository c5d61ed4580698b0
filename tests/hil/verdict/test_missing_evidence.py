"""Each thing that a pass rests on, taken away."""

import asyncio
import math
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from hil import api
from hil.bench.read_bench import load_bench
from hil.devices.device import DeviceError
from hil.errors import BenchFailure
from hil.runs.standalone_emulator import emulate
from hil.scenario.scenario import Expectations
from hil.telemetry.folder import RunFolder
from hil.verdict.evidence import Evidence
from hil.verdict.junit import junit
from hil.verdict.summarise import summarise
from tests.benches import edited_bench, write_bench
from tests.hil.verdict.rig import ENDING, during, judge
from tests.hil.verdict.states import true_state
from tests.ports import free_port
from tests.runs import FOUR, NAMES, as_hardware, emulator, play, scenario_file

PERIOD_S = 0.02
LIMITS = ["voltage limit", "frequency limit", "current limit"]
UNREAD = dict.fromkeys(("voltage_pu", "frequency_hz", "current_pu", "p_pu", "q_pu"))


async def refuse():
    raise DeviceError("no reply")


def unjudged(summary):
    return [check["name"] for check in summary["not_judged"]]


def test_whole_evidence_passes():
    summary = judge()
    assert (summary["verdict"], unjudged(summary), summary["unseen_s"]) == ("pass", [], 0)
    assert [check["name"] for check in summary["checks"]] == LIMITS
    assert summary["longest_gap_s"] == pytest.approx(PERIOD_S)


@pytest.mark.parametrize("blank", [None, UNREAD, {"p_pu": None}], ids=["no cycle", "unread", "part"])
@pytest.mark.parametrize(("start_s", "end_s"), [(0, 1.1), (7, 8.1), (18.9, 21)])
def test_a_long_gap_anywhere_leaves_no_verdict(start_s, end_s, blank):
    summary = judge(during(start_s, end_s, blank))
    assert (summary["verdict"], unjudged(summary), summary["checks"]) == ("none", LIMITS, [])
    assert summary["longest_gap_s"] == pytest.approx(1.11, abs=0.011)
    assert summary["unseen_s"] == pytest.approx(summary["longest_gap_s"] - PERIOD_S)
    assert summary["unseen_by_inverter"]["inv0"]["unseen_s"] == 0


@pytest.mark.parametrize(
    ("edits", "gap_s", "verdict"),
    [
        ({}, 0.9, "pass"),
        ({"safety.longest_gap_s": 0.5}, 0.9, "none"),
        ({"safety.longest_gap_s": 8}, 7, "pass"),
        ({"link.period_s": 0.5, "link.revert_s": 3}, 1, "pass"),
        ({"link.period_s": 0.5, "link.revert_s": 3}, 1.5, "none"),
    ],
)
def test_the_gap_allowed_is_the_setting_or_three_periods(tmp_path, edits, gap_s, verdict):
    assert judge(during(5, 5 + gap_s, None), edited_bench(tmp_path, edits))["verdict"] == verdict


def test_many_short_gaps_leave_no_verdict():
    summary = judge(lambda time_s: UNREAD if time_s % 1 > 0.5 else {})
    assert (summary["verdict"], summary["longest_gap_s"] < 1) == ("none", True)


def test_a_loop_that_is_merely_slow_still_gives_a_verdict():
    summary = judge(lambda time_s: None if round(time_s / PERIOD_S) % 4 else {})
    assert (summary["verdict"], summary["unseen_s"]) == ("pass", pytest.approx(15))


def test_an_inverter_that_was_never_read_leaves_no_verdict_however_short_the_run():
    summary = judge(lambda _: UNREAD, duration_s=0.1)
    assert (summary["verdict"], "inv1 was never read" in summary["sentence"]) == ("none", True)


def test_readings_that_turn_out_frozen_count_as_a_gap():
    def change(time_s):
        return during(5, 7, {"voltage_pu": 1.01})(time_s) or during(7, 7.2, UNREAD)(time_s)

    assert judge(change)["verdict"] == "pass"
    summary = judge(change, frozen_s=7.0)
    assert (summary["verdict"], summary["longest_gap_s"]) == ("none", pytest.approx(2.2))


def test_a_limit_that_was_seen_to_break_fails_despite_a_gap():
    summary = judge(lambda time_s: {"voltage_pu": 0.85} if time_s < 1 else None)
    assert (summary["verdict"], unjudged(summary)) == ("fail", LIMITS[1:])
    cases = ElementTree.fromstring(junit("suite", summary))
    assert [case.get("name") for case in cases.findall(".//testcase[skipped]")] == LIMITS[1:]


def test_an_overload_that_the_current_registers_hide_fails():
    summary = judge(during(5, 5.1, {"current_pu": 0.0, "p_pu": 1.6, "q_pu": 0.0}))
    assert (summary["verdict"], summary["extremes"]["current_pu"]) == ("fail", pytest.approx(1.6))
    assert ("inv1", "violation", "current") in summary["raised"]


@pytest.mark.parametrize(
    ("change", "duration_s", "verdict"),
    [
        (during(5, 7, {"current_pu": 0.0}), 20, "none"),
        (during(0, 1, {"current_pu": 0.0}), 0.5, "none"),
        (during(5, 7, {"p_pu": 0.0, "q_pu": 0.0}), 20, "none"),
        (during(5, 5.5, {"current_pu": 0.0}), 20, "pass"),
        (during(0, 21, {"current_pu": 0.9}), 20, "pass"),
    ],
    ids=["dead", "dead in a short run", "dead power", "refreshed late", "unbalanced"],
)
def test_current_that_does_not_fit_the_power_is_not_judged(change, duration_s, verdict):
    summary = judge(change, duration_s=duration_s)
    assert (summary["verdict"], unjudged(summary)) == (verdict, ["current limit"] * (verdict == "none"))


def test_an_angle_limit_needs_every_angle_but_the_references(tmp_path):
    bench = edited_bench(tmp_path, {"limits.angle_rad": 0.5})
    summary = judge(lambda _: {"angle_rad": 0.1}, bench)
    assert (summary["verdict"], unjudged(summary)) == ("none", ["angle limit"])
    assert [name for name in NAMES if f"angle of {name}" in summary["sentence"]] == ["inv2", "inv3"]
    assert "angle of inv1" in judge(during(0, 10, {"angle_rad": 0.1}), bench)["sentence"]
    assert judge(lambda _: {"angle_rad": 0.6}, bench)["verdict"] == "fail"


def test_a_run_that_is_not_whole_lists_every_expectation():
    expect = Expectations((0.9, 1.1), (59, 61), 1.0, 1.0, modified_share=1, delivered_share=0)
    summary = judge(expect=expect, failures=["it was stopped"], duration_s=1)
    assert (summary["verdict"], len(unjudged(summary))) == ("none", 6)


def test_settling_needs_every_inverter():
    expect = Expectations(settling_s=19.5)
    assert judge(expect=expect, settled_s=19.5)["verdict"] == "pass"
    assert unjudged(judge(during(19.4, 21, None), expect=expect, settled_s=19.5)) == ["settling time"]


@pytest.mark.parametrize(
    ("commanded", "ending", "verdict"),
    [
        (True, {}, "pass"),
        (False, {}, "none"),
        (True, {"shadow": ["inv1"]}, "none"),
        (True, {"undelivered": ["inv2"]}, "none"),
    ],
)
def test_a_delivered_share_needs_commands_that_arrived_and_were_written(commanded, ending, verdict):
    command = {"command": 1, "p_requested_pu": 0.6, "p_applied_pu": 0.6} if commanded else {}
    summary = judge(lambda _: command, expect=Expectations(delivered_share=0.9), duration_s=1, **ending)
    assert (summary["verdict"], unjudged(summary)) == (verdict, ["delivered share"] * (verdict == "none"))


@pytest.mark.parametrize(
    "change",
    [
        None,
        {"connected": [False] * 4},
        {"voltages": [math.inf] * 4},
        {"angles": [0, math.nan, 0, 0]},
        {"omegas": [0, math.nan, 0, 0]},
        {"unsettled": 0.1},
    ],
)
def test_a_plant_that_gave_no_sound_state_leaves_no_verdict(change):
    def verdict(change):
        bench = load_bench(FOUR)
        evidence = Evidence(bench, [], math.inf, dict.fromkeys(NAMES, "simulated"))
        if change is not None:
            evidence.observe(true_state(**{"powers": [0.5] * 4} | change))
        return summarise(bench, Expectations(), evidence, ENDING)["verdict"]

    assert (verdict({}), verdict(change)) == ("pass", "none")


@pytest.mark.parametrize(("key", "column"), [("p_limit_pu", "p_pu"), ("q_limit_pu", "q_pu")])
def test_output_past_the_inverters_own_limiter_is_no_pass(tmp_path, key, column):
    bench = write_bench(tmp_path, {f"inverter.1.{key}": 0.55 if column == "p_pu" else 0.2})
    push = 0.1, f'dispatch = {{ inverters = ["inv1"], {column} = 0.8 }}'
    assert play(tmp_path, scenario_file(tmp_path, 0.2), bench, filter="off").result.passed
    run = play(tmp_path, scenario_file(tmp_path, 2, push), bench, filter="off")
    assert (run.summary["verdict"], key in run.summary["sentence"]) == ("none", True)
    assert [event.inverter for event in run.events("assumption")] == ["inv1"]
    measured = judge(during(0.5, 0.6, {column: 0.56, "current_pu": 0.7}), load_bench(bench), duration_s=1)
    assert (measured["verdict"], measured["raised"]) == ("none", {("inv1", "assumption", "limiter")})


@pytest.mark.sockets
def test_the_emulator_alone_passes_nothing_outside_the_model(tmp_path):
    bench = edited_bench(tmp_path)
    grid = bench.problem.grid
    units = tuple(replace(unit, p_limit=0.1) for unit in grid.inverters)
    bench = replace(bench, problem=replace(bench.problem, grid=replace(grid, inverters=units)))
    outcome = asyncio.run(emulate(bench, None, "127.0.0.1", free_port(4), 0.3, lambda _: None))
    assert (outcome["verdict"], unjudged(outcome)) == ("none", LIMITS)


def test_a_loss_minimiser_that_never_commanded_is_no_pass(tmp_path):
    silent = 0, 'fault = { kind = "coordinator" }'
    run = play(tmp_path, scenario_file(tmp_path, 0.5, silent, head='coordinator = "losses"'), filter="off")
    assert (run.summary["verdict"], "loss minimiser" in run.summary["sentence"]) == ("none", True)


def test_a_lab_whose_driver_crashed_is_no_pass(tmp_path):
    with pytest.raises(KeyError), api.Lab(FOUR, filter="off", out=tmp_path / "run") as lab:
        lab.wait(0.1)
        raise KeyError
    summary = lab.finish().summary
    assert (summary["verdict"], "KeyError" in summary["sentence"]) == ("none", True)


def test_a_lab_whose_command_was_lost_is_no_pass(tmp_path):
    with api.Lab(FOUR, filter="off", out=tmp_path / "run") as lab:
        lab.send("inv0", p_pu=0.5)
        lab.wait(0.1)
        lab._session.coordinator.dispatcher.silent = True
        lab.send("inv1", p_pu=0.5)
        lab.wait(2.5)
    summary = lab.finish().summary
    assert (summary["verdict"], "command to inv1 never arrived" in summary["sentence"]) == ("none", True)


@pytest.mark.real_time
def test_a_device_that_falls_silent_over_real_sockets_leaves_no_verdict(tmp_path):
    silence = 3.5, 'fault = { kind = "lost_replies", inverters = ["inv0"], share = 1, duration_s = 1.5 }'
    with emulator(tmp_path, FOUR, "--scenario", scenario_file(tmp_path, 9, silence)) as plant:
        bench = as_hardware(tmp_path, plant.port)
        run = play(tmp_path, scenario_file(tmp_path, 6), bench, clock="real", filter="box", arm=True)
    assert (run.summary["verdict"], unjudged(run.summary)) == ("none", LIMITS)
    assert run.summary["unseen_by_inverter"]["inv0"]["longest_gap_s"] > 1.4


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (
            lambda agent, _: agent.supervisor.faults.update(alarm=("an alarm", 9.0)),
            "ended with a fault at inv0",
        ),
        (lambda agent, patch: patch.setattr(agent.supervisor, "_stopped", True), "emergency stop"),
        (lambda agent, patch: patch.setattr(agent._device, "release", refuse), "could not be confirmed"),
    ],
    ids=["fault", "stop", "release"],
)
def test_a_run_that_does_not_end_healthy_is_no_pass(tmp_path, monkeypatch, spoil, reason):
    with api.Lab(FOUR, filter="off", out=tmp_path / "run") as lab:
        spoil(lab._session.group.agents["inv0"], monkeypatch)
        lab.wait(0.1)
    summary = lab.finish().summary
    assert (summary["verdict"], reason in summary["sentence"]) == ("none", True)


def test_an_internal_error_is_no_pass(tmp_path):
    lab = api.Lab(FOUR, filter="off", out=tmp_path / "run")
    lab._session.group.agents["inv0"]._runaway = None
    with pytest.raises(BenchFailure, match="internal error"):
        lab.wait(0.1)
    with pytest.raises(AttributeError):
        lab.finish()
    assert RunFolder(tmp_path / "run").summary["verdict"] == "none"
