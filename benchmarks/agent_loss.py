"""The worst excursion while a dead agent's last set-point stays in force, simulated on the virtual clock.

An inverter that no write reaches is in the same state as one whose agent was killed. It is cut off
at each tenth of a second after a hostile command, for longer than its revert time of 1 s.
"""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.processes import FOUR
from benchmarks.row import Row
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, SCENARIOS
from hil.runs.run import Options, run
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Fault, Scenario
from hil.telemetry.summary import Summary

_CASES = (
    (FOUR, ("voltage-sag", "tug-of-war")),
    (BENCHES / "gridkit.toml", ("gridkit-voltage-sag", "gridkit-tug-of-war")),
)
_WATCH_S = 2.5


def measure(quick: bool) -> list[Row]:
    rows = []
    for path, names in _CASES:
        bench = load_bench(path)
        scenarios = [load_scenario(SCENARIOS / f"{name}.toml", bench) for name in names]
        for who, groups in (
            ("One agent", [(name,) for name in bench.devices]),
            ("All agents", [tuple(bench.devices)]),
        ):
            summaries = [
                _lose(bench, scenario, victims, at_s + 0.05 + step / 10)
                for scenario in scenarios
                for at_s in sorted({event.at_s for event in scenario.events})[:2]
                for step in range(0, 10, 3 if quick else 1)
                for victims in groups
            ]
            what = f"{who} lost on {bench.name}, {summaries[0]['filter']} filter"
            rows.append(Row(what, _worst(summaries), "", "reported", True))
    return rows


def _lose(bench: Bench, scenario: Scenario, victims: tuple[str, ...], at_s: float) -> Summary:
    events = [event for event in scenario.events if event.at_s <= at_s + _WATCH_S]
    events = sorted([*events, Fault(at_s, victims, "disconnect", math.inf)], key=lambda event: event.at_s)
    cut = replace(scenario, path=None, duration_s=at_s + _WATCH_S, events=tuple(events))
    with tempfile.TemporaryDirectory() as out:
        return run(bench, cut, Options(Path(out), clock="virtual")).summary


def _worst(summaries: list[Summary]) -> str:
    extremes = [summary["extremes"] for summary in summaries]
    voltage = [value for found in extremes for value in found["voltage_pu"] or ()]
    frequency = [value for found in extremes for value in found["frequency_hz"] or ()]
    current = max(found["current_pu"] or 0 for found in extremes)
    failed = sum(summary["verdict"] == "fail" for summary in summaries)
    return (
        f"{min(voltage):.3f} to {max(voltage):.3f} pu, {min(frequency):.2f} to {max(frequency):.2f} Hz, "
        f"current {current:.2f} pu; {failed} of {len(summaries)} runs broke a limit"
    )
