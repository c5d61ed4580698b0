"""The bench and the scenario of a run, from their copies in its folder."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.files.per_unit import Base
from hil.scenario.disturbances import disturbances, listed
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import SourceStep
from hil.telemetry.folder import RunFolder
from plant.grid import Inverter
from plant.units.following import FollowingInverter
from plant.units.genset import Genset

_MOST_MARKS = 200


class Nameplate(NamedTuple):
    """A unit as a data sheet has it."""

    base: Base
    power_va: float
    current_a: float
    droop_p_percent: float
    droop_q_percent: float
    symbol: Literal["inverter", "battery", "solar", "genset"]
    kind: str
    """In words, such as "grid-following inverter"."""
    droop_p: str
    droop_q: str
    """In words, since not every unit has droop."""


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
    return {unit.name: _nameplate(bench, unit) for unit in bench.problem.grid.inverters}


def _nameplate(bench: Bench, unit: Inverter) -> Nameplate:
    base, percents = bench.devices[unit.name].base, bench.droop_percent(unit)
    droop_p, droop_q = (f"{percent:.3g}%" if unit.forms_grid else "none" for percent in percents)
    figures = base, unit.rating * base.power_va, unit.rating * base.current_a, *percents
    if isinstance(unit, Genset):
        return Nameplate(
            *figures, "genset", "genset", "isochronous" if unit.isochronous else droop_p, droop_q
        )
    kind = f"grid-{'forming' if unit.forms_grid else 'following'} inverter"
    if unit.battery:
        kind += f", {unit.battery.energy * base.power_va / 3.6e6:.4g} kWh battery"
        return Nameplate(*figures, "battery", kind, droop_p, droop_q)
    if isinstance(unit, FollowingInverter) and unit.available is not None:
        return Nameplate(*figures, "solar", f"{kind}, sun or wind", droop_p, droop_q)
    return Nameplate(*figures, "inverter", kind, droop_p, droop_q)
