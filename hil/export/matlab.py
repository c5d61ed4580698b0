"""A run as a MATLAB file of version 5. It holds one struct, so loading it shadows no function."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from hil.bench.bench import Bench
from hil.export.columns import MODES, Columns
from hil.reports.inputs import nameplates
from hil.telemetry.folder import RunFolder
from hil.telemetry.manifest import limits_of
from hil.telemetry.margins import QUANTITIES
from hil.telemetry.records import SafetyEvent
from hil.telemetry.text import printable

FORMAT = 1


def write_matlab(
    folder: RunFolder,
    bench: Bench,
    columns: Mapping[str, Columns],
    meters: Mapping[str, Columns],
    file: BinaryIO,
) -> None:
    manifest, summary, plates = folder.manifest, folder.summary, nameplates(bench)
    inverters = [
        {
            "name": name,
            "rating_va": float(plates[name].power_va),
            "rated_current_a": float(plates[name].current_a),
            "base_voltage_v": float(plates[name].base.voltage_v),
            "limits": {key: np.array(limits_of(manifest, name)[key], float) for key in QUANTITIES},
            **own,
            "mode": own["mode"] + 1,
        }
        for name, own in columns.items()
    ]
    run = {
        "format": float(FORMAT),
        "run": printable(manifest["run"]),
        "bench": printable(manifest["bench"]),
        "scenario": printable(manifest["scenario"]),
        "filter": printable(manifest["filter"]),
        "clock": printable(manifest["clock"]),
        "started_unix_s": float(manifest["started_unix_s"]),
        "period_s": float(manifest["period_s"]),
        "base_power_va": float(bench.base.power_va),
        "nominal_hz": float(bench.base.frequency_hz),
        "phases": float(bench.base.phases),
        "limits": {key: np.array(manifest["limits"][key], float) for key in QUANTITIES},
        "verdict": summary["verdict"] if summary else "none",
        "sentence": printable(summary["sentence"]) if summary else "The run was killed, or has not ended.",
        "summary_json": json.dumps(summary),
        "modes": np.array(MODES, object),
        "inverters": _structs(inverters, list(inverters[0])),
        "events": _events(folder),
    }
    if meters:
        volts = {spec.name: float(spec.base.voltage_v) for spec in bench.meters}
        metered = [{"name": name, "base_voltage_v": volts[name], **own} for name, own in meters.items()]
        run["meters"] = _structs(metered, list(metered[0]))
    savemat(file, {"droopguard": run}, do_compression=True, oned_as="column")  # type: ignore[arg-type]


def _events(folder: RunFolder) -> NDArray[Any]:
    keys = [field.name for field in fields(SafetyEvent)]
    events = sorted(folder.events(), key=lambda event: event.start_s)
    return _structs([{key: _value(getattr(event, key)) for key in keys} for event in events], keys)


def _value(value: str | float | None) -> str | float:
    if isinstance(value, str):
        return printable(value)
    return np.nan if value is None or (isinstance(value, int) and abs(value) > 2**53) else float(value)


def _structs(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> NDArray[Any]:
    found = np.empty(len(rows), [(key, object) for key in keys])
    for place, row in enumerate(rows):
        found[place] = tuple(row[key] for key in keys)
    return found
