"""Writes a scenario as a file that reads back to the same values.

They are equal to the last bit, but for a source's frequency and phase, which change their unit.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, replace

from hil.bench.bench import Bench
from hil.files.table import FORMAT
from hil.scenario.keys import TIMED_KEYS
from hil.scenario.named_sets import NAMED_SETS
from hil.scenario.read_disturbances import AMOUNTS, lines_between
from hil.scenario.scenario import (
    AvailableStep,
    Dispatch,
    Event,
    Expectations,
    InverterSwitch,
    LineSwitch,
    LoadStep,
    Scenario,
    SourceStep,
)
from hil.scenario.windows import window_values


def scenario_text(scenario: Scenario, bench: Bench) -> str:
    """Ramps and profiles are written as the steps that they have become."""
    head = {
        "format": FORMAT,
        "duration_s": scenario.duration_s,
        "seed": scenario.seed,
        "coordinator": None if scenario.coordinator == "scenario" else scenario.coordinator,
    }
    parts = [_pairs(head, "\n")]
    usual, timed = asdict(Expectations()), list(scenario.expect.timed)
    asked = {
        key: value
        for key, value in asdict(replace(scenario.expect, timed=(), window=())).items()
        if value != usual[key]
    }
    for name, limits in NAMED_SETS.items():
        if tuple(timed[: len(limits)]) == limits:
            asked["timed_set"], timed = name, timed[len(limits) :]
    if asked:
        parts.append("[expect]\n" + _pairs(asked, "\n"))
    keys = {meaning: key for key, meaning in TIMED_KEYS.items()}
    for limit in timed:
        pairs = {keys[limit.quantity, limit.side]: limit.level, "longest_s": limit.seconds}
        parts.append("[[expect.timed]]\n" + _pairs(pairs, "\n"))
    parts += ["[[expect.window]]\n" + _pairs(window_values(each), "\n") for each in scenario.expect.window]
    for event in scenario.events:
        action, values = _action(event, bench)
        timing = _pairs({"at_s": event.at_s, "recorded": event in scenario.recorded or None}, "\n")
        parts.append(f"[[event]]\n{timing}\n{action} = {{ {_pairs(values, ', ')} }}")
    for at_s, name, closed, recorded in scenario.switch_commands:
        timing = _pairs({"at_s": at_s, "recorded": recorded or None}, "\n")
        command = _pairs({"name": name, "closed": closed}, ", ")
        parts.append(f"[[event]]\n{timing}\nswitch = {{ {command} }}")
    return "\n\n".join(parts) + "\n"


def _action(event: Event, bench: Bench) -> tuple[str, dict[str, object]]:
    if isinstance(event, LoadStep):
        load = event.load
        return "load", {
            "bus": load.bus,
            "p_pu": load.power.real,
            "q_pu": load.power.imag,
            "model": load.model,
        }
    if isinstance(event, AvailableStep):
        return "available", {"name": event.inverter, "p_pu": event.power}
    if isinstance(event, LineSwitch):
        line = bench.problem.grid.lines[event.line]
        parallel = lines_between(bench.problem.grid, line.start, line.end)
        circuit = parallel.index(event.line) + 1 if len(parallel) > 1 else None
        return "line", {"from": line.start, "to": line.end, "circuit": circuit, "closed": event.closed}
    if isinstance(event, InverterSwitch):
        return "inverter", {"name": event.inverter, "connected": event.connected}
    if isinstance(event, SourceStep):
        return "source", {
            "name": event.source,
            "connected": event.connected,
            "voltage_pu": event.voltage,
            "frequency_hz": None if event.omega is None else bench.hertz(event.omega),
            "phase_deg": None if event.phase is None else math.degrees(event.phase),
        }
    names = None if event.inverters == tuple(bench.devices) else event.inverters
    if isinstance(event, Dispatch):
        return "dispatch", {"inverters": names, "p_pu": event.p, "q_pu": event.q}
    return "fault", {
        "kind": event.kind,
        "inverters": None if event.kind == "coordinator" else names,
        **({AMOUNTS[event.kind].key: event.amount} if event.kind in AMOUNTS else {}),
        "duration_s": event.duration_s if math.isfinite(event.duration_s) else None,
    }


def _pairs(values: Mapping[str, object], separator: str) -> str:
    return separator.join(f"{key} = {_toml(value)}" for key, value in values.items() if value is not None)


def _toml(value: object) -> str:
    """JSON spells these values as TOML does. `item` unwraps NumPy's scalars."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False, default=lambda scalar: scalar.item())
