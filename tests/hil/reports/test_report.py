import json
import math
import shutil

import pytest

from hil.cli import main
from hil.reports.report import write_report
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import SafetyEvent
from tests.hil.verdict.rig import calm_pair
from tests.recordings import AWKWARD_NAMES, record, sample
from tests.runs import scenario_file
from tests.support import droopguard


def window(page):
    return [float(page.locator("#plots").get_attribute(f"data-{end}")) for end in ("start", "end")]


def figure(page, title):
    return page.locator("figure", has=page.locator("b", has_text=title))


def point_at(page, title, share):
    """Moves the mouse to that share of a plot's width."""
    plot = figure(page, title).locator(".u-over").first
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + 20)


def painted_rows(page, title, colour):
    """The first and last row of the plot's canvas that hold the colour, as shares of the plotted height."""
    script = """(canvas, colour) => {
        const {data, width} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const {offsetTop, offsetHeight} = canvas.parentElement.querySelector(".u-over");
        const rows = [];
        for (let i = 0; i < data.length; i += 4)
            if (data[i + 3] > 128 && colour.every((part, k) => Math.abs(data[i + k] - part) < 25))
                rows.push((Math.floor(i / 4 / width) - offsetTop) / offsetHeight);
        return rows.length ? [rows[0], rows.at(-1)] : [];
    }"""
    return figure(page, title).locator("canvas").evaluate(script, colour)


def test_the_verdict_comes_first_then_who_came_nearest_and_why(sag, visit):
    folder = RunFolder(sag / "sampled")
    page = visit(sag / "sampled" / "report.html")
    text = page.inner_text("body")
    assert [line for line in text.splitlines() if line][1] == folder.summary["sentence"]
    assert "evidence is simulated" in text
    lowest = min(folder.samples(), key=lambda each: each.voltage_pu)
    row = page.locator(".nearest tr", has_text="Voltage").inner_text()
    for fact in (lowest.inverter, f"#{lowest.command}", "Q −1.000", f"Q to {lowest.q_applied_pu:+.3f}"):
        assert fact in row.replace("to −", "to -")
    certificate = json.loads((sag / "sampled" / "certificate.json").read_text())
    for sentence in (*certificate["proven"], *certificate["guarded"], *certificate["assumes"]):
        assert sentence in text
    assert folder.manifest["repeat"] in text
    assert page.locator(".events tr[data-kind]").count() == sum(folder.summary["events"].values())
    assert page.locator(".outside").count() == 0


def test_a_peak_that_follows_another_inverters_command_names_it(tmp_path, visit):
    order = sample(1, "a", command=7, p_requested_pu=1.0)
    samples = [sample(0, "a"), sample(0, "b"), order, sample(2, "b", current_pu=1.4)]
    record(tmp_path, samples, inverters=["a", "b"])
    write_report([tmp_path], tmp_path / "report.html")
    row = visit(tmp_path / "report.html").locator(".nearest tr", has_text="1.400 pu").inner_text()
    assert "Latest on the bench: #7 to a at 1.00 s, P +1.000" in " ".join(row.split())


def test_the_plots_show_the_recorded_values(sag, visit):
    page = visit(sag / "sampled" / "report.html")
    page.click("#inverters [data-inverter=inv1]")
    point_at(page, "Voltage", 3 / 8)
    key = figure(page, "inv1: Q").locator(".key")
    key.get_by_text(" to ").wait_for()
    time_s = float(key.inner_text().split()[0])
    samples = RunFolder(sag / "sampled").samples()
    then = next(each for each in samples if (each.inverter, each.time_s) == ("inv1", time_s))
    assert time_s == pytest.approx(3, abs=0.05)
    words = key.inner_text().split()
    shown = [float(words[place]) for place in (3, 5, 7, 8, 10)]
    assert shown == pytest.approx([then.q_pu, then.q_applied_pu, -1, then.q_min_pu, then.q_max_pu], abs=6e-4)


def test_zooming_moves_every_plot_of_both_runs(sag, visit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["report", str(sag / "off"), str(sag / "sampled")])
    assert capsys.readouterr().out == "comparison.html\n"
    page = visit(tmp_path / "comparison.html")
    sentences = [RunFolder(sag / name).summary["sentence"] for name in ("off", "sampled")]
    assert page.locator("h1").all_inner_texts() == sentences
    pictures = "canvases => canvases.map(canvas => canvas.toDataURL())"
    before = page.locator("canvas").evaluate_all(pictures)
    point_at(page, "Voltage", 0.25)
    page.mouse.down()
    point_at(page, "Voltage", 0.5)
    page.mouse.up()
    assert window(page) == pytest.approx([2, 4], abs=0.05)
    after = page.locator("canvas").evaluate_all(pictures)
    assert [old != new for old, new in zip(before, after, strict=True)] == [True] * 18
    page.click("#whole")
    assert window(page) == [0, 8]


@pytest.mark.real_time
def test_an_event_leads_to_its_moment_and_its_inverter(tmp_path, visit):
    events = [
        SafetyEvent("b", "fault", "device", "no reply", 50, 51),
        SafetyEvent("", "refusal", "x", "y", 1, 1),
    ]
    samples = [sample(time, name) for time in range(100) for name in "ab"]
    record(tmp_path, samples, events, inverters=["a", "b"], period_s=0.1, clock="real")
    write_report([tmp_path], tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    page.click("tr[data-kind=fault] button")
    assert window(page) == [48.5, 52.5]
    assert figure(page, "b: loop timing").count() == 1
    page.uncheck(".kinds [value=fault]")
    assert page.locator(".events tr[data-kind]:visible").count() == 1


def test_an_hour_stays_under_ten_megabytes_with_its_peaks(tmp_path, visit):
    names, spike = ["inv0", "inv1", "inv2", "inv3"], 24_691

    def samples():
        for tick in range(36_000):
            for name in names:
                voltage = 0.7 if (tick, name) == (spike, "inv0") else 1 + 0.01 * math.sin(tick)
                yield sample(tick / 10, name, voltage_pu=voltage)

    flood = [SafetyEvent("inv1", "refusal", "malformed", "<" * 4000, time, time) for time in range(3000)]
    breach = SafetyEvent("inv0", "violation", "voltage", "the one breach", 3500, 3500)
    record(tmp_path, samples(), [*flood, breach], inverters=names, period_s=0.1)
    write_report([tmp_path], tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 5e6  # So that a comparison is under 10 MB too.
    page = visit(tmp_path / "report.html")
    assert f"at {spike / 10:.2f} s" in page.locator(".nearest tr", has_text="0.700 pu").inner_text()
    # The axis runs from 0.66 to 1.14, so the spike's tip is 11/12 of the way down.
    assert painted_rows(page, "Voltage", [0, 114, 178])[1] == pytest.approx(11 / 12, abs=0.03)
    assert painted_rows(page, "Events", [209, 40, 31])
    assert "the one breach" in page.inner_text(".events")
    assert "3000 refusals" in page.inner_text(".kinds")


def test_markup_stays_text(tmp_path, visit):
    markup = "</script><!--<img src=x onerror=alert(1)>{{ 7*7 }}"
    events = [
        SafetyEvent(name, "refusal", markup, markup + "\ud800", 0, 1, 1, markup) for name in AWKWARD_NAMES
    ]
    texts = dict.fromkeys(("bench", "scenario", "run", "repeat"), markup)
    record(tmp_path, [sample(0, name) for name in AWKWARD_NAMES], events, inverters=AWKWARD_NAMES, **texts)
    write_report([tmp_path], tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert page.locator("#inverters button").all_inner_texts() == AWKWARD_NAMES
    page.locator("#inverters button").nth(2).click()
    assert figure(page, f"{AWKWARD_NAMES[2]}: P").count() == 1
    assert page.inner_text(".events").count(markup) == 3 * len(events)
    assert page.title().startswith(markup)
    assert page.locator("img").count() == 0


def test_what_weakens_the_verdict_stands_beside_it(sag, visit, tmp_path):
    run = shutil.copytree(sag / "sampled", tmp_path / "run")
    summary = RunFolder(run).summary
    summary["outside_certificate"] = ["the load on bus 3 left its range"]
    summary["evidence"]["inv0"] = "sampled"
    summary["extremes_by_inverter"]["inv2"]["voltage_pu"][0] = 0.89999
    (run / "summary.json").write_text(json.dumps(summary))
    assert main(["report", str(run)]) == 0
    page = visit(run / "report.html")
    assert "the load on bus 3 left its range" in page.inner_text("header .outside")
    assert "simulated for inv1, inv2, inv3. For the others it is sampled" in page.inner_text("header")
    assert "Its agent read only" in page.locator(".nearest tr", has_text="0.89999 pu").inner_text()


@pytest.mark.parametrize("samples", [[], [sample(voltage_pu=None, frequency_hz=None, current_pu=None)]])
def test_a_run_that_measured_nothing_beside_another_bench(sag, tmp_path, visit, samples):
    record(tmp_path, [each._replace(inverter="solo") for each in samples], inverters=["solo"], scenario="")
    write_report([tmp_path, sag / "off"], tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert page.locator("h1").first.inner_text().startswith("There is no verdict")
    assert "Nothing was measured" in page.inner_text("main")
    page.click("#inverters [data-inverter=solo]")
    page.check("#fit")
    page.set_viewport_size({"width": 400, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 400")


def test_a_file_that_is_not_a_report_is_not_overwritten(sag, tmp_path, capsys):
    (tmp_path / "notes.html").write_text("mine")
    status = main(["report", str(sag / "off"), "--out", str(tmp_path / "notes.html")])
    assert (status, (tmp_path / "notes.html").read_text()) == (2, "mine")
    assert "is not a droopguard report" in capsys.readouterr().err


def played(bench, scenario, choice):
    """In a process of its own, since the browser's driver keeps an event loop running here."""
    out = scenario.with_suffix("")
    droopguard("run", bench, scenario, "--clock", "virtual", "--filter", choice, "--out", out)
    return out


@pytest.mark.parametrize(
    ("duration_s", "nearest", "event"), [(2, "Slowed", "slowed by"), (12, "Cut", "cut by")]
)
def test_slowed_is_told_from_cut_with_the_delivered_share(tmp_path, visit, duration_s, nearest, event):
    scenario = scenario_file(tmp_path, duration_s, (0.1, "dispatch = { q_pu = -1 }"))
    out = played(calm_pair(tmp_path), scenario, "ramp")
    page = visit(out / "report.html")
    assert f"Delivered: {RunFolder(out).summary['delivered_share']:.1%}" in page.inner_text("header")
    assert f"{nearest} Q to" in page.locator(".nearest tr", has_text="Voltage").inner_text()
    assert event in page.locator(".events tr").last.inner_text()


def test_what_was_not_judged_stands_beside_the_verdict(tmp_path, visit):
    scenario = scenario_file(tmp_path, 0.1, tail="[expect]\ndelivered_share = 0.5")
    page = visit(played(calm_pair(tmp_path), scenario, "off") / "report.html")
    assert "Not judged: delivered share" in page.inner_text("header")
    assert "no move from nominal" in page.locator("tr", has_text="not judged").inner_text()
