"""What each release wrote still opens. Add a folder for a new format; never rewrite an old one."""

import json
import shutil
from pathlib import Path

import pytest

from hil import api
from hil.assess.record import Assessment
from hil.telemetry.folder import RunFolder
from hil.telemetry.shape import mismatch
from tests.influx import Influx, assert_stored
from tests.support import droopguard


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def succeeds(*words):
    done = droopguard(*words)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", ["run/certificate.json", "box.json", "paper.json"])
def test_certificates_are_still_proven(stored, name):
    assert "Proven" in succeeds("verify", stored / "run/bench.toml", stored / name)


def test_bench_scenario_map_and_profile_give_the_same_run(stored):
    old = stored / "run"
    before = json.loads((old / "summary.json").read_text())
    result = api.run(
        old / "bench.toml", old / "scenario.toml", certificate=old / "certificate.json", out=stored / "new"
    )
    assert result.summary.keys() >= before.keys()
    assert (result.summary["verdict"], result.summary["commands"]) == (before["verdict"], before["commands"])
    for name, final in before["final"].items():
        assert result.summary["final"][name] == pytest.approx(final, abs=1e-3)


def test_a_run_folder_is_redrawn_and_replayed(stored):
    succeeds("report", stored / "run")
    report = (stored / "run/report.html").read_text()
    assert "2 of 2 commands were changed" in report
    assert "of the commanded moves" in report
    succeeds("replay", stored / "run", "--out", stored / "replayed")


@pytest.mark.sockets
def test_an_upload_joins_the_stored_series_and_changes_none_of_their_points(stored, tmp_path):
    with Influx(tmp_path) as influx:
        influx.ask("CREATE DATABASE lab")
        influx.post("write", (stored / "points.txt").read_text(), db="lab")
        queries = [f"SELECT * FROM {name}" for name in ("telemetry", "safety_event", "agent")]
        before = [influx.rows(query, "lab") for query in queries]
        succeeds("upload", stored / "run", "--influx", influx.url("lab"))
        assert_stored(influx, "lab", RunFolder(stored / "run"))
        for query, old_rows in zip(queries, before, strict=True):
            now = influx.rows(query, "lab")
            assert old_rows and all(any(row.items() >= old.items() for row in now) for old in old_rows)


def test_a_summary_with_a_delivered_share_is_redrawn(tmp_path):
    run = shutil.copytree(Path(__file__).parent / "ramp-run", tmp_path / "run")
    succeeds("report", run)
    assert RunFolder(run).summary["filtering"]["slowed"] == 1
    assert "Delivered: <b>78.3%</b>" in (run / "report.html").read_text()


def test_an_assessment_keeps_its_shape_and_its_runs_are_compared_and_repeated(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "assessment", tmp_path / "assessment")
    record = json.loads((folder / "assessment.json").read_text())
    assert mismatch(record, Assessment) is None
    runs = [folder / case["folder"] for case in record["cases"]]
    succeeds("report", *runs, "--out", tmp_path / "both.html")
    assert "load at bus 4 to 185 kW" in (tmp_path / "both.html").read_text()
    again = api.run(runs[1] / "bench.toml", runs[1] / "scenario.toml", filter="off", out=tmp_path / "again")
    assert again.passed
    assert again.summary["responses"][0] == pytest.approx(record["cases"][1]["responses"][0], abs=0.02)


def test_a_run_with_continuous_and_own_limits_is_verified_and_redrawn(tmp_path):
    run = shutil.copytree(Path(__file__).parent / "data-sheet-run", tmp_path / "run")
    assert "within its continuous limits" in " ".join(succeeds("verify", run).split())
    succeeds("report", run)
    assert RunFolder(run).manifest["limits_by_inverter"]["u1"]["current_pu"] == 1.8


def test_a_run_with_meters_a_commanded_switch_and_a_user_filter_is_read_and_repeated(tmp_path):
    run = shutil.copytree(Path(__file__).parent / "metered-run", tmp_path / "run")
    folder = RunFolder(run)
    assert [sample.closed for sample in folder.meter_samples()] == [True] * 3 + [False] * 3
    succeeds("report", run)
    assert "mine.py:Limiter" in (run / "report.html").read_text()
    again = api.run(run / "bench.toml", run / "scenario.toml", filter="off", out=tmp_path / "again")
    assert again.summary["switch_commands"] == folder.summary["switch_commands"]
