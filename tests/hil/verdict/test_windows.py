"""`[[expect.window]]`: how it is read, and when it passes, fails or is not judged."""

import math
import re
from xml.etree import ElementTree

import pytest

from hil.api import InputError, Lab
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Band, Expectations, Scenario, Window
from hil.scenario.write_scenario import scenario_text
from hil.verdict.junit import junit
from tests.hil.verdict.rig import during, judge
from tests.runs import bench_file, play, scenario_file

pytestmark = pytest.mark.quick

CAMPUS = BENCHES / "campus.toml"
STEP = 2, "load = { bus = 4, p_kw = 185 }"
NEAR_60 = Band("frequency_hz", 59.98, 60.02)


def windows(*tables):
    return "".join(f"[[expect.window]]\n{table}\n" for table in tables)


def outcomes(summary):
    found = {check["name"]: check["passed"] for check in summary["checks"]}
    found |= {check["name"]: check["reason"] for check in summary["not_judged"]}
    return [found[window["name"]] for window in summary["windows"]]


def test_each_window_is_a_check_of_its_own(tmp_path):
    tail = windows(
        "from_s = 0\nto_s = 2\nfrequency_hz = [59.98, 60.02]\nrocof_hz_per_s = 0.01\ncurrent_pu = 0.45",
        "from_s = 3\nfrequency_hz = [59.98, 60.02]",
        "from_s = 2\nto_s = 3\nrocof_hz_per_s = [-0.5, 5]",
        "from_s = 2\nto_s = 3\nrocof_hz_per_s = [-5, 0.5]",
        'from_s = 3\nname = "bess-a"\np_kw = [125, 135]\nvoltage_v = [470, 490]\ncurrent_a = [140, 170]',
        'from_s = 3\nname = "bess-b"\np_kw = [125, 135]',
        "from_s = 3\nsharing_error = 0.001",
        "from_s = 2\nto_s = 2.05\nsharing_error = 0.001",
    )
    summary = play(tmp_path, scenario_file(tmp_path, 5, STEP, tail=tail), CAMPUS, filter="off").summary
    assert outcomes(summary) == [True, False, False, True, True, False, True, False]
    assert summary["verdict"] == "fail"
    assert "in window 2, frequency reached 59.9" in summary["sentence"]
    assert re.search(r"P reached 6\d\.\d+ kW at bess-b at [\d.]+ s, against 125 kW", summary["sentence"])
    failed = ElementTree.fromstring(junit("suite", summary)).findall(".//testcase[failure]")
    assert [case.get("name") for case in failed[:2]] == [
        "window 2: frequency from 3 s to the end",
        "window 3: RoCoF from 2 to 3 s",
    ]


def test_a_window_sees_the_state_after_an_event_at_its_start_and_before_one_at_its_end(tmp_path):
    tail = windows(
        'from_s = 1\nto_s = 2\nname = "bess-a"\np_kw = [95, 105]',
        'from_s = 2\nname = "bess-a"\np_kw = [110, 150]',
    )
    summary = play(tmp_path, scenario_file(tmp_path, 3, STEP, tail=tail), CAMPUS, filter="off").summary
    assert outcomes(summary) == [True, True]


def test_a_window_without_evidence_is_not_judged(tmp_path):
    leaves = 1, 'inverter = { name = "bess-c", connected = false }'
    tail = windows('from_s = 1\nname = "bess-c"\np_kw = [-1, 1]')
    summary = play(tmp_path, scenario_file(tmp_path, 2, leaves, tail=tail), CAMPUS, filter="off").summary
    assert (summary["verdict"], outcomes(summary)) == ("none", ["no P of bess-c was seen in the window"])

    scenario = scenario_file(tmp_path, 9, tail=windows("from_s = 0\nto_s = 5\nvoltage_pu = [0.9, 1.1]"))
    with Lab(CAMPUS, scenario, filter="off", out=tmp_path / "early") as lab:
        lab.wait(1)
    assert outcomes(lab.finish().summary) == ["it was ended before its scenario's 9 s were over"]


def test_a_meter_has_windows_and_a_series(tmp_path):
    meter = '[[meter]]\nname = "tie"\nsource = "grid"'
    bench = bench_file(tmp_path, extra=meter, source=BENCHES / "grid-tied.toml")
    tail = windows(
        'from_s = 0\nto_s = 1\nname = "tie"\np_kw = [-0.5, 0.5]\nvoltage_v = [390, 410]',
        'from_s = 2\nname = "tie"\np_kw = [2.5, 3.5]\nfrequency_hz = [49.99, 50.01]',
        'from_s = 2\nname = "tie"\np_kw = [-0.5, 0.5]',
        "from_s = 2\nvoltage_pu = [0.9, 1.1]",
    )
    scenario = scenario_file(tmp_path, 3, (1, "load = { bus = 1, p_kw = 12 }"), tail=tail)
    result = play(tmp_path, scenario, bench, filter="off").result
    assert outcomes(result.summary) == [True, True, False, True]
    tie = result.series("tie")
    assert (tie["p_kw"][0], tie["p_kw"][-1], tie["closed"][-1]) == pytest.approx((0, 3, 1), abs=0.1)
    assert tie["voltage_v"] == pytest.approx(400 * tie["voltage_pu"]) and tie["meter"][0] == "tie"
    with pytest.raises(InputError, match="tie is a meter, which reads no current"):
        tail = windows('from_s = 0\nname = "tie"\ncurrent_pu = 1')
        load_scenario(scenario_file(tmp_path, 3, tail=tail), load_bench(bench))


def sampled(change, *bands, bench=None, **options):
    expect = Expectations(window=(Window(5, 6, None, bands or (NEAR_60,)),))
    return outcomes(judge(change, bench, expect, **options))[0]


def test_readings_of_hardware(tmp_path):
    assert sampled(during(6, 7, {"frequency_hz": 59.9})) is True
    assert sampled(during(5.5, 5.52, {"frequency_hz": 59.9})) is False
    assert sampled(during(5.5, 5.6, None)) is True
    assert sampled(during(5.2, 5.9, None)) == "the frequency of inv1 was not read for 0.72 s of the window"
    assert sampled(during(5, 6, {"p_pu": 0.9}), Band("sharing_error", -math.inf, 0.5)) is True

    patient = load_bench(bench_file(tmp_path, extra="[safety]\nlongest_gap_s = 4"))
    assert (
        sampled(during(4.9, 6.1, None), bench=patient) == "the frequency of inv1 was not read in the window"
    )
    assert "not read for 1.00 s" in sampled(during(4, 7, {"voltage_pu": 1.01}), bench=patient, frozen_s=6.5)

    slow = load_bench(bench_file(tmp_path, ("period_s = 0.02", "period_s = 0.5")))
    gentle = Band("rocof_hz_per_s", -0.1, 0.1)
    assert sampled(lambda _: {}, gentle, bench=slow) == "readings every 0.5 s cannot show RoCoF over 0.1 s"
    assert sampled(during(5.5, 6, {"frequency_hz": 59.9}), gentle, bench=slow) is False


def test_a_window_is_written_as_it_was_read(tmp_path):
    bench = load_bench(CAMPUS)
    tail = windows(
        'from_s = 1\nto_s = 2\nname = "bess-b"\nq_kvar = [1, 9]\ncurrent_a = 90\nrocof_hz_per_s = 1'
    )
    expect = load_scenario(scenario_file(tmp_path, 5, tail=tail), bench).expect
    assert expect.window[0].bands[0].high == pytest.approx(90 / (125e3 / 480 / math.sqrt(3)))
    (again := tmp_path / "again.toml").write_text(scenario_text(Scenario(None, 5, expect=expect), bench))
    assert load_scenario(again, bench).expect == expect


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("from_s = 1", "it has no band"),
        ("frequency_hz = [59, 61]", "from_s is missing"),
        ("from_s = 5\ncurrent_pu = 1", "from_s is 5, but the scenario ends at 5 s"),
        ("from_s = 1\nto_s = 6\ncurrent_pu = 1", "to_s is 6, but the scenario ends at 5 s"),
        ("from_s = 2\nto_s = 1\ncurrent_pu = 1", "to_s is 1, but must be after from_s"),
        ("from_s = 1\np_kw = [1, 2]", "p_kw is given without name"),
        ('from_s = 1\nname = "bess-x"\np_kw = [1, 2]', "is no unit or meter of the bench"),
        ("from_s = 1\nrocof_hz_per_s = -1", "must be above 0"),
        ("from_s = 1\nrocof_hz_per_s = [1, -1]", "is reversed"),
        ('from_s = 1\nsharing_error = "small"', "must be a number, or two"),
        ("from_s = 1\ncurrent_a = 100", "rated for unlike values"),
    ],
)
def test_a_bad_window_is_refused(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        load_scenario(scenario_file(tmp_path, 5, tail=windows(table)), load_bench(CAMPUS))


def test_windows_and_responses_move_with_a_wait_for_a_switching(tmp_path):
    change = "l_mh = 0.5", "l_mh = 0.5\noperator = true"
    bench = bench_file(tmp_path, change, source=BENCHES / "grid-tied.toml")
    events = (
        (2.5, "dispatch = { p_kw = 14 }"),
        (3, 'source = { name = "grid", connected = false }'),
        (5, "load = { bus = 1, p_kw = 12 }"),
    )
    tail = windows(*(f"{times}\nvoltage_pu = [0.9, 1.1]" for times in ("from_s = 1\nto_s = 3", "from_s = 3")))
    summary = play(tmp_path, scenario_file(tmp_path, 6, *events, tail=tail), bench, filter="ramp").summary
    waited_s = summary["duration_s"] - 6
    assert waited_s > 0.1 and outcomes(summary) == [True, True]
    times = [window[key] for window in summary["windows"] for key in ("from_s", "to_s")]
    assert times == pytest.approx([1, 3, 3 + waited_s, 6 + waited_s])
    assert [each["at_s"] for each in summary["responses"]] == pytest.approx([2.5, 3, 5 + waited_s])
    assert "includes the wait" in summary["notes"][0]


def test_a_window_is_not_judged_on_the_moment_before_its_unit_left_the_grid(tmp_path):
    windows = [
        'from_s = 0.5\nname = "right"\np_kw = [0, 40]',
        "from_s = 0.5\nsharing_error = 1",
        "from_s = 0.5\nfrequency_hz = [45, 55]",
    ]
    head = "".join(f"[[expect.window]]\n{keys}\n" for keys in windows)
    scenario = scenario_file(tmp_path, 6, (1, 'inverter = { name = "right", connected = false }'), head=head)
    summary = play(tmp_path, scenario, BENCHES / "pair.toml", filter="off").summary
    unjudged = [check["name"][:8] for check in summary["not_judged"] if "window" in check["name"]]
    assert unjudged == ["window 1", "window 2"] and "for 5.00 s of the window" in summary["sentence"]
    assert summary["final"]["right"] == {"p_pu": 0, "q_pu": 0, "voltage_pu": None, "frequency_hz": None}
