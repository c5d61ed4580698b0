"""`droopguard assess`. The tutorial's test runs the whole standard suite."""

import json
import socket
from xml.etree import ElementTree

import pytest

from hil.assess.answer import answer, ranking
from hil.assess.case import Job, run_case
from hil.assess.suite import standard_suite
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.permission import require_dwell
from hil.cli import main
from hil.scenario.read_scenario import load_scenario
from hil.telemetry.folder import RunFolder
from tests.cluster import dask_cluster
from tests.hil.bench.test_sites import SITE, site
from tests.hil.reports.conftest import browser, visit  # noqa: F401 - fixtures
from tests.runs import bench_file, scenario_file

CAMPUS = BENCHES / "campus.toml"
CONTROLLER = """
def control(lab, kw):
    print("asked for", kw)
    for name in lab.inverters:
        lab.send(name, p_kw=float(kw) * lab.status(name).rating_kva / 250)
"""


def assess(folder, bench, *words):
    (folder / "mine.py").write_text(CONTROLLER)
    words = "assess", bench, *words, "--controller", f"{folder / 'mine.py'}:control", "--filter", "ramp"
    status = main([*map(str, words), "--out", str(folder / "out")])
    record = folder / "out" / "assessment.json"
    return status, json.loads(record.read_text()) if record.exists() else None


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    """Of a bench whose first inverter is hardware. One value is harmless, one is not, and one raises."""
    folder = tmp_path_factory.mktemp("assess")
    with socket.create_server(("127.0.0.1", 0)) as device, pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        address = f'device = "tcp://127.0.0.1:{device.getsockname()[1]}/1"'
        bench = bench_file(folder, ("bus = 1", f"bus = 1\n{address}"), source=CAMPUS)
        step = scenario_file(folder, 2, (1, "load = { bus = 4, p_kw = 130 }")).rename(folder / "step.toml")
        overload = scenario_file(folder, 1, (0.5, "load = { bus = 1, p_pu = 30 }")).rename(
            folder / "overload.toml"
        )
        status, record = assess(folder, bench, step, "--set", "kw=100,-250,<b>")
        device.setblocking(False)
        with pytest.raises(BlockingIOError):
            device.accept()
        (folder / "second").mkdir()
        _, collapsed = assess(folder / "second", CAMPUS, overload, step, "--set", "kw=100")
    return folder / "out", status, record, collapsed


def test_it_says_when_nothing_was_commanded(assessed):
    *_, record, _ = assessed
    idle = [case | {"commands": 0} for case in record["cases"] if case["values"] == {"kw": 100}]
    assert "No set-point was commanded" in answer(idle, ranking(idle, 60), [])["safe_alone"]
    assert "No set-point was commanded" not in record["answer"]["safe_alone"]


def test_each_value_runs_with_and_without_the_filter(assessed):
    out, status, record, _ = assessed
    cases = record["cases"]
    assert [(case["values"]["kw"], case["filter"], case["verdict"]) for case in cases] == [
        (100, "ramp", "pass"),
        (100, "off", "pass"),
        (-250, "ramp", "pass"),
        (-250, "off", "fail"),
        ("<b>", "ramp", "none"),
        ("<b>", "off", "none"),
    ]
    assert (status, [score["values"]["kw"] for score in record["ranking"]]) == (1, [100, -250, "<b>"])
    assert record["answer"]["safe_alone"].startswith(
        "Only with kw=100. With the filter off, a limit broke in 1 of 3"
    )
    assert "with kw=-250, in step. In 1 of them it kept a limit from breaking" in record["answer"]["filter"]
    for case in cases:
        folder = RunFolder(out / case["folder"])
        assert (folder.summary["responses"], folder.manifest["hardware"]) == (case["responses"], [])
        assert (folder.path / "controller.log").read_text() == f"asked for {case['values']['kw']}\n"
    suite = ElementTree.parse(out / "junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["6", "1", "2"]


def test_a_collapse_is_a_failed_case_and_the_others_go_on(assessed):
    record = assessed[3]
    assert [case["verdict"] for case in record["cases"]] == ["fail", "fail", "pass", "pass"]
    assert "voltage reached 0.8" in record["cases"][0]["broken_limits"][0]
    assert "In overload, a limit breaks with no controller too." in record["answer"]["safe_alone"]


def test_a_model_that_cannot_be_solved_fails_though_no_limit_was_seen_to_break(monkeypatch):
    monkeypatch.setattr("hil.verdict.true_states._UNSETTLED_PU", -1)
    inputs = {"bench.toml": CAMPUS.read_bytes(), "scenario.toml": b"duration_s = 0.5"}
    case, _ = run_case(Job("calm", inputs, "off", None, "runs/calm"))
    assert case["verdict"] == "fail" and "collapsed" in case["broken_limits"][0]


@pytest.mark.sockets
def test_the_page_leads_with_the_answer_and_links_to_each_run(assessed, visit):  # noqa: F811
    out, _, record, _ = assessed
    page = visit(out / "assessment.html")
    assert page.locator(".answer p").all_inner_texts() == list(record["answer"].values())
    assert "ValueError: could not convert string to float: '<b>'" in page.inner_text("header pre")
    links = page.locator("#cases a").evaluate_all("links => links.map(link => link.href)")
    reports = [(out / case["folder"] / "report.html").as_uri() for case in record["cases"]]
    assert links == [(out / "comparisons" / "step.html").as_uri(), *reports]
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


@pytest.mark.sockets
def test_a_cluster_gives_the_same_cases(assessed, tmp_path):
    out, _, record, _ = assessed
    with dask_cluster(tmp_path, workers=1) as cluster:
        words = out.parent / "step.toml", "--set", "kw=100", "--scheduler", cluster.address
        assert assess(tmp_path, CAMPUS, *words)[1]["cases"] == record["cases"][:2]


@pytest.mark.quick
@pytest.mark.parametrize("path", sorted(BENCHES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_standard_suite_can_be_played_on_each_built_in_bench(tmp_path, path):
    bench = load_bench(path)
    suite = standard_suite(bench)
    for each in (each for each in suite if each.text):
        (tmp_path / "scenario.toml").write_text(each.text)
        assert load_scenario(tmp_path / "scenario.toml", bench).events[0].at_s == pytest.approx(10, abs=0.5)
    left_out = {"grid-tied": ["loss-of-battery"], "site": []}.get(path.stem, ["islanding"])
    assert [each.name for each in suite if not each.text] == left_out


def test_on_a_site_the_cloud_shades_the_solar_inverter_and_one_unit_must_still_form_the_grid(tmp_path):
    bench = load_bench(site(tmp_path, (SITE[SITE.index("[[genset]]") : SITE.index("[network]")], "")))
    suite = {each.name: each for each in standard_suite(bench)}
    (tmp_path / "cloud.toml").write_text(suite["cloud"].text)
    steps = {step.at_s: step.power for step in load_scenario(tmp_path / "cloud.toml", bench).events}
    assert (steps[15], steps[40]) == pytest.approx((0.1, 0.3))
    assert suite["loss-of-solar"].text and suite["loss-of-battery"].text is None
    assert suite["loss-of-battery"].purpose == "It is the only unit that forms the grid."


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "kw=1,,2"], "has an empty value"),
        (["--set", "gain=1"], "cannot be called as control(lab, gain=1)"),
        (["--set", f"kw={','.join(map(str, range(200)))}"], "at least 3,200 cases; the limit is 2,000"),
        (["absent.toml", "--set", "kw=1"], "absent.toml"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, capsys, words, message):
    assert assess(tmp_path, CAMPUS, *words)[0] == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_cloud_behind_loads_with_a_dwell_keeps_to_it(tmp_path):
    bench = load_bench(BENCHES.parent / "starter/bench.toml")
    (cloud,) = (each for each in standard_suite(bench) if each.name == "cloud")
    (tmp_path / "cloud.toml").write_text(cloud.text)
    events = load_scenario(tmp_path / "cloud.toml", bench).events
    require_dwell(bench, events)
    steps = [(x.at_s, x.load.power.real * bench.base.power_va / 1e3) for x in events if x.load.bus == 2]
    assert [at_s for at_s, _ in steps] == [10, 12, 14, 35, 37, 39]
    assert (steps[2][1], steps[5][1]) == pytest.approx((30, 25))
