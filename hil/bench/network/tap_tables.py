"""pandapower's transformers whose values depend on the tap, reduced to those of the present tap."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hil.bench.network.frames import Element, parsed

_REMEDY = "Enter the values of the present tap, and turn the dependence off"
_MOST_POINTS = 1_000


def at_present_tap(row: Element, tables: Mapping[str, list[Element]]) -> Element:
    if row.flag("tap_dependency_table"):
        return _from_table(row, tables.get("trafo_characteristic_table", []))
    if not row.flag("tap_dependent_impedance"):
        return row
    curves = {curve.index: curve for curve in tables.get("characteristic", [])}
    values = {
        column.removesuffix("_characteristic"): _on_curve(row, curves.get(row.number(column)))
        for column in row.cells
        if column.startswith("vk") and column.endswith("_percent_characteristic")
    }
    if not values:
        raise row.unmodelled("a tap-dependent impedance with no characteristic", _REMEDY)
    return replace(row, cells={**row.cells, **values})


def _from_table(row: Element, table: list[Element]) -> Element:
    """As pandapower 3 gives them. The table's ratio and angle take the place of the tap's steps."""
    wanted = row.cells.get("id_characteristic_table"), row.cells.get("tap_pos")
    entry = next(
        (x for x in table if (x.cells.get("id_characteristic"), x.cells.get("step")) == wanted), None
    )
    if row.table != "trafo":
        raise row.unmodelled("a table of tap-dependent values for three windings", _REMEDY)
    if entry is None:
        raise row.unmodelled("a table of tap-dependent values with no row for the present tap", _REMEDY)
    cells = {key: value for key, value in row.cells.items() if key != "tap_pos"}
    cells |= {key: entry.number(key) for key in ("vk_percent", "vkr_percent")}
    if (side := row.cells.get("tap_side")) in ("hv", "lv"):
        cells[f"vn_{side}_kv"] = row.positive(f"vn_{side}_kv") * entry.positive("voltage_ratio")
        turn = entry.number("angle_deg", 0.0) * (1 if side == "hv" else -1)
        cells["shift_degree"] = row.number("shift_degree", 0.0) + turn
    return replace(row, cells=cells)


def _on_curve(row: Element, curve: Element | None) -> float:
    """As pandapower 2 gives them: straight lines between points, or a quadratic spline through them."""
    tap = row.number("tap_pos")
    try:
        saved = parsed(curve and curve.cells["object"])
        own = parsed(saved["_object"])
        taps, values = (
            np.array(points["_object"] if isinstance(points, dict) else points, float)[:_MOST_POINTS]
            for points in (own["x_vals"], own["y_vals"])
        )
        if tap in taps:
            return float(values[taps == tap][0])
        if saved["_class"] == "Characteristic":
            return float(np.interp(tap, taps, values))
        is_default = own.get("interpolator_kind", "interp1d") == "interp1d" and not own.get("kwargs")
        if saved["_class"] == "SplineCharacteristic" and is_default:
            from scipy.interpolate import make_interp_spline

            return float(make_interp_spline(taps, values, k=2)(tap))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        pass
    raise row.unmodelled("a tap-dependent impedance whose characteristic is missing or unusual", _REMEDY)
