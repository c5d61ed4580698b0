"""One unit's telemetry as arrays, and the SI twin of each value that is in per unit."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.bench.bench import Bench
from hil.reports.inputs import read_bench
from hil.runs.preflight import known_inverter
from hil.telemetry.folder import RunFolder
from hil.telemetry.rows import columns as telemetry_columns

_TEXT_COLUMNS = ("inverter", "mode")


def si_twins(bench: Bench, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """For each of a unit's values whose key ends in `_pu`, the same in V, A, kW, kvar or kVA."""
    grid, base, kva = bench.problem.grid, bench.devices[name].base, bench.base.power_va / 1e3
    units = {
        "voltage": ("v", base.voltage_v),
        "current": ("a", base.current_a * grid.inverters[grid.index(name)].rating),
        "p": ("kw", kva),
        "q": ("kvar", kva),
        "available": ("kw", kva),
        "rating": ("kva", kva),
    }
    twins = {}
    for key, value in values.items():
        if key.endswith("_pu"):
            unit, scale = units[key.partition("_")[0]]
            twins[key.removesuffix("pu") + unit] = None if value is None else value * scale
    return twins


def read_series(path: Path, name: str) -> dict[str, NDArray[Any]]:
    folder = RunFolder(path)
    bench = read_bench(folder)
    name = known_inverter(bench, name)
    rows = [sample for sample in folder.samples() if sample.inverter == name]
    columns: dict[str, NDArray[Any]] = {
        key: np.array([row[place] for row in rows], str if key in _TEXT_COLUMNS else float)
        for place, key in enumerate(telemetry_columns(folder.manifest))
    }
    return columns | si_twins(bench, name, columns)
