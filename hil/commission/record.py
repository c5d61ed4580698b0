"""Commissioning's record: commissioning.json, and a page that is drawn from that alone."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hil.commission.findings import InverterFindings
from hil.commission.plots import step_plots
from hil.commission.recording import Axis
from hil.commission.report import Report
from hil.files.output import write_file
from hil.reports.page import page, templates, write_page
from hil.runs.preflight import device_record, login
from hil.telemetry.text import printable
from plant.network import Real

JSON_NAME, PAGE_NAME = "commissioning.json", "commissioning.html"
_FOLDER = Path(__file__).parent


def write_record(folder: Path, report: Report, started: datetime, step: float, operator: str | None) -> None:
    record: dict[str, Any] = report.to_json() | {
        "version": version("droopguard"),
        "started": started.astimezone(UTC).isoformat(timespec="seconds"),
        "operator": operator,
        "login": login(),
        "step": step,
    }
    for found in report.found:
        record["inverters"][found.name] |= {
            "device": found.device and device_record(found.device, report.bench.devices[found.name].url),
            "table": [row._asdict() for row in report.table(found)],
            "steps": {axis: _steps(report, found, axis) for axis in sorted(found.recordings)},
        }
    write_file(folder / JSON_NAME, json.dumps(record) + "\n")
    write_page(folder / PAGE_NAME, record_page(record))


def record_page(record: Mapping[str, Any]) -> str:
    environment = templates(_FOLDER)
    environment.filters["printable"] = printable
    body = environment.get_template("record.html").render(record=record, step_plots=step_plots)
    style = (_FOLDER / "record.css").read_text(encoding="utf-8")
    return page(f"Commissioning of {record['bench']}", body, style)


def _steps(report: Report, found: InverterFindings, axis: Axis) -> dict[str, Any]:
    """Every reading that the fit used, in SI, with times from the first."""
    grid, data = report.bench.problem.grid, found.recordings[axis]
    base, unit = report.bench.devices[found.name].base, grid.inverters[grid.index(found.name)]
    kilo = base.power_va / 1e3

    def in_si(state: Real) -> list[float]:
        return _listed(base.frequency_hz + state / math.tau if axis == "P" else state * base.voltage_v, 5)

    # Q is given as it was read. With the wrong var sign, the set-point was written in that sign too.
    nominal = unit.p_set if axis == "P" else -unit.q_set if found.var_flipped else unit.q_set
    return {
        "unit": "Hz" if axis == "P" else "V",
        "time_s": _listed(data.time - data.time[0], 4),
        "measured": in_si(data.state(axis)),
        "fitted": in_si(found.modelled[axis]) if axis in found.modelled else None,
        "power_unit": "kW" if axis == "P" else "kvar",
        "power": _listed(data.power(axis) * kilo, 4),
        "step_time_s": _listed(np.append(0.0, data.step_time - data.time[0]), 4),
        "set_point": _listed((nominal + np.cumsum(np.append(0.0, data.step_size))) * kilo, 4),
    }


def _listed(values: Real, decimals: int) -> list[float]:
    return [round(value, decimals) for value in values.tolist()]
