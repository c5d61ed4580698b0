"""Made-up readings of hardware with their summary, and a bench on which `ramp` has room."""

import math
from dataclasses import replace

import pytest

from hil.agent.assumptions import Assumptions
from hil.agent.episodes import Episodes
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.replay.recording import measurement
from hil.scenario.scenario import Expectations, Scenario
from hil.telemetry.records import SafetyEvent, Sample
from hil.verdict.evidence import Evidence
from hil.verdict.summarise import Ending, summarise
from tests.runs import FOUR, NAMES, bench_file

ENDING = Ending("off", 20.0, {"total": 0, "modified": 0, "refused": 0})


def readings(bench, duration_s, change):
    """Of a bench at rest. `change` gives inv1's other values at a time, or None where it has no cycle."""
    period_s = bench.problem.link.period
    for tick in range(round(duration_s / period_s) + 1):
        for unit in bench.problem.grid.inverters:
            p, q, time_s = unit.p_set, unit.q_set, tick * period_s
            read = (1 + tick % 2 * 1e-4, 60.0, math.hypot(p, q) / unit.rating, p, q, None)
            rest = Sample(time_s, unit.name, "active", *read, p, q, p, q, *[None] * 5, 0.0, 0.0, 0)
            if (changes := change(time_s) if unit.name == "inv1" else {}) is not None:
                yield rest._replace(**changes)


def judge(
    change=lambda _: {}, bench=None, expect=None, settled_s=math.inf, frozen_s=None, scenario=None, **ending
):
    """The summary of hardware that gave these readings, and the events that its agents raised."""
    bench, ending = bench or load_bench(FOUR), replace(ENDING, **ending)
    expect = expect or Expectations()
    scenario = scenario or Scenario(None, ending.duration_s, expect=expect)
    evidence = Evidence(bench, [], settled_s, dict.fromkeys(NAMES, "sampled"), expect.timed, scenario)
    watches = {
        name: Assumptions(AgentSetup(bench, name, None, False), Episodes(name, evidence.event))
        for name in NAMES
    }
    for sample in readings(bench, ending.duration_s, change):
        time_s, name, _, v, hertz, current, p, q, angle = sample[:9]
        if name == "inv1" and time_s == pytest.approx(frozen_s):
            evidence.event(SafetyEvent(name, "fault", "frozen", "", time_s))
        if measured := measurement(bench, v, hertz, p, q, angle):
            watches[name].watch(time_s, measured, current, 0, (p, q))
        evidence.sample(sample)
    return summarise(bench, expect, evidence, ending) | {"raised": set(evidence.firsts)}


def during(start_s, end_s, changes):
    return lambda time_s: changes if start_s < time_s + 1e-9 < end_s else {}


def calm_pair(folder):
    """`pair`, with a load that does not step."""
    ranges = ", p_range_pu = [0.0, 1.4], q_range_pu = [0.0, 0.4]"
    return bench_file(folder, (ranges, ""), source=BENCHES / "pair.toml")
