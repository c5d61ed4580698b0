"""A filter of the user's own in a campaign and in a replay."""

import csv
import json
from pathlib import Path

import pytest

from hil.cli import main
from tests.runs import FOUR, play, scenario_file
from tests.support import ROOT

pytestmark = pytest.mark.sockets

FILTERS = Path(__file__).with_name("filters.py")
BARRIER = f"{ROOT / 'examples' / 'barrier_filter.py'}:Barrier"


def campaign(folder, user, name="off", duration_s=0.6):
    words = "campaign", FOUR, "--runs", 12, "--duration", duration_s, "--filter", name, "--out", folder
    status = main([*map(str, words), *(("--user-filter", user) if user else ())])
    summary = json.loads((folder / "summary.json").read_text())
    return status, summary, summary["filters"][name]


@pytest.fixture(autouse=True)
def _one_core(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def test_a_campaign_judges_it_alone_and_its_failures_repeat_through_the_agents(tmp_path):
    status, summary, result = campaign(tmp_path, f"{FILTERS}:Greedy")
    assert status == 1 and "under the user filter filters.py:Greedy alone" in summary["sentence"]
    assert result["margins"]["voltage-low"]["broken_runs"] >= 10
    (failure,) = (each for each in result["scenarios"] if each["limit"] == "voltage-low")
    assert failure["reproduced"]
    assert all(text.endswith(f"{FILTERS}:Greedy") for text in (failure["command"], summary["repeat"]))
    assert (tmp_path / "user-filter.py").read_text() == FILTERS.read_text()


def test_a_campaign_in_which_it_has_a_fault_is_no_pass(tmp_path):
    status, _, result = campaign(tmp_path, f"{FILTERS}:Raises", "box")
    assert (status, result["verdict"], result["failures"]) == (3, "none", 0)
    assert 0 < result["user_filter"]["faulted_runs"] <= 12
    assert "inv1's user filter raised ZeroDivisionError" in result["user_filter"]["first_fault"]
    assert "return 1 / 0" in (tmp_path / "report.html").read_text()


def test_one_that_changes_nothing_leaves_a_campaign_as_it_was(tmp_path):
    (tmp_path / "same.py").write_text("def same(inverter):\n  return lambda measured, *command: command")
    plain, same = (
        campaign(tmp_path / name, user, "box")[2]
        for name, user in (("a", None), ("b", f"{tmp_path}/same.py:same"))
    )
    assert same.pop("user_filter")["faulted_runs"] == 0
    assert same == plain


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    scenario = scenario_file(folder, 1, (0.1, "dispatch = { p_pu = 0.6, q_pu = -1 }"))
    result = play(folder, scenario, filter="off", user_filter=BARRIER).result
    (result.folder / "user-filter.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    return result.folder


def replay(run, out, *words):
    status = main(["replay", str(run), "--filter", "off", "--out", str(out), *words])
    with (out / "replay.csv").open() as table:
        return status, json.loads((out / "replay.json").read_text()), list(csv.DictReader(table))


def test_a_replay_with_the_same_filter_gives_the_runs_own_set_points(recorded, tmp_path):
    status, summary, rows = replay(recorded, tmp_path, "--user-filter", BARRIER)
    found = summary["inverters"]["inv0"]
    assert (status, found["changed"], found["first_differs_s"]) == (0, 0, None)
    assert found["changed_by_user_filter"] > 30
    assert all(float(row["q_user_pu"]) == pytest.approx(float(row["q_applied_pu"])) for row in rows)


def test_the_copy_in_a_run_folder_is_never_run(recorded, tmp_path):
    _, summary, rows = replay(recorded, tmp_path)
    assert main(["report", str(recorded)]) == 0
    assert not (recorded.parent / "ran").exists()
    assert rows[-1]["q_filtered_pu"] == "-1.0" and "had the user filter" in summary["notes"][-1]


def test_a_fault_in_a_replay_gives_the_safe_set_point_and_status_3(recorded, tmp_path, capsys):
    status, summary, rows = replay(recorded, tmp_path, "--user-filter", f"{FILTERS}:Loops")
    assert status == 3 and "in go_wrong" in capsys.readouterr().out
    assert [name for name, found in summary["inverters"].items() if found["user_filter_fault"]] == ["inv1"]
    assert [row["p_filtered_pu"] for row in rows[-4:]] == ["0.6", "0.45", "0.6", "0.6"]
