"""A campaign watches continuous levels and each inverter's own limits, and keeps loads to their dwell."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.population import FIRST_RATED, draw
from hil.bench.read_bench import load_bench
from hil.campaign.attacks import Attacker
from hil.campaign.batch import simulate
from hil.campaign.emulated_bench import envelope_of
from hil.campaign.export import to_scenario
from hil.certificates.dwell import DwellWatch
from hil.certificates.obtain import obtain
from hil.cli import main
from hil.scenario.scenario import LoadStep
from tests.benches import bench_values, write_bench

WIDE = {"limits.voltage_pu": [0.5, 1.5], "limits.frequency_hz": [40, 60], "limits.current_pu": 10}


def pair(folder, edits):
    return write_bench(folder, edits, bench_values("pair"))


def campaign(folder, edits, duration_s=8):
    words = "--filter", "off", "--runs", 24, "--duration", duration_s, "--out", folder / "out"
    main(["campaign", *map(str, (pair(folder, WIDE | edits), *words))])
    return json.loads((folder / "out" / "summary.json").read_text())


def test_a_continuous_level_that_is_passed_for_too_long_is_found_and_reproduced(tmp_path):
    summary = campaign(tmp_path, {"limits.continuous": {"current_pu": 1.0, "longest_s": 2}})
    (failure,) = summary["filters"]["off"]["scenarios"]
    assert (summary["verdict"], failure["limit"], failure["reproduced"]) == ("fail", "continuous", True)
    assert summary["margins"]["continuous"]["worst"] > 100 and failure["duration_s"] > 2


def test_runs_that_are_too_short_for_a_continuous_limit_say_so(tmp_path):
    summary = campaign(tmp_path, {"limits.continuous": {"current_pu": 1.0, "longest_s": 9}})
    assert summary["notes"] == [
        "No run was long enough to break a continuous limit of 9 s. Raise --duration."
    ]


def test_each_inverter_is_held_against_its_own_limit(tmp_path):
    edits = {
        "inverter.1.limits": {"current_pu": 1.1, "angle_rad": 3},
        "inverter.0.limits": {"voltage_pu": [0.99, 2]},
    }
    summary = campaign(tmp_path, edits)
    found = {name: (x["inverter"], x["limit"]) for name, x in summary["margins"].items()}
    assert (found["current"], found["voltage-low"]) == (("right", 1.1), ("left", 0.99))
    assert found["voltage-high"] == ("right", 1.5)
    assert [(x["limit"], x["reproduced"]) for x in summary["filters"]["off"]["scenarios"]] == [
        ("voltage-low", True),
        ("current", True),
    ]
    assert summary["extremes"]["current_pu"] >= summary["margins"]["current"]["worst"] > 1.1


def test_every_attack_keeps_the_dwell_and_still_steps_the_load(tmp_path):
    bench = load_bench(pair(tmp_path, {"network.loads.0.dwell_s": 2.2}))
    envelope = envelope_of(bench, None)
    scripts = [Attacker(envelope, 40).fresh(0, run) for run in range(18)]
    gaps = []
    for script, played in zip(scripts, simulate(envelope, scripts).signals.transpose(2, 0, 1), strict=True):
        steps = [
            x
            for x in to_scenario(envelope, replace(script, signals=played)).events
            if isinstance(x, LoadStep)
        ]
        watch = DwellWatch(bench.problem.grid.loads, bench.problem.load_ranges)
        assert not any(map(watch.too_soon, steps))
        gaps += np.diff([step.at_s for step in steps]).tolist()
    assert min(gaps) == pytest.approx(2.5)


def test_aimed_attacks_come_near_the_proven_current_and_go_further_if_loads_ignore_their_dwell(tmp_path):
    values = bench_values("pair")
    values["inverter"][0] |= {"coupling_x_pu": 0.05, "tau_s": 0.1}
    for unit in values["inverter"]:
        unit |= {"p_range_pu": [0.39, 0.41], "q_range_pu": [0.09, 0.11]}
    edits = {
        "network.loads.0.dwell_s": 2,
        "link.period_s": 0.02,
        "link.delay_s": 0.02,
        "limits.current_pu": 3,
    }
    bench = load_bench(write_bench(tmp_path, edits | {"tolerance": {"droop": 0, "tau": 0}}, values))
    certified = obtain(bench, "ramp")
    envelope, proven = envelope_of(bench, certified), max(x.current for x in certified.proof.ranges.values())
    free = tuple(replace(allowed, dwell=0.0) for allowed in envelope.problem.load_ranges)
    worst = []
    for each in (envelope, replace(envelope, problem=replace(envelope.problem, load_ranges=free))):
        attacker = Attacker(each, 300)
        worst.append(simulate(each, [attacker.fresh(0, 5 + 6 * k) for k in range(40)]).history[-1, 4].max())
    assert 0.8 * proven < worst[0] <= proven and worst[1] > worst[0] + 0.05


def test_the_population_uses_these_keys(tmp_path):
    problems = [draw(FIRST_RATED + seed, "pooled", tmp_path).problem for seed in range(12)]
    assert all(x.limits.continuous for x in problems) and any(x.limits.own for x in problems)
    assert {x.auto_rate for x in problems} == {bool(x.grid.ties()) for x in problems} == {True, False}
