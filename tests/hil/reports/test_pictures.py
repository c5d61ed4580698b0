"""The bench, its sources and its boxes, as the page shows them."""

import json
import shutil

import pytest

from hil.builtin import BENCHES
from hil.errors import InputError
from hil.reports.report import write_report
from hil.reports.run_data import RunData
from hil.telemetry.records import SafetyEvent
from hil.telemetry.rows import event_line
from tests.hil.reports.test_report import figure, point_at
from tests.recordings import record, sample
from tests.support import ROOT, droopguard

ONE_PHASE = """
name = "house"
[base]
power_kva = 3.68
voltage_v = 230
frequency_hz = 50
phases = 1
[limits]
voltage_pu = [0.9, 1.1]
frequency_hz = [49, 51]
current_pu = 1.0
[link]
period_s = 0.1
delay_s = 0.1
[[inverter]]
name = "home"
bus = 1
rating_pu = 1
droop_p_percent = 2
droop_q_percent = 5
tau_s = 0.05
coupling_x_percent = 10
[network]
loads = [{ bus = 1, p_pu = 0.3 }]
"""
SOURCE = """
duration_s = 3
event = [
  { at_s = 0.5, source = { name = "grid", voltage_pu = 0.8, ramp_s = 0.5 } },
  { at_s = 2, source = { name = "grid", connected = false } },
]
[expect]
timed = [{ voltage_below_pu = 0.95, longest_s = 0.5 }, { frequency_above_hz = 55, longest_s = 1 }]
"""
BINDS = "the current of <b>right</b> cannot be shown to keep its limit"


@pytest.fixture
def ramp(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/ramp-run", tmp_path / "run")


def drawn(folder):
    write_report([folder], folder / "report.html")
    return folder / "report.html"


def test_a_sag_of_the_source_is_drawn_with_the_limits_that_it_broke(tmp_path, visit):
    (tmp_path / "sag.toml").write_text(SOURCE)
    words = BENCHES / "grid-tied.toml", tmp_path / "sag.toml", "--clock", "virtual", "--filter", "off"
    done = droopguard("run", *words, "--out", tmp_path / "run")
    assert (done.returncode, "voltage stayed below 0.95 pu at battery" in done.stdout) == (1, True)
    page = visit(tmp_path / "run/report.html")
    broken = page.locator(".inverter.bad .mark.bad text").all_text_contents()
    assert (broken[0][:5], broken[-1][:9]) == ("V 0.8", "V<0.95 1.")
    assert page.locator(".source .name").text_content() == "grid"
    assert "s, failed" in page.inner_text(".timed")
    assert "55 Hz" not in page.inner_text(".timed")
    rows = [row.split("\t") for row in page.locator(".sources tr").all_inner_texts()[1:]]
    assert [row[2].strip() for row in rows] == ["voltage went from 1 to 0.8 pu", "disconnected"]
    for share, shown in ((0.5, "0.800"), (0.9, "–")):
        point_at(page, "Voltage", share)
        figure(page, "Voltage").locator(".key span:last-child", has_text=shown).wait_for(timeout=20_000)


def test_source_events_come_later_by_the_wait_for_an_operator(ramp, tmp_path):
    run = tmp_path / "tied"
    record(run, [sample(5, "battery")], inverters=["battery"])
    shutil.copy(BENCHES / "grid-tied.toml", run / "bench.toml")
    (run / "scenario.toml").write_text(SOURCE)
    action = {"what": "step the load", "by": "operator", "planned_s": 1.5, "done_s": 3.5}
    summary = json.loads((ramp / "summary.json").read_text()) | {"actions": [action]}
    (run / "summary.json").write_text(json.dumps(summary))
    assert [change.end_s for change in RunData(run).source_changes] == [1, 4]
    assert "step the load" in drawn(run).read_text()


def test_one_phase_shows_its_own_amperes_and_droop_in_percent(tmp_path, visit):
    limits = {"voltage_pu": [0.9, 1.1], "frequency_hz": [59, 61], "current_pu": 1.0}
    record(tmp_path, [sample(0, "home", current_pu=17 / 16)], inverters=["home"], limits=limits)
    (tmp_path / "bench.toml").write_text(ONE_PHASE)
    page = visit(drawn(tmp_path))
    assert "17 A" in page.locator(".nearest tr", has_text="Current").inner_text()
    assert "3.68 kVA 16 A 2% 5%" in " ".join(page.inner_text(".nameplates").split())
    assert page.locator(".mark.bad text").all_text_contents() == ["I 1.062 pu"]


def test_the_boxes_follow_the_grants_and_the_limit_that_binds_is_named(ramp, visit):
    lines = [
        {"time_s": 0.0},
        {"time_s": 4.0, "binds": BINDS, "inverters": {"left": {"reach": [0.3, 0.9, -0.1, 0.2]}}},
        {"time_s": 9.0, "binds": None, "inverters": {"left": {"reach": [0.2, 0.7, -0.1, 0.2]}}},
    ]
    text = "".join(json.dumps({"format": 1, "number": 1} | line) + "\n" for line in lines)
    (ramp / "grants.jsonl").write_text(text + '{"format": 1, "torn')
    page = visit(drawn(ramp))
    assert " ".join(page.locator(".bindings tr").last.inner_text().split()) == f"4.00 to 9.00 s {BINDS}"
    page.click(".one-line [data-inverter=left] .name")
    low, high = json.loads((ramp / "certificate.json").read_text())["data"]["inverters"]["left"]["p"]
    for time_s, box in ((2, f"{low:.3f} to {high:.3f}"), (6, "0.300 to 0.900"), (12, "0.200 to 0.700")):
        point_at(page, "Voltage", time_s / 14)
        figure(page, "left: P").locator(".key span:last-child", has_text=box).wait_for(timeout=20_000)
    assert "written" in figure(page, "left: P").locator(".key").inner_text()
    (ramp / "grants.jsonl").write_text(text.replace("0.9,", ""))
    with pytest.raises(InputError, match=r"grants\.jsonl, line 2"):
        drawn(ramp)


def test_the_certificates_box_is_not_drawn_once_another_may_hold(ramp):
    with (ramp / "events.jsonl").open("ab") as file:
        file.write(event_line(SafetyEvent("", "assumption", "line_up", "right left", 5.0, 5.0)))
    run = RunData(ramp)
    assert run.planes["left"].picture().last_bounds != run.planes["left"].picture().bounds
    assert str(run.boxes.at(14, "left")) == "(nan, nan, nan, nan)"


@pytest.mark.parametrize(("text", "reason"), [("[base", "bench.toml"), (ONE_PHASE, "has no inverter")])
def test_a_bench_that_cannot_be_read_costs_only_its_picture(ramp, text, reason):
    (ramp / "bench.toml").write_text(text)
    page = drawn(ramp).read_text()
    assert reason in page.split("The bench cannot be drawn: ")[1].split("</p>")[0]
    assert page.count('aria-label="P-Q plane"') == 2
