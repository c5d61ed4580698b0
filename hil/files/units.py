"""The units in the names of keys, such as `p_pu` and `p_kw`."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

from hil.files.per_unit import Base
from hil.files.table import show

MOST_PU = 1e6
"""No real value is this large."""
Scales = Mapping[str, float | None]
"""How many of a unit make 1 pu. None where that differs between the inverters it applies to."""
_SIZES = (
    {"s": 1, "ms": 1e-3, "us": 1e-6, "min": 60},
    {"kw": 1, "w": 1e-3, "mw": 1e3},
    {"kvar": 1, "var": 1e-3, "mvar": 1e3},
    {"kva": 1, "va": 1e-3, "mva": 1e3},
    {"v": 1, "kv": 1e3},
    {"a": 1, "ka": 1e3},
    {"ohm": 1, "ohms": 1, "mohm": 1e-3},
    {"mh": 1, "h": 1e3, "uh": 1e-3},
    {"rad": 1, "deg": math.pi / 180},
    {"percent": 1, "pct": 1, "%": 1},
    {"hz": 1},
    {"pu": 1},
)
"""Units that a plain factor turns into each other."""


def scales_of(base: Base) -> dict[str, float]:
    """The SI units at one voltage level."""
    ohm = base.voltage_v**2 / base.power_va
    powers = dict.fromkeys(("kw", "kvar", "kva"), base.power_va / 1e3)
    return powers | {"v": base.voltage_v, "ohm": ohm, "mh": 1e3 * ohm / (math.tau * base.frequency_hz)}


def suggest_key(found: str, value: Any, known: Collection[str]) -> str:
    """A sentence on what was meant. It never leads to the same number under a key of another unit."""
    stem, unit = _split(found[:100].casefold())
    near = difflib.get_close_matches(stem, {_split(key)[0] for key in known}, n=1)
    kin = [key for key in known if [_split(key)[0]] == near]
    if not kin:
        return f"Choose from: {', '.join(known)}."
    if alike := [key for key in kin if _split(key)[1] == unit]:
        return f"Did you mean {show(alike[0])}?"
    sizes = next((sizes for sizes in _SIZES if unit in sizes), {})
    for key in kin:
        if size := sizes.get(_split(key)[1]):
            factor = sizes[unit] / size
            if type(value) in (int, float) and abs(value) < 1e30:
                return f"Did you mean {key} = {value * factor:.10g}?"
            return f"Did you mean {show(key)}? Multiply the value by {factor:.10g}."
    if not unit and all(_split(key)[1] for key in kin):
        return f"Did you mean {' or '.join(kin)}? The value must be in the unit that the name ends in."
    return f"It cannot be given in that unit. Convert the value for {' or '.join(kin)}."


def _split(key: str) -> tuple[str, str]:
    stem, _, unit = key.rpartition("_")
    return (stem, unit) if stem and any(unit in sizes for sizes in _SIZES) else (key, "")
