"""Continuous levels and each inverter's own limits, in a run's verdict, events, record and report."""

import pytest

from hil.telemetry.points import Points
from tests.benches import edited_bench, write_bench
from tests.hil.verdict.rig import during, judge
from tests.runs import play, scenario_file

pytestmark = pytest.mark.quick

CONTINUOUS = {"limits.continuous": {"current_pu": 0.8, "voltage_pu": [0.95, 1.1], "longest_s": 2}}
NAME = "current not above 0.8 pu for more than 2 s (continuous limit)"


def overload(folder, edits, seconds):
    """inv1 carries about 0.95 of its rated current while the dispatch stands."""
    events = (
        (at_s, f'dispatch = {{ inverters = ["inv1"], p_pu = {p} }}')
        for at_s, p in ((1, 1), (1 + seconds, 0.45))
    )
    scenario = scenario_file(folder, 10, *events)
    return play(folder, scenario, write_bench(folder, edits), clock="virtual", filter="off")


def test_a_continuous_level_may_be_passed_briefly(tmp_path):
    run = overload(tmp_path, CONTINUOUS, 1.5)
    low, current = run.summary["timed"]
    assert (run.summary["verdict"], run.events("violation")) == ("pass", [])
    assert (low["side"], low["level"], low["inverter"]) == ("below", 0.95, None)
    assert (current["name"], current["inverter"]) == (NAME, "inv1")
    assert 0.1 < current["longest_s"] < 2


def test_passing_it_for_too_long_fails_with_an_event(tmp_path):
    run = overload(tmp_path, CONTINUOUS, 6)
    assert [check["name"] for check in run.summary["checks"] if not check["passed"]] == [NAME]
    (event,) = run.events("violation")
    assert (event.inverter, event.cause) == ("inv1", "continuous_current")
    assert event.start_s == pytest.approx(run.summary["timed"][1]["start_s"] + 2, abs=0.05)
    assert "(continuous limit)" in (run.result.folder / "report.html").read_text()


@pytest.mark.parametrize(("owner", "verdict"), [(0, "pass"), (1, "fail")])
def test_an_inverters_own_limit_binds_it_alone(tmp_path, owner, verdict):
    own = {"current_pu": 0.8, "continuous": {"current_pu": 0.7, "longest_s": 1}}
    run = overload(tmp_path, {f"inverter.{owner}.limits": own}, 6)
    assert run.summary["verdict"] == verdict
    assert run.causes("violation") == ({"current", "continuous_current"} if owner else set())
    assert run.summary["timed"][0]["only"] == [f"inv{owner}"]
    point = Points(run.record.manifest).sample(run.samples("inv1")[0])
    assert f"current_max_pu={0.8 if owner else 1.5}," in point


def test_an_inverters_own_limit_may_be_wider(tmp_path):
    run = overload(tmp_path, {"limits.current_pu": 0.8, "inverter.1.limits": {"current_pu": 1.3}}, 6)
    assert (run.summary["verdict"], run.events("violation")) == ("pass", [])
    assert run.summary["extremes"]["current_pu"] > 0.8


@pytest.mark.parametrize(("end_s", "verdict"), [(6.5, "pass"), (8, "fail"), (21, "fail")])
def test_hardware_is_judged_by_its_readings(tmp_path, end_s, verdict):
    summary = judge(during(5, end_s, {"voltage_pu": 0.94}), edited_bench(tmp_path, CONTINUOUS))
    assert summary["verdict"] == verdict
    assert (("inv1", "violation", "continuous_voltage") in summary["raised"]) == (verdict == "fail")


def test_a_run_that_ends_past_a_level_is_no_pass(tmp_path):
    summary = judge(during(19, 21, {"voltage_pu": 0.94}), edited_bench(tmp_path, CONTINUOUS))
    assert summary["verdict"] == "none"
    assert "inv1 was below 0.95 pu from 19.00 s until the end" in summary["sentence"]
