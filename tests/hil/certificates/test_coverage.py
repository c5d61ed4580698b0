"""A run says when the plant leaves what the certificate assumed."""

import json

import pytest

from hil.builtin import BENCHES, SCENARIOS
from tests.runs import bench_file, play, scenario_file


def test_the_shipped_load_step_is_covered(tmp_path):
    assert play(tmp_path, SCENARIOS / "voltage-sag.toml").summary["outside_certificate"] == []


@pytest.mark.parametrize(("p_pu", "outside"), [(0.78, False), (1.0, True)])
def test_a_load_beyond_the_declared_range(tmp_path, p_pu, outside):
    scenario = scenario_file(tmp_path, 2, (1, f"load = {{ bus = 1, p_pu = {p_pu}, q_pu = 0.49 }}"))
    run = play(tmp_path, scenario, BENCHES / "gridkit.toml")
    assert [(event.cause, event.start_s) for event in run.events("assumption")] == [("load", 1.0)] * outside
    assert any("bus 1" in line for line in run.summary["outside_certificate"]) == outside


def test_an_emulator_slower_than_the_bench_says(tmp_path):
    bench = bench_file(tmp_path, ('name = "inv2"', 'name = "inv2"\nemulator = { delay_s = 0.08 }'))
    run = play(tmp_path, scenario_file(tmp_path, 0.5), bench)
    assert "inv2 is emulated with delay_s" in run.summary["outside_certificate"][0]


def test_an_emulator_with_the_other_kind_of_set_point(tmp_path):
    bench = bench_file(tmp_path, ('name = "inv2"', 'name = "inv2"\nemulator = { set_point = "direct" }'))
    run = play(tmp_path, scenario_file(tmp_path, 0.5), bench)
    assert "inv2 is emulated with set_point" in run.summary["outside_certificate"][0]


def test_a_line_trip(tmp_path):
    ring = ("lines = [", "lines = [\n  { from = 0, to = 5, r_pu = 0.03, x_pu = 0.06 },")
    trip = (1, "line = { from = 0, to = 5, closed = false }")
    run = play(tmp_path, scenario_file(tmp_path, 3, trip), bench_file(tmp_path, ring))
    assert "bus 0 to bus 5 opened" in run.summary["outside_certificate"][0]
    assert run.samples("inv0", 1, 1)[0].p_pu < run.samples("inv0", 0.9, 0.9)[0].p_pu - 0.02


def test_an_inverter_leaves_and_joins(tmp_path):
    events = (
        (1, 'inverter = { name = "inv1", connected = false }'),
        (4, 'inverter = { name = "inv1", connected = true }'),
        (4.1, 'dispatch = { inverters = ["inv1"], p_pu = 0.55 }'),
    )
    run = play(tmp_path, scenario_file(tmp_path, 9, *events))
    left, joined = (event.message for event in run.events("assumption") if event.cause == "line_up")
    assert left.startswith("inv1 left")
    assert "the new topology keeps" in left
    assert joined.startswith("inv1 joined")
    assert run.causes("fault") == {"not_running"}
    assert run.samples("inv0", 3.9, 3.9)[0].p_pu > 0.58, "the others carry its share"
    assert run.samples("inv1")[-1].p_applied_pu == 0.55
    assert run.summary["verdict"] == "pass"


def test_joining_a_bus_that_has_sagged_below_the_limit_is_a_violation(tmp_path):
    events = [
        (at_s, f'inverter = {{ name = "inv2", connected = {on} }}')
        for at_s, on in ((1, "false"), (4, "true"))
    ]
    run = play(tmp_path, scenario_file(tmp_path, 5, *events))
    assert [(event.inverter, event.start_s) for event in run.events("violation")] == [("inv2", 4)]
    assert run.summary["verdict"] == "fail"


def test_faults_that_are_each_covered_may_not_be_together(tmp_path):
    mistuned = 'fault = { kind = "droop_p", inverters = ["inv1"], factor = 1.015, duration_s = 0.5 }'
    run = play(tmp_path, scenario_file(tmp_path, 2, (0.1, mistuned), (1, mistuned), (1.2, mistuned)))
    (line,) = run.summary["outside_certificate"]
    assert line.startswith("at 1.2 s") and "droop_p at inv1" in line


def test_a_proof_for_exact_gains_does_not_cover_their_tolerance(tmp_path):
    mistuned = (0.1, 'fault = { kind = "tau", factor = 1.01 }')
    run = play(tmp_path, scenario_file(tmp_path, 0.2, mistuned), BENCHES / "gridkit.toml", filter="box")
    covered = json.loads((run.result.folder / "certificate.json").read_text())["data"]["covers_mistuning"]
    assert bool(run.summary["outside_certificate"]) != covered
