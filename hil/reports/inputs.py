"""The bench and the scenario of a run, from their copies in its folder."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.files.per_unit import Base
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import SourceStep
from hil.telemetry.folder import RunFolder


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
    """On the run's clock: a scenario stands still while it waits for an operator."""
    path = folder.path / "scenario.toml"
    if not bench.problem.grid.sources or not path.is_file():
        return []
    steps = [event for event in load_scenario(path, bench).events if isinstance(event, SourceStep)]
    for action in folder.summary.get("actions", []) if folder.summary else []:
        if action["by"] == "operator":
            planned_s, done_s = action["planned_s"], action["done_s"]
            wait_s = math.inf if done_s is None else done_s - planned_s
            steps = [
                replace(step, at_s=step.at_s + wait_s) if step.at_s > planned_s - 1e-9 else step
                for step in steps
            ]
    return steps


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
