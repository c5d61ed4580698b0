"""pandapower's transformers. One of two windings is the π section that equals its T circuit."""

from __future__ import annotations

import cmath
import math

from hil.bench.network.frames import Element
from plant.grid import Line


def transformer(row: Element, high: int, low: int, high_kv: float, low_kv: float, base_mva: float) -> Line:
    """`high_kv` and `low_kv` are the nominal voltages of its buses."""
    _refuse_unmodelled(row)
    rated = {"hv": complex(row.positive("vn_hv_kv")), "lv": complex(row.positive("vn_lv_kv"))}
    for changer in ("tap", "tap2"):
        side = row.cells.get(f"{changer}_side")
        if side in ("hv", "lv"):
            rated[str(side)] *= _tap_factor(row, changer)
    shift = cmath.rect(1.0, math.radians(row.number("shift_degree", 0.0)))
    tap = rated["hv"] / rated["lv"] * low_kv / high_kv * shift

    rating = row.positive("sn_mva")
    to_base = (abs(rated["lv"]) / low_kv) ** 2 * base_mva / (rating * row.positive("parallel", 1))
    short_circuit, copper = row.number("vk_percent") / 100, row.number("vkr_percent") / 100
    if abs(copper) > abs(short_circuit):
        raise row.wrong("vkr_percent", "no more than vk_percent")
    leakage = math.copysign(math.sqrt(short_circuit**2 - copper**2), short_circuit)
    series = complex(copper, leakage) * to_base
    iron, no_load = row.number("pfe_kw", 0.0) / 1e3 / rating, row.number("i0_percent", 0.0) / 100
    magnetising = complex(iron, -math.sqrt(max(no_load**2 - iron**2, 0.0))) / to_base
    star_to_delta = 1 + series * magnetising / 4
    return Line(high, low, series * star_to_delta, magnetising / star_to_delta, tap)


def windings(row: Element) -> dict[str, Element]:
    """A three-winding transformer as a star of two-winding ones, which meet at its high voltage."""
    _refuse_unmodelled(row)
    if row.flag("tap_at_star_point") and _tap_factor(row, "tap") != 1:
        raise row.unmodelled("a tap at the star point", "Put it at the winding's terminal, or at neutral")
    sides = ("hv", "mv", "lv")
    ratings = [row.positive(f"sn_{side}_mva") for side in sides]
    pairs = []  # Each side's values hold between it and the next, on the smaller rating of the two.
    for k, side in enumerate(sides):
        whole, copper = row.number(f"vk_{side}_percent"), row.number(f"vkr_{side}_percent")
        if abs(copper) > abs(whole):
            raise row.wrong(f"vkr_{side}_percent", f"no more than vk_{side}_percent")
        pairs.append(complex(copper, math.sqrt(whole**2 - copper**2)) / min(ratings[k], ratings[k - 2]))
    star = {}
    for k, side in enumerate(sides):
        arm = (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2 * ratings[k]
        cells = {
            **row.cells,
            "vn_lv_kv": row.positive(f"vn_{side}_kv"),
            "sn_mva": ratings[k],
            "vk_percent": math.copysign(abs(arm), arm.imag),
            "vkr_percent": arm.real,
            "shift_degree": row.number(f"shift_{side}_degree", 0.0),
            "tap_side": ("lv" if k else "hv") if row.cells.get("tap_side") == side else "",
        }
        if side != row.cells.get("loss_side", "hv"):
            cells |= {"pfe_kw": 0.0, "i0_percent": 0.0}
        star[side] = Element(row.table, row.index, cells)
    return star


def _tap_factor(row: Element, changer: str) -> complex:
    """What the tap changer multiplies its winding's voltage by."""
    if f"{changer}_phase_shifter" in row.cells:  # pandapower 2
        kind: object = "Ideal" if row.flag(f"{changer}_phase_shifter") else "Ratio"
    else:
        kind = row.cells.get(f"{changer}_changer_type")
    if f"{changer}_pos" not in row.cells or f"{changer}_neutral" not in row.cells:
        return 1
    steps = row.number(f"{changer}_pos") - row.number(f"{changer}_neutral")
    rise = steps * row.number(f"{changer}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0.0))
    if not steps or not (rise or angle):
        return 1
    if abs(rise) >= 1:
        raise row.wrong(f"{changer}_pos", "a position that changes the voltage by less than 100%")
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(rise, angle)
    if kind != "Ideal":
        raise row.wrong(f"{changer}_changer_type", "Ratio, Symmetrical or Ideal while the tap is off neutral")
    if rise and angle:
        raise row.wrong(f"{changer}_step_percent", f"left out where {changer}_step_degree is given")
    return cmath.rect(1.0, steps * angle or 2 * math.asin(rise / 2))


def _refuse_unmodelled(row: Element) -> None:
    for column in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
        if row.number(column, 0.5) != 0.5:
            raise row.unmodelled("leakage that is unequally split", f"Set {column} to 0.5")
