"""What a summary says that the filter did."""

import json
import shutil

import pytest

from hil.api import Lab
from hil.cli import main
from hil.reports.run_data import RunData
from hil.telemetry.delivery import Delivery, delivered_share, percent
from tests.hil.verdict.rig import calm_pair, during, judge
from tests.runs import play, scenario_file


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return calm_pair(tmp_path_factory.mktemp("pair"))


def left(p_pu):
    return f'dispatch = {{ inverters = ["left"], p_pu = {p_pu} }}'


@pytest.fixture(scope="module")
def ramped(pair, tmp_path_factory):
    """A step that passes at once, one that is slowed, and one beyond the box."""
    folder = tmp_path_factory.mktemp("ramped")
    scenario = scenario_file(folder, 40, (10, left(0.42)), (15, left(0.6)), (22, left(-1)))
    return play(folder, scenario, pair, filter="ramp")


def test_each_command_counts_against_what_is_in_force_when_it_is_replaced():
    one, other = Delivery((0.5, 0.0)), Delivery((0.0, 0.0))
    one.see(None, (0.5, 0.0), (0.1, 0.0))
    assert delivered_share([one, other]) is None
    for in_force in (0.6, 0.7, 0.9):
        one.see(1, (1.0, 0.0), (in_force, 0.0))
    one.see(2, (0.5, -0.5), (0.5, -0.5))
    assert delivered_share([one]) == pytest.approx(1 - 0.1 / 1.0)
    other.see(1, (1.0, 0.0), (1.0, 0.0))
    other.see(None, (0.0, 0.0), (0.0, 0.0))
    assert delivered_share([one, other]) == pytest.approx(1 - 1.1 / 2.0)
    assert (percent(0.99999), percent(1.0)) == ("99.9%", "100%")


def test_slowed_is_told_from_cut(ramped):
    summary, reach = ramped.summary, ramped.samples("left")[-1].p_applied_pu
    assert (summary["verdict"], summary["commands"]["modified"]) == ("pass", 2)
    assert summary["filtering"] == {"slowed": 1, "cut": 1, "unbidden_s": 0, "unbidden_pu": 0}
    assert "2 of 3 commands were changed (1 only slowed, 1 cut)" in summary["sentence"]
    share = pytest.approx(1 - (reach + 1) / (0.02 + 0.2 + 1.4))
    assert summary["delivered_share"] == share
    assert summary["delivered_by_inverter"] == {"left": share, "right": None}
    messages = {event.cause: event.message for event in ramped.events("intervention")}
    assert "slowed" in messages["ramp"] and "cut" in messages["box"]


def test_a_lab_gives_the_reach_beside_the_bounds(pair, ramped, tmp_path):
    with Lab(pair, filter="ramp", out=tmp_path / "run") as lab:
        status = lab.status("left")
    assert status.reach["p_min_pu"] == ramped.samples("left")[-1].p_applied_pu < status.p_min_pu


def test_a_killed_runs_report_has_the_same_share(ramped, tmp_path):
    folder = shutil.copytree(ramped.result.folder, tmp_path / "killed")
    (folder / "summary.json").unlink()
    assert RunData(folder).delivered_share == pytest.approx(ramped.summary["delivered_share"])


def replayed(out, *words):
    assert main(["replay", *map(str, words), "--out", str(out)]) == 0
    return json.loads((out / "replay.json").read_text())


@pytest.mark.parametrize("kind", [None, "missing", "alarm", "broker"])
def test_replay_gives_back_what_ramp_did(pair, tmp_path, kind):
    faults = [(16, f'fault = {{ kind = "{kind}", duration_s = 2 }}')] if kind else []
    run = play(tmp_path, scenario_file(tmp_path, 40, (10, left(-1)), *faults), pair, filter="ramp")
    folder = run.result.folder
    outcome = replayed(tmp_path / "out", folder, "--certificate", folder / "certificate.json")
    found = outcome["inverters"]["left"]
    assert found["first_differs_s"] is None
    assert 0 < found["slowed"] == found["causes"]["ramp"] < found["changed"]
    assert outcome["delivered_share"] == pytest.approx(run.summary["delivered_share"])


@pytest.mark.parametrize("row", ["{},1,50,0.4,0.1,0.6", "{},,,,,0.6"], ids=["long", "then unmeasured"])
def test_a_ramp_goes_on_across_a_long_gap_in_a_log(pair, ramped, tmp_path, row):
    log = tmp_path / "log.csv"
    rows = ["0,1,50,0.4,0.1,0.6", row.format(1e6), "2e6,1,50,0.4,0.1,0.6", "3e6,1,50,0.4,0.1,0.6"]
    log.write_text("\n".join(["time_s,voltage_pu,frequency_hz,p_pu,q_pu,p_requested_pu", *rows, ""]))
    certificate = ramped.result.folder / "certificate.json"
    outcome = replayed(
        tmp_path / "out", log, "--bench", pair, "--inverter", "left", "--certificate", certificate
    )
    assert outcome["delivered_share"] == pytest.approx(1)


@pytest.mark.parametrize(("end_s", "verdict"), [(11, "fail"), (16, "pass")])
def test_a_scenario_can_require_a_share(pair, tmp_path, end_s, verdict):
    scenario = scenario_file(tmp_path, end_s, (10, left(0.6)), tail="[expect]\ndelivered_share = 0.99")
    summary = play(tmp_path, scenario, pair, filter="ramp").summary
    assert (summary["verdict"], summary["checks"][-1]["name"]) == (verdict, "delivered share")


def test_a_command_that_a_fault_dropped_is_not_delivered(pair, tmp_path):
    events = (2, left(0.5)), (5, 'fault = { kind = "alarm" }')
    assert (
        play(tmp_path, scenario_file(tmp_path, 4, events[0]), pair, filter="off").summary["delivered_share"]
        == 1
    )
    assert (
        play(tmp_path, scenario_file(tmp_path, 8, *events), pair, filter="off").summary["delivered_share"]
        == 0
    )


def test_moves_with_no_command_are_told():
    still = judge(filter="sampled", duration_s=2)
    assert still["sentence"].endswith("no command was accepted. The filter moved no set-point.")
    moved = judge(during(0.5, 1.5, {"p_applied_pu": 0.15}), filter="sampled", duration_s=2)
    assert moved["sentence"].endswith("the filter kept set-points up to 0.3 pu from nominal, for 1.00 s.")
    assert moved["delivered_share"] is None
