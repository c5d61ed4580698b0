"""A meter's samples, and the lines of meters.csv."""

from __future__ import annotations

import csv
import math
from typing import Any, NamedTuple

from hil.telemetry.rows import name_cell

METERS = "meters.csv"


class MeterSample(NamedTuple):
    """None stands for what was not measured. Powers are in per unit of the bench's base."""

    time_s: float
    meter: str
    voltage_pu: float | None = None
    frequency_hz: float | None = None
    p_pu: float | None = None
    q_pu: float | None = None
    closed: bool | None = None
    """This and the rest are None at a bus."""
    slip_hz: float | None = None
    angle_deg: float | None = None
    voltage_difference_pu: float | None = None
    """These three are the meter's side of the switch less the far side. They are None if a side is dead."""


METERS_HEADER = ",".join(MeterSample._fields).encode() + b"\n"
_CLOSED = MeterSample._fields.index("closed")


def meter_line(sample: MeterSample) -> bytes:
    cells = ("" if x is None else str(int(x)) if isinstance(x, bool) else repr(x) for x in sample[2:])
    return f"{round(sample.time_s, 9)!r},{name_cell(sample.meter)},{','.join(cells)}\n".encode()


def parse_meter(line: bytes) -> MeterSample:
    """Raises ValueError if the line is damaged."""
    try:
        cells = next(csv.reader([line.decode()]))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    if len(cells) != len(MeterSample._fields):
        raise ValueError(f"it has {len(cells)} cells, not {len(MeterSample._fields)}")
    values: list[Any] = [float(cells[0]), *(float(cell) if cell else None for cell in cells[2:])]
    if not all(map(math.isfinite, filter(None, values))):
        raise ValueError("it has a number that is not finite")
    values.insert(1, cells[1].removeprefix("'"))
    values[_CLOSED] = None if values[_CLOSED] is None else bool(values[_CLOSED])
    return MeterSample._make(values)
