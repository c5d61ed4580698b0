"""Rewrites the rows of a pandapower 1 file in the terms of later versions."""

from __future__ import annotations

import re
from collections.abc import Mapping

_RENAMED = {
    "tp_mid": "tap_neutral",
    "tp_st_percent": "tap_step_percent",
    "tp_st_degree": "tap_step_degree",
    "tp_pos": "tap_pos",
    "tp_side": "tap_side",
    "tp_phase_shifter": "tap_phase_shifter",
}
_P_LIMITS = {"min_p_kw": "max_p_kw", "max_p_kw": "min_p_kw"}
"""They change places with the sign."""
_KILO = re.compile(r"(?<=_)k(?=(?:w|var|va|wh)$)")
_NEGATIVE_WHEN_GENERATING = ("gen", "sgen")


def upgraded(table: str, cells: Mapping[str, object]) -> dict[str, object]:
    """Version 1 gave powers in kW, and counted what a generator delivers as negative."""
    found: dict[str, object] = {}
    for column, value in cells.items():
        name = _RENAMED.get(column, re.sub("^vsc", "vk", column))
        if _KILO.search(name) and name != "pfe_kw" and isinstance(value, int | float):
            sign = 1
            if table in _NEGATIVE_WHEN_GENERATING and name in ("p_kw", "q_kvar", *_P_LIMITS):
                sign, name = -1, _P_LIMITS.get(name, name)
            found[_KILO.sub("m", name)] = sign * value / 1e3
        else:
            found[name] = value
    return found
