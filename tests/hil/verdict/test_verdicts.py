"""The shipped benches under the shipped scenarios."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.scenario.read_scenario import load_scenario
from hil.scenario.write_scenario import scenario_text
from tests.runs import FOUR, bench_file, play, scenario_file
from tests.support import droopguard

GRIDKIT = BENCHES / "gridkit.toml"
CLOCKS = "virtual", pytest.param("real", marks=pytest.mark.real_time)
HOSTILE = [
    (FOUR, "voltage-sag", "sampled", "voltage"),
    (FOUR, "tug-of-war", "sampled", "current"),
    (GRIDKIT, "gridkit-voltage-sag", "pooled", "voltage"),
    (GRIDKIT, "gridkit-tug-of-war", "pooled", "current"),
]


def opening(folder, path, bench_path, duration_s=3):
    """The first seconds of a scenario, which is all that it takes to break a limit."""
    bench = load_bench(bench_path)
    whole = load_scenario(path, bench)
    events = tuple(event for event in whole.events if event.at_s < duration_s)
    (folder / path.name).write_text(
        scenario_text(replace(whole, duration_s=duration_s, events=events), bench)
    )
    return folder / path.name


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(("bench", "name", "chosen", "broken"), HOSTILE, ids=[case[1] for case in HOSTILE])
def test_hostile_dispatch_breaks_limits_only_without_the_filter(tmp_path, clock, bench, name, chosen, broken):
    scenario = SCENARIOS / f"{name}.toml"
    played = opening(tmp_path, scenario, bench) if clock == "real" else scenario
    unfiltered = play(tmp_path, played, bench, clock=clock, filter="off")
    assert unfiltered.summary["verdict"] == "fail"
    assert broken in unfiltered.causes("violation")
    filtered = play(tmp_path, scenario, bench, clock=clock)
    assert (filtered.summary["verdict"], filtered.summary["filter"]) == ("pass", chosen), filtered.summary
    assert filtered.events("intervention")
    assert not filtered.events("violation")
    if name == "voltage-sag":
        assert 0.9 <= filtered.summary["extremes"]["voltage_pu"][0] <= 0.94


@pytest.mark.parametrize("clock", CLOCKS)
def test_an_ordinary_redispatch_is_not_touched(tmp_path, clock):
    run = play(tmp_path, SCENARIOS / "redispatch.toml", clock=clock)
    assert run.summary["verdict"] == "pass"
    assert run.summary["commands"]["modified"] == 0
    assert run.summary["commands"]["total"] >= 2
    final = run.summary["final"]
    assert final["inv1"]["p_pu"] - final["inv3"]["p_pu"] == pytest.approx(0.6 - 0.3, abs=0.03)


def test_a_virtual_run_repeats_exactly_from_its_own_folder(tmp_path):
    noise = (0, 'fault = { kind = "noise", factor = 0.4 }')
    first = play(
        tmp_path, scenario_file(tmp_path, 3, noise, (1, "dispatch = { q_pu = -1 }"), head="seed = 5")
    )
    folder = first.result.folder
    words = first.record.manifest["repeat"].split()[1:]
    assert droopguard(*words, "--out", tmp_path / "again", cwd=folder).returncode == 0
    for name in ("telemetry.csv", "events.jsonl", "summary.json"):
        assert (tmp_path / "again" / name).read_bytes() == (folder / name).read_bytes()


def test_the_verdict_sees_what_happens_between_samples(tmp_path):
    bench = bench_file(tmp_path, ("period_s = 0.02", "period_s = 0.5"))
    pulse = (
        (1.1, "load = { bus = 3, p_pu = 5, q_pu = 3 }"),
        (1.15, "load = { bus = 3, p_pu = 0.4, q_pu = 0.15 }"),
    )
    run = play(tmp_path, scenario_file(tmp_path, 3, *pulse), bench, filter="off")
    assert (
        max(sample.current_pu for sample in run.record.samples())
        < 1.5
        < run.summary["extremes"]["current_pu"]
    )
    assert run.summary["verdict"] == "fail"
    assert run.events("violation")[0].start_s == pytest.approx(1.1)


def test_a_violation_names_the_command_that_stood(tmp_path):
    events = (0.2, 'dispatch = { inverters = ["inv0"], q_pu = 0.1 }'), (1, "dispatch = { q_pu = -1 }")
    run = play(tmp_path, scenario_file(tmp_path, 3, *events), filter="off")
    (violation,) = run.events("violation", "inv0")
    assert violation.command == run.samples("inv0")[-1].command == 2
    assert violation.worst == run.summary["extremes_by_inverter"]["inv0"]["voltage_pu"][0]


@pytest.mark.parametrize(
    ("expectation", "failed"),
    [
        ("voltage_pu = [0.9, 1.1]\nsettling_s = 4\nmodified_share = 1", None),
        ("voltage_pu = [0.97, 1.1]", "voltage expectation"),
        ("frequency_hz = [59.9999, 60.0001]", "frequency expectation"),
        ("current_pu = 0.4", "current expectation"),
        ("settling_s = 0.1", "settling time"),
        ("modified_share = 0.5", "share of changed commands"),
    ],
)
def test_expectations(tmp_path, expectation, failed):
    scenario = scenario_file(tmp_path, 6, (0.5, "dispatch = { q_pu = -1 }"), tail=f"[expect]\n{expectation}")
    summary = play(tmp_path, scenario).summary
    assert [check["name"] for check in summary["checks"] if not check["passed"]] == (
        [failed] if failed else []
    )
    assert summary["verdict"] == ("fail" if failed else "pass")


def test_exit_status_summary_and_junit(tmp_path, capsys):
    scenario = scenario_file(tmp_path, 2, (0.1, "dispatch = { q_pu = -1 }"))
    for choice, status in (("auto", 0), ("off", 1)):
        out, xml = tmp_path / choice, tmp_path / f"{choice}.xml"
        words = "run", FOUR, scenario, "--clock", "virtual", "--filter", choice, "--out", out, "--junit", xml
        assert main([*map(str, words)]) == status
        summary = json.loads((out / "summary.json").read_text())
        assert summary["sentence"] in capsys.readouterr().out
        assert summary["commands"] == {"total": 4, "modified": 4 * (1 - status), "refused": 0}
        assert (out / "certificate.json").exists() == (choice == "auto")
        failures = ElementTree.parse(xml).findall(".//testcase[failure]")
        assert [case.get("name") for case in failures] == ["voltage limit"] * status


@pytest.mark.real_time
def test_a_run_that_cannot_start_is_an_error_in_junit_too(tmp_path):
    done = droopguard("run", FOUR, tmp_path / "none.toml", "--junit", tmp_path / "out.xml")
    assert done.returncode == 2
    assert "none.toml" in ElementTree.parse(tmp_path / "out.xml").find(".//error").get("message")


def test_an_earlier_run_is_never_overwritten(tmp_path, capsys):
    (tmp_path / "summary.json").write_text("mine")
    words = "run", FOUR, SCENARIOS / "redispatch.toml", "--clock", "virtual", "--out", tmp_path
    assert (main([*map(str, words)]), (tmp_path / "summary.json").read_text()) == (2, "mine")
    assert "not empty" in capsys.readouterr().err


@pytest.mark.real_time
def test_an_external_coordinator_that_never_comes_is_no_pass(tmp_path):
    run = play(tmp_path, scenario_file(tmp_path, 1, head='coordinator = "external"'), clock="real")
    assert run.summary["verdict"] == "none"
    assert "no command" in run.summary["sentence"]


def test_a_command_that_never_arrived_is_named_and_meets_no_expectation(tmp_path):
    last = scenario_file(tmp_path, 1, (0.5, "dispatch = { p_pu = 0.5 }"), (1, "dispatch = { q_pu = -1 }"))
    assert (
        "command to inv0, inv1, inv2, inv3 was not seen to arrive" in play(tmp_path, last).summary["sentence"]
    )
    cut_off = (0, 'fault = { kind = "broker" }'), (0.5, "dispatch = { p_pu = 0.5 }")
    summary = play(
        tmp_path, scenario_file(tmp_path, 1, *cut_off, tail="[expect]\nmodified_share = 0")
    ).summary
    assert (summary["verdict"], "no command was accepted" in summary["sentence"]) == ("fail", True)
