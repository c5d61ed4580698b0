"""Timed limits: what was seen fails, and what cannot be ruled out does not pass."""

import math
import random
from xml.etree import ElementTree

import pytest

from hil.bench.read_bench import load_bench
from hil.scenario.scenario import Expectations, TimedLimit
from hil.verdict.evidence import Evidence
from hil.verdict.junit import junit
from hil.verdict.stretches import Stretches
from hil.verdict.summarise import Ending, summarise
from tests.hil.verdict.rig import ENDING, judge
from tests.hil.verdict.states import true_state
from tests.runs import FOUR, NAMES

SAG = TimedLimit("voltage_pu", "below", 0.97, 0.5)
NAME = "voltage not below 0.97 pu for more than 0.5 s"
LOW = {"voltage_pu": 0.95}


@pytest.fixture(scope="module")
def bench():
    return load_bench(FOUR)


def timed(bench, *spans, limit=SAG, **options):
    """Two seconds of hardware. Each span is (start, end, inv1's changes), and the first that fits counts."""

    def change(time_s):
        return next((values for start, end, values in spans if start <= time_s + 1e-9 < end), {})

    return judge(change, bench, Expectations(timed=(limit,)), duration_s=2.0, **options)


@pytest.mark.parametrize(
    ("spans", "verdict", "words"),
    [
        ([], "pass", "never seen below 0.97 pu"),
        ([(0.5, 0.9, LOW)], "pass", "at inv1 for 0.380 s from 0.50 s, against 0.5 s"),
        ([(0.2, 0.6, LOW), (0.62, 1.0, LOW)], "pass", "0.380 s from 0.20 s"),
        ([(0.5, 1.1, LOW)], "fail", "at inv1 for 0.580 s from 0.50 s, against 0.5 s"),
        ([(0.8, 0.82, None), (0.5, 1.1, LOW)], "fail", "0.580 s"),
        ([(1.4, 3, LOW)], "fail", "0.600 s from 1.40 s to the end"),
        ([(1.9, 3, LOW)], "none", "inv1 was below 0.97 pu from 1.90 s until the end"),
        ([(0.5, 1.1, None)], "none", "no reading rules out that inv1 was below 0.97 pu for 0.620 s"),
        ([(0, 0.6, None)], "none", "0.600 s from 0.00 s"),
        ([(1.4, 3, None)], "none", "0.620 s from 1.38 s"),
        ([(0.5, 0.8, LOW), (0.8, 1.1, None)], "none", "0.620 s from 0.48 s"),
        ([(0.7, 0.9, None), (0.5, 1.1, LOW)], "none", "0.620 s from 0.48 s"),
        ([(0.5, 0.8, None)], "pass", "never seen"),
    ],
)
def test_readings(bench, spans, verdict, words):
    summary = timed(bench, *spans)
    (check,) = [each for each in (*summary["checks"], *summary["not_judged"]) if each["name"] == NAME]
    assert summary["verdict"] == verdict
    assert words in (check.get("detail") or check["reason"])
    assert verdict == "pass" or words in summary["sentence"]
    case = ElementTree.fromstring(junit("t", summary)).find(f".//testcase[@name='{NAME}']")
    assert [child.tag for child in case] == {"pass": [], "fail": ["failure"], "none": ["skipped"]}[verdict]


def test_a_stretch_that_was_seen_fails_a_run_that_is_not_whole(bench):
    summary = timed(bench, (0.5, 1.1, LOW), failures=["SIGINT stopped the run"])
    (entry,) = summary["timed"]
    assert (summary["verdict"], entry["inverter"], entry["start_s"]) == ("fail", "inv1", 0.5)
    assert entry["longest_s"] == pytest.approx(0.58)
    assert NAME in [each["name"] for each in timed(bench, failures=["cut short"])["not_judged"]]


def test_readings_slower_than_the_limit_cannot_pass_it(bench):
    summary = timed(bench, limit=TimedLimit("frequency_hz", "above", 62, 0.01, "a standard"))
    assert summary["verdict"] == "none"
    assert summary["not_judged"][0]["name"] == "frequency not above 62 Hz for more than 0.01 s (a standard)"


@pytest.mark.parametrize("stuck_pu", [0.95, 0.99])
def test_frozen_readings_neither_pass_nor_fail(bench, stuck_pu):
    assert timed(bench, (0.5, 1.2, {"voltage_pu": stuck_pu}), frozen_s=1.2)["verdict"] == "none"


def test_a_limit_that_nobody_watched_is_not_judged(bench):
    evidence = Evidence(bench, [], math.inf, dict.fromkeys(NAMES, "simulated"))
    evidence.observe(true_state())
    assert summarise(bench, Expectations(timed=(SAG,)), evidence, ENDING)["verdict"] == "none"


@pytest.mark.parametrize(
    ("back_s", "unplugged_s", "verdict", "longest_s"),
    [(1.5, 9, "pass", 0.5), (1.51, 9, "fail", 0.51), (9, 1.3, "pass", 0.3)],
)
def test_the_plants_true_state(bench, back_s, unplugged_s, verdict, longest_s):
    evidence = Evidence(bench, [], math.inf, dict.fromkeys(NAMES, "simulated"), [SAG])
    for time_s in (step / 100 for step in range(201)):
        voltages = [1, 0.95 if 1 <= time_s < back_s else 1, 1, 1]
        connected = [True, time_s < unplugged_s, True, True]
        evidence.observe(true_state(time_s, voltages=voltages, connected=connected))
    summary = summarise(bench, Expectations(timed=(SAG,)), evidence, Ending("off", 2, ENDING.commands))
    assert (summary["verdict"], summary["timed"][0]["longest_s"]) == (verdict, pytest.approx(longest_s))


def test_the_true_stretch_is_never_longer_than_what_readings_leave_possible():
    for seed in range(200):
        chance = random.Random(seed)
        truth, readings, low = Stretches([SAG], None), Stretches([SAG], 5), False
        for step in range(200):
            low ^= chance.random() < 0.05
            truth.add(step, 0.9 if low else 1, 60, 0)
            if step % 5 == 0 and chance.random() < 0.7:
                readings.add(step, 0.9 if low else 1, 60, 0)
        readings.until(199)
        assert truth.records[SAG].seen.length_s <= readings.records[SAG].possible.length_s


@pytest.mark.parametrize(("done_s", "verdict"), [(1.5, "pass"), (None, "none")])
def test_an_action_that_was_not_confirmed_leaves_no_verdict(bench, done_s, verdict):
    action = {"what": "open the line from 1 to 2", "by": "operator", "planned_s": 1.0, "done_s": done_s}
    summary = timed(bench, actions=[action])
    assert (summary["verdict"], summary["actions"]) == (verdict, [action])
