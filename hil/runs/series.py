"""A unit's or a meter's telemetry as arrays, and the SI twin of each value that is in per unit."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.bench.bench import Bench
from hil.reports.inputs import read_bench
from hil.runs.preflight import known_name
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import MeterSample
from hil.telemetry.rows import columns as telemetry_columns

_TEXT_COLUMNS = ("inverter", "meter", "mode")


def si_twins(bench: Bench, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """For each of a unit's or a meter's values whose key ends in `_pu`, the same in V, A, kW, kvar or kVA."""
    grid, kva = bench.problem.grid, bench.base.power_va / 1e3
    if name in bench.devices:
        base, rating = bench.devices[name].base, grid.inverters[grid.index(name)].rating
    else:
        base, rating = next(meter.base for meter in bench.meters if meter.name == name), 1.0
    units = {
        "voltage": ("v", base.voltage_v),
        "current": ("a", base.current_a * rating),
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
    meters = [meter.name for meter in bench.meters]
    name = known_name(bench, "inverter or meter" if meters else "inverter", name, [*bench.devices, *meters])
    records = folder.meter_samples() if name in meters else folder.samples()
    rows = [record for record in records if record[1] == name]
    columns: dict[str, NDArray[Any]] = {
        key: np.array([row[place] for row in rows], str if key in _TEXT_COLUMNS else float)
        for place, key in enumerate(
            MeterSample._fields if name in meters else telemetry_columns(folder.manifest)
        )
    }
    return columns | si_twins(bench, name, columns)
