"""The state against the ranges that the proof gives."""

import pytest

from filter import Measurement
from hil.agent.proven import outside_proof
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain
from tests.hil.verdict.rig import calm_pair
from tests.runs import play, scenario_file

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module", params=["box", "ramp"])
def setup(request, tmp_path_factory):
    bench = load_bench(calm_pair(tmp_path_factory.mktemp("pair")))
    return AgentSetup(bench, "left", obtain(bench, request.param, None, None), True)


@pytest.mark.parametrize(("errors", "outside"), [(0.9, False), (1.1, True)])
def test_only_more_than_the_tolerance_is_outside(setup, errors, outside):
    proven, tolerance = setup.proven, setup.bench.problem.tolerance
    current_error = 2**0.5 * tolerance.power + proven.current * tolerance.voltage
    cases = [("current", 1.0, 0.0, proven.current + errors * current_error)]
    for end, sign in ((0, -errors), (1, errors)):
        cases.append(("voltage", proven.voltage[end] + sign * tolerance.voltage, 0.0, 0.5))
        cases.append(("frequency", 1.0, proven.omega[end] + sign * tolerance.omega, 0.5))
    for quantity, v, omega, current in cases:
        said = outside_proof(setup, Measurement(v, omega, 0.5, 0.0), current)
        assert (quantity in said) if outside else (said is None)


def test_commands_alone_stay_inside_and_an_undeclared_load_does_not(setup, tmp_path):
    hostile = (0.1, "dispatch = { p_pu = -1, q_pu = -1 }"), (8, "dispatch = { p_pu = 1, q_pu = 1 }")
    run = play(tmp_path, scenario_file(tmp_path, 16, *hostile), setup.bench.path, filter=setup.filter)
    assert run.summary["outside_certificate"] == []
    heavy = 0.1, "load = { bus = 3, p_pu = 3.2, q_pu = 1 }"
    run = play(tmp_path, scenario_file(tmp_path, 3, heavy), setup.bench.path, filter=setup.filter)
    assert "proven_range" in run.causes("assumption")
    assert any("that the proof gives" in line for line in run.summary["outside_certificate"])
