"""The bench and the scenario of a run, from their copies in its folder."""

from __future__ import annotations

import math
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
    path = folder.path / "scenario.toml"
    if not bench.problem.grid.sources or not path.is_file():
        return []
    return [event for event in load_scenario(path, bench).events if isinstance(event, SourceStep)]


def nameplates(bench: Bench) -> dict[str, Nameplate]:
    return {
        unit.name: Nameplate(
            base := bench.devices[unit.name].base,
            unit.rating * base.power_va,
            unit.rating * base.current_a,
            100 * unit.droop_p * unit.rating / (math.tau * bench.base.frequency_hz),
            100 * unit.droop_q * unit.rating,
        )
        for unit in bench.problem.grid.inverters
    }
