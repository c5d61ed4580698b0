"""A run whose agents are spread over two processes behaves as one whose agents are not."""

import os
import signal
from collections import Counter

import pytest

import hil.runs.agent_process
from droopguard import BenchFailure, Lab
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.cli import main
from hil.runs.agent_process import by_process
from hil.runs.options import Options
from hil.runs.preflight import RunSetup
from hil.scenario.scenario import Scenario
from tests.runs import play, scenario_file
from tests.support import droopguard

CAMPUS, LAST = BENCHES / "campus.toml", "bess-c"


@pytest.fixture(autouse=True)
def two_processes(monkeypatch):
    monkeypatch.setattr(hil.runs.agent_process, "CYCLES_PER_PROCESS", 1)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)


@pytest.mark.parametrize(
    ("bench", "clock", "sizes"),
    [("campus", "real", [2, 1]), ("campus", "virtual", [3]), ("site", "real", [3])],
)
def test_only_a_real_clock_run_with_no_switch_is_spread(bench, clock, sizes):
    setup = RunSetup(load_bench(BENCHES / f"{bench}.toml"), Scenario(None, 1), Options(clock=clock), None)
    assert [len(names) for names in by_process(setup)] == sizes


@pytest.mark.real_time
def test_commands_grants_and_faults_reach_the_other_process_and_its_record_is_whole(tmp_path):
    events = (
        (0.5, f'dispatch = {{ inverters = ["{LAST}"], p_pu = 0.2 }}'),
        (4, f'fault = {{ kind = "broker", inverters = ["{LAST}"], duration_s = 0.5 }}'),
    )
    run = play(tmp_path, scenario_file(tmp_path, 6, *events), CAMPUS, clock="real", filter="pooled")
    assert run.summary["verdict"] == "pass", run.summary["sentence"]
    assert run.summary["commands"]["total"] >= 1 and run.summary["commands"]["modified"] >= 1
    assert max(sample.p_applied_pu or 0 for sample in run.samples(LAST)) == pytest.approx(0.2)
    assert {event.inverter for event in run.record.events() if event.cause == "broker"} == {LAST}
    cycles = Counter(sample.inverter for sample in run.record.samples())
    assert cycles[LAST] + sum(sample.missed for sample in run.samples(LAST)) == pytest.approx(61, abs=1)
    assert list(run.record.manifest["devices"]) == list(cycles) == ["bess-a", "bess-b", LAST]
    assert main(["verify", str(run.result.folder)]) == 0


def until(lab, condition):
    while not condition():
        assert lab.time_s < 30
        lab.wait(0.1)


@pytest.mark.real_time
def test_a_stop_reaches_it_and_costs_the_pass(tmp_path):
    with Lab(CAMPUS, clock="real", filter="ramp", out=tmp_path / "run") as lab:
        lab.send(LAST, p_pu=0.18)
        until(lab, lambda: lab.status(LAST).p_applied_pu == 0.18)
        assert LAST in droopguard("stop", CAMPUS, "--broker", lab.broker_url).stdout
        until(lab, lambda: (lab.status(LAST).mode, lab.status(LAST).p_applied_pu) == ("stopped", 0.16))
    assert not lab.finish().passed and LAST in lab.finish().summary["sentence"]


@pytest.mark.real_time
def test_its_death_ends_the_run_with_no_verdict(tmp_path):
    with Lab(CAMPUS, clock="real", filter="ramp", out=tmp_path / "run") as lab:
        (process,) = lab._session.group.processes
        process._child.process.send_signal(signal.SIGKILL)
        with pytest.raises(BenchFailure, match="a process of agents ended unexpectedly"):
            lab.wait(30)
    assert lab.finish().summary["verdict"] == "none"


@pytest.mark.real_time
def test_it_leaves_by_itself_when_the_run_s_process_is_gone(tmp_path):
    with Lab(CAMPUS, clock="real", filter="ramp", out=tmp_path / "run") as lab:
        (process,) = lab._session.group.processes
        process._child.end_input()
        with pytest.raises(BenchFailure):
            lab.wait(30)
        assert process._child.process.wait(30) == 0
