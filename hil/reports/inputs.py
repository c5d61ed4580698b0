"""The bench and the scenario of a run, from their copies in its folder."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.files.per_unit import Base
from hil.scenario.disturbances import disturbances, listed
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import SourceStep
from hil.telemetry.folder import RunFolder

_MOST_MARKS = 200


class Nameplate(NamedTuple):
    """An inverter as a data sheet has it."""

    base: Base
    power_va: float
    current_a: float
    droop_p_percent: float
    droop_q_percent: float


def read_bench(folder: RunFolder) -> Bench:
    path = folder.path / "bench.toml"
    if not path.is_file():
        raise InputError(f"{folder.path} has no bench.toml. Restore it from a copy of the run.")
    bench = load_bench(path)
    if strangers := [name for name in folder.manifest["inverters"] if name not in bench.devices]:
        raise InputError(f"{path} has no inverter {strangers[0]!r}, so it is not the bench of this run.")
    return bench


def read_source_steps(folder: RunFolder, bench: Bench) -> list[SourceStep]:
    """On the run's clock."""
    path = folder.path / "scenario.toml"
    if not bench.problem.grid.sources or not path.is_file():
        return []
    steps = [event for event in load_scenario(path, bench).events if isinstance(event, SourceStep)]
    return [replace(step, at_s=_on_run_clock(folder, step.at_s)) for step in steps]


def read_event_marks(folder: RunFolder, bench: Bench) -> list[tuple[float, str]]:
    """The time and words of each event, for a run whose summary has no responses."""
    path = folder.path / "scenario.toml"
    words: dict[float, list[str]] = {}
    for each in disturbances(bench, load_scenario(path, bench))[:_MOST_MARKS] if path.is_file() else ():
        words.setdefault(_on_run_clock(folder, each.at_s), []).append(each.words(bench))
    return [(at_s, listed(phrases)) for at_s, phrases in words.items()]


def _on_run_clock(folder: RunFolder, at_s: float) -> float:
    """A scenario stands still while it waits for an operator."""
    for action in folder.summary.get("actions", []) if folder.summary else []:
        if action["by"] == "operator" and at_s > action["planned_s"] - 1e-9:
            at_s += math.inf if action["done_s"] is None else action["done_s"] - action["planned_s"]
    return at_s


def nameplates(bench: Bench) -> dict[str, Nameplate]:
    return {
        unit.name: Nameplate(
            base := bench.devices[unit.name].base,
            unit.rating * base.power_va,
            unit.rating * base.current_a,
            *bench.droop_percent(unit),
        )
        for unit in bench.problem.grid.inverters
    }
