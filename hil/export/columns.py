"""A run's samples as columns, for each inverter and each meter, in per unit and in SI."""

from __future__ import annotations

from array import array
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from hil.bench.bench import Bench
from hil.errors import InputError
from hil.reports.inputs import Nameplate, nameplates
from hil.telemetry import rows
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import METERS, MeterSample
from hil.telemetry.records import Mode

MOST_TELEMETRY_BYTES = 512 * 2**20
"""An export is made in memory, and a MATLAB variable holds 2 GB."""
MODES: tuple[Mode, ...] = get_args(Mode)

Columns = dict[str, NDArray[np.float64]]
"""NaN stands for an empty cell, and `mode` is a place in MODES."""


def read_columns(folder: RunFolder, bench: Bench) -> dict[str, Columns]:
    path = folder.path / rows.TELEMETRY
    _require_small(path)
    stored = rows.columns(folder.manifest)
    fields = ("time_s", *stored[2:])
    tables = {name: array("d") for name in folder.manifest["inverters"]}
    for sample in folder.own_samples():
        if sample.command is not None and abs(sample.command) > 2**53:
            sample = sample._replace(command=None)  # No float holds it.
        numbers = [np.nan if value is None else value for value in sample[3:][: len(stored) - 3]]
        tables[sample.inverter].extend((sample.time_s, MODES.index(sample.mode), *numbers))
    if not any(tables.values()):
        raise InputError(f"{path} holds no sample, so there is nothing to export.")
    plates = nameplates(bench)
    return {
        name: _with_si(
            dict(zip(fields, np.array(table).reshape(-1, len(fields)).T, strict=True)), plates[name]
        )
        for name, table in tables.items()
    }


def read_meter_columns(folder: RunFolder, bench: Bench) -> dict[str, Columns]:
    """`closed` is 1 or 0."""
    _require_small(folder.path / METERS)
    bases = {spec.name: spec.base for spec in bench.meters}
    tables = {name: array("d") for name in folder.manifest.get("meters", [])}
    if strangers := [name for name in tables if name not in bases]:
        raise InputError(f"{bench.path} has no meter {strangers[0]!r}, so it is not the bench of this run.")
    for sample in folder.meter_samples():
        if sample.meter in tables:
            tables[sample.meter].extend((sample.time_s, *(np.nan if x is None else x for x in sample[2:])))
    fields, found = ("time_s", *MeterSample._fields[2:]), {}
    for name, table in tables.items():
        own = found[name] = dict(zip(fields, np.array(table).reshape(-1, len(fields)).T, strict=True))
        for stem in ("voltage", "voltage_difference"):
            own[f"{stem}_v"] = own[f"{stem}_pu"] * bases[name].voltage_v
        own["p_w"], own["q_var"] = (own[key] * bases[name].power_va for key in ("p_pu", "q_pu"))
    return found


def _require_small(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > MOST_TELEMETRY_BYTES:
        raise InputError(
            f"{path} has {size >> 20} MB, and an export takes at most {MOST_TELEMETRY_BYTES >> 20} MB. "
            "Read that file itself, or send the run to InfluxDB."
        )


def _with_si(columns: Columns, plate: Nameplate) -> Columns:
    columns["voltage_v"] = columns["voltage_pu"] * plate.base.voltage_v
    columns["current_a"] = columns["current_pu"] * plate.current_a
    for power, unit in (("p", "w"), ("q", "var")):
        for part in ("", "_requested", "_applied", "_min", "_max"):
            columns[f"{power}{part}_{unit}"] = columns[f"{power}{part}_pu"] * plate.base.power_va
    return columns
