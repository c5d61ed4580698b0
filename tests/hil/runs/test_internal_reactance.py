"""Whole runs of a standard inverter that is measured in front of its reactance."""

import pytest

from hil.bench.read_bench import load_bench
from plant.powerflow import equilibrium
from tests.benches import bench_values, write_bench
from tests.runs import play, scenario_file

BEHIND = {"inverter.0.coupling_x_pu": 0.01, "inverter.0.internal_x_percent": 14}


def test_at_rest_it_reads_its_terminal_and_raises_no_event(tmp_path):
    bench = write_bench(tmp_path, BEHIND, bench_values("campus"))
    point = equilibrium(load_bench(bench).problem.grid)
    run = play(tmp_path, scenario_file(tmp_path, 2), bench, filter="off")
    assert abs(point.voltages[0]) - point.v[0] > 0.01
    assert run.samples("bess-a")[-1].voltage_pu == pytest.approx(point.v[0], abs=0.001)
    assert list(run.record.events()) == [] and run.summary["verdict"] == "pass"


@pytest.mark.parametrize(("p_limit_pu", "verdict"), [(0.6, "none"), (0.9, "pass")])
def test_a_run_past_its_own_limiter_does_not_pass(tmp_path, p_limit_pu, verdict):
    bench = write_bench(tmp_path, BEHIND | {"inverter.0.p_limit_pu": p_limit_pu}, bench_values("campus"))
    scenario = scenario_file(tmp_path, 1.5, (0.2, 'dispatch = { inverters = ["bess-a"], p_pu = 1.0 }'))
    run = play(tmp_path, scenario, bench, filter="off")
    assert run.summary["verdict"] == verdict
    assert ("limiter" in run.causes("assumption")) == (verdict == "none")
