"""The units in which a bench gives an inverter's values. Results and proposals keep to them."""

from __future__ import annotations

from typing import NamedTuple

from hil.bench.bench import Bench, droop_scales
from hil.files.units import scales_of


class KeyUnit(NamedTuple):
    key: str
    scale: float = 1.0
    """How many of the key's unit make 1 in per unit."""


def key_units(bench: Bench, name: str) -> dict[str, KeyUnit]:
    """By per-unit key. A reactance that the bench leaves out follows the droop."""
    spec, grid = bench.devices[name], bench.problem.grid
    rating = grid.inverters[grid.index(name)].rating
    si, found = scales_of(spec.base), {}
    for key, scale in droop_scales(rating, spec.base.frequency_hz).items():
        if key in spec.keys:
            found[key.removesuffix("_percent")] = KeyUnit(key, scale)
    scales = {
        "internal_x_pu": 1.0,
        "internal_x_percent": 100 * rating,
        "internal_x_ohm": si["ohm"],
        "internal_l_mh": si["mh"],
    }
    key = next(
        (key for key in scales if key in spec.keys), "internal_x_percent" if found else "internal_x_pu"
    )
    return found | {"internal_x_pu": KeyUnit(key, scales[key])}
