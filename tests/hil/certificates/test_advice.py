"""Advice on a cut command or a refused bench: in the user's units, and true when it is followed."""

import json
import re
from pathlib import Path

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from hil.cli import main
from synthesis.limit import Limit, amount
from tests.runs import bench_file, play, scenario_file

PAIR, WIDE = BENCHES / "pair.toml", Path(__file__).with_name("wide-source.toml")
FARM = WIDE.with_name("farm.toml")
APART = (
    (1, 'dispatch = { inverters = ["left"], p_kw = 28.5 }'),
    (1, 'dispatch = { inverters = ["right"], p_kw = -3 }'),
)


@pytest.fixture
def says(capsys):
    def command(*words, status=0):
        assert main([str(word) for word in words]) == status
        said = capsys.readouterr()
        return " ".join((said.out + said.err).split())

    return command


def run(says, folder, bench, *events, filter="pooled", extra=()):
    scenario = scenario_file(folder, 14, *events)
    return says(
        "run", bench, scenario, "--clock", "virtual", "--filter", filter, "--out", folder / "run", *extra
    )


@pytest.mark.quick
def test_limits_are_worded_in_hertz_volts_amperes_and_kilowatts():
    problem = load_bench(PAIR).problem
    assert Limit("frequency", "left", 3.1416, True).level(problem) == "its limit of 50.5 Hz"
    assert Limit("current", "left", 1.2, True, True).words(problem) == (
        "the current of left, at its continuous limit of 52 A (1.2 of its rating)"
    )
    assert amount(problem, "voltage", "right", 0.9) == "360 V (0.9 pu)"
    assert [amount(problem, key, "left", -0.5) for key in "PQ"] == ["-15 kW", "-15 kvar"]


def test_a_cut_is_explained_and_the_advice_comes_true(says, tmp_path):
    said = run(says, tmp_path, PAIR, *APART)
    assert "left was asked for 28.5 kW" in said and "the current of left, at its limit of 52 A" in said
    whole, parts = re.search(r"which leaves ([\d.]+) A\. That goes to: (.*? A)\. ", said).groups()
    assert parts.startswith("load steps") and "the proof's caution" in parts and "tolerances" in parts
    assert sum(map(float, re.findall(r"([\d.]+) A", parts))) == pytest.approx(float(whole), rel=0.03)
    for words, change in {
        r"load ranges half as wide \(12 to 33 kW at bus 3\)": (
            "p_range_pu = [0.0, 1.4], q_range_pu = [0.0, 0.4]",
            "p_range_pu = [0.4, 1.1], q_range_pu = [0.075, 0.275]",
        ),
        "today's limits as limits.continuous": (
            "current_pu = 1.2",
            "current_pu = 1.5\ncontinuous = { current_pu = 1.2, longest_s = 2 }",
        ),
    }.items():
        promised = int(re.search(rf"about (\d+)% with {words}", said)[1]) / 100
        followed = play(
            tmp_path, scenario_file(tmp_path, 14, *APART), bench_file(tmp_path, change, source=PAIR)
        )
        assert followed.summary["delivered_share"] == pytest.approx(promised, abs=0.05)


def test_a_harmful_command_is_called_that(says, tmp_path):
    events = [
        (1, f'dispatch = {{ inverters = ["{name}"], p_pu = {p} }}')
        for name, p in (("left", 1), ("right", -1))
    ]
    said = run(says, tmp_path, PAIR, *events, filter="box")
    assert re.search(
        r"That cut was needed: .* current of left would come to rest at 6\d\.?\d* A .* past its", said
    )


def test_a_genset_s_limits_on_p_count_as_limits(says, tmp_path):
    said = run(says, tmp_path, FARM, (1, 'dispatch = { inverters = ["diesel"], p_kw = 0 }'))
    assert re.search(
        r"cut was needed: .* P of diesel would come to rest at [\d.]+ kW, past its limit of 50 kW", said
    )
    (harmless := tmp_path / "harmless").mkdir()
    said = run(says, harmless, FARM, (1, 'dispatch = { inverters = ["diesel"], p_kw = 170 }'))
    assert re.search(r"What binds is the P of diesel, .* That goes to: load steps [\d.]+ kW", said)


def test_a_refusal_names_the_minimum_load_if_a_load_step_breaks_that(says, tmp_path):
    bench = bench_file(tmp_path, ("[50, 225]", "[115, 225]"), source=FARM)
    said = says("synth", bench, "--filter", "ramp", "--out", tmp_path / "c.json", status=2)
    assert re.search(r"takes the P of diesel from 124 kW to .* No filter of commands can prevent that", said)


def test_a_slow_grid_gets_pooled_with_a_longer_wait_but_only_by_name(says, tmp_path):
    says("synth", FARM, "--filter", "pooled", "--out", tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text())["data"]["settle_s"] > 12
    assert "is a true pooled certificate" in says("verify", FARM, tmp_path / "c.json")
    assert obtain_filter(load_bench(FARM), "auto", together=True).certificate.filter == "ramp"


def test_fixed_boxes_point_to_the_command_that_tries_the_other_filters(says, tmp_path):
    said = run(says, tmp_path, PAIR, (1, "dispatch = { p_pu = 0.8 }"), filter="box")
    assert f"droopguard advise {tmp_path / 'run'}" in said and "The boxes of box are fixed" in said
    assert re.search(r"about \d+% with --filter pooled \(proven\)", says("advise", tmp_path / "run"))


def test_a_cut_is_explained_for_the_topology_in_which_it_happened(says, tmp_path):
    island = bench_file(
        tmp_path, ("[47, 53]", "[49.4, 50.6]"), ("[49.8, 50.2]", "[49.99, 50.01]"), source=WIDE
    )
    events = (1, 'source = { name = "grid", connected = false }'), (2, "dispatch = { p_pu = 0.95 }")
    said = run(says, tmp_path, island, *events)
    assert (
        "What binds is the frequency of gfm, at its limit of 50.6 Hz" in said
        and "source" not in said.split("Advice")[1]
    )
    assert "at its limit of 50.6 Hz" in says("advise", tmp_path / "run")


def test_there_is_no_advice_without_a_cut_or_when_it_is_not_wanted(says, tmp_path):
    assert "Advice" not in run(says, tmp_path, PAIR, *APART, filter="box", extra=["--no-advice"])
    (quiet := tmp_path / "quiet").mkdir()
    assert "Advice" not in run(says, quiet, PAIR, filter="box")
    assert "No command was cut" in says("advise", quiet / "run")


def test_a_refusal_says_what_a_load_step_does_and_advise_tries_the_changes(says, tmp_path):
    bench = bench_file(tmp_path, ("current_pu = 1.2", "current_pu = 0.7"), source=PAIR)
    said = says("synth", bench, "--filter", "box", "--out", tmp_path / "c.json", status=2)
    assert "cannot be shown to keep its limit of 30.3 A" in said and "kW at bus 3" in said
    assert (
        "No filter of commands can prevent that" in said and f"droopguard advise {bench} --filter box" in said
    )
    said = says("advise", bench, "--filter", "box")
    assert "It still has none with dwell_s" in said and "As it is" not in said


def test_a_cut_by_the_guard_of_the_charge_is_named(says, tmp_path):
    battery = "tau_s = 0.02\nenergy_kwh = 1\nsoc_percent = 50\nsoc_range_percent = [20, 90]"
    bench = bench_file(tmp_path, ("tau_s = 0.02", battery), source=FARM)
    said = run(
        says, tmp_path, bench, (1, 'dispatch = { inverters = ["bess"], p_kw = 31 }'), filter="screened"
    )
    assert re.search("Advice: At .* at bess, .* the state of charge is near an end", said)
