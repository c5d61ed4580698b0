"""The vendor model that shows a master its bounds, and what became of its command."""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from typing import Any, Final

from hil.telemetry.records import SLOWED

BOUNDS: Final = 64991
_BLOCK = struct.Struct(">HH4H10f")
"""ID, L; Mode, Cmd, WLim, VarLim; four bounds, four ends of the reach, and the two applied set-points."""
_MODES = (None, "active", "shadow", "safe", "stopped")


def bounds_model(status: Mapping[str, Any], command: int, units: tuple[float, float]) -> bytes:
    """From its ID on. `units` turn P and Q into W and var; the second may be negative."""
    reach = status.get("reach")
    limited = [status.get(f"{channel}_limited_by") for channel in "pq"]
    return _BLOCK.pack(
        BOUNDS,
        _BLOCK.size // 2 - 2,
        _MODES.index(mode) if (mode := status.get("mode")) in _MODES else 0,
        command,
        *(0 if cause is None else 1 if cause == SLOWED else 2 for cause in limited),
        *_ends(status, units),
        *_ends(reach if isinstance(reach, dict) else {}, units),
        *(number(status, f"{channel}_applied_pu") * unit for channel, unit in zip("pq", units, strict=True)),
    )


def number(status: Mapping[str, Any], key: str) -> float:
    """NaN, which is SunSpec's "not implemented", for what the status lacks."""
    value = status.get(key)
    return float(value) if isinstance(value, int | float) and abs(value) < 1e12 else math.nan


def _ends(box: Mapping[str, Any], units: tuple[float, float]) -> list[float]:
    return [
        number(box, f"{channel}_{end}_pu") * unit
        for channel, unit in zip("pq", units, strict=True)
        for end in (("min", "max") if unit > 0 else ("max", "min"))
    ]
