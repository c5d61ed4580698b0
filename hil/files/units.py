"""The units in the names of keys, such as `p_pu` and `p_kw`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

from hil.files.per_unit import Base
from hil.files.table import suggest

MOST_PU = 1e6
"""No real value is this large."""
Scales = Mapping[str, float | None]
"""How many of a unit make 1 pu. None where that differs between the inverters it applies to."""


def scales_of(base: Base) -> dict[str, float]:
    """The SI units at one voltage level."""
    ohm = base.voltage_v**2 / base.power_va
    powers = dict.fromkeys(("kw", "kvar", "kva"), base.power_va / 1e3)
    return powers | {"v": base.voltage_v, "ohm": ohm, "mh": 1e3 * ohm / (math.tau * base.frequency_hz)}


def suggest_key(found: str, value: object, known: Collection[str]) -> str:
    return suggest(found, known)
