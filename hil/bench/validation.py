"""Whether a bench makes sense as a whole: one network, with a resting state inside its limits."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hil.bench.bench import droop_scales
from hil.bench.keys import BenchKeys, LimitKeys, SourceKeys, UnitKeys
from hil.bench.read_wiring import Wiring
from hil.devices.url import SerialLine, parse_url
from hil.files.names import list_buses
from hil.files.per_unit import Base
from plant.grid import Grid, GridError
from plant.powerflow import OperatingPoint, complete_set_points, equilibrium
from plant.units.genset import Genset
from synthesis.problem import Limits

_SET_POINT_DECIMALS = 10
"""Set-points from the power flow are rounded, since its last digits differ between machines."""
_USUAL_DROOPS = (("droop_p", "frequency", 0.5, 10), ("droop_q", "voltage", 0.25, 20))
"""In percent. WECC's REGFM_A1 has 0.5 to 5 for P, and up to 20 for Q."""


def check_distinct(top: BenchKeys) -> None:
    names: set[str] = set()
    named: list[UnitKeys | SourceKeys] = [*top.units, *top.source]
    for keys in named:
        if keys.name.casefold() in names:
            raise keys.error("name", "is used twice (case does not count). Rename one of the two.")
        names.add(keys.name.casefold())
    devices: dict[object, str] = {}
    for unit in top.units:
        if unit.device and (owner := devices.setdefault(_address(unit.device), unit.name)) != unit.name:
            raise unit.error(
                "device", f"is the same as inverter {owner}'s. Give each its own address or unit id."
            )
    # Pieces of equipment may share a device, as breakers on one relay board do.
    for real in (*top.source, *top.network.lines, *top.network.loads):
        if real.device and (owner := devices.get(_address(real.device), "")):
            raise real.error(
                "device", f"is the same as inverter {owner}'s, to which only its agent may write."
            )


def _address(url: str) -> tuple[object, int]:
    link, unit = parse_url(url)
    return os.path.realpath(link.path) if isinstance(link, SerialLine) else link, unit


def check_topology(top: BenchKeys, wiring: Wiring, grid: Grid) -> list[str]:
    """Returns notes on what is allowed but may surprise."""
    buses = wiring.buses or {top.units[0].bus}
    for keys in (*top.units, *top.source, *top.network.loads, *top.network.shunts):
        if (bus := keys.given["bus"]) not in buses:
            raise keys.error(
                "bus",
                f"is {bus}, an unknown bus: no line reaches it. The network has {list_buses(buses)}. "
                "Correct the number, or add a line.",
            )
    closed = replace(grid, lines=tuple(replace(line, closed=True) for line in grid.lines))
    for island in closed.islands():
        if not any(unit.bus in island for unit in grid.inverters):
            raise top.error(
                "",
                f"the island of {list_buses(island)} has no inverter. Join it to the rest with a line, "
                "or remove it.",
            )
    feeding = [unit for unit in grid.inverters if unit.connected]
    if not feeding:
        raise top.error("", "every inverter has connected = false. Connect at least one.")
    _require_one_island(top, grid, {unit.bus: unit.name for unit in feeding})
    _require_one_island(top, closed, {unit.bus: unit.name for unit in grid.inverters})
    ties = [grid.sources[index] for index in grid.ties()]
    for source in ties:
        if source.omega != ties[0].omega:
            raise top.source[grid.source_index(source.name)].error(
                "frequency_hz",
                f"differs from that of source {ties[0].name}, so the bench never rests. Give both one.",
            )
    dead = {load.bus for load in grid.loads if load.power} - set(grid.live_buses())
    return [f"Open lines leave the load on {list_buses(dead)} unfed at the start."] if dead else []


def check_site(top: BenchKeys, grid: Grid) -> list[str]:
    """Refuses a set of units that cannot work together. Returns notes on defaults that may surprise."""
    if not grid.ties() and not any(unit.forms_grid and unit.connected for unit in grid.inverters):
        raise top.error(
            "",
            "nothing forms the grid: a following inverter needs a voltage to follow. Connect a forming "
            "inverter, a [[genset]] or a [[source]].",
        )
    isochronous = [keys for keys in top.genset if keys.droop_p == 0]
    if len(isochronous) > 1:
        raise isochronous[1].error(
            "droop_p",
            f"is 0, and so is {isochronous[0].name}'s. Two isochronous sets both hold the frequency, so "
            "nothing decides how they share the load. Give one a droop, such as droop_p_percent = 4.",
        )
    if isochronous and isochronous[0].connected and grid.ties():
        raise isochronous[0].error(
            "droop_p",
            f"is 0, but source {grid.sources[grid.ties()[0]].name} holds the frequency too, so nothing "
            "decides the set's power. Give it a droop, such as droop_p_percent = 4, or give the source "
            "connected = false.",
        )
    return [
        f"{keys.name}'s limiter has no p_limit_kw, so it keeps P between 0 and 90% of rating, as in REGFM_A1."
        for keys in top.inverter
        if keys.limiter and keys.p_limit_pu is None
    ]


def unusual_droop_notes(top: BenchKeys) -> Iterator[str]:
    """Notes on droops outside the usual range. One given in the wrong unit would otherwise go unnoticed."""
    for key, moved, least, most in _USUAL_DROOPS:
        odd = []
        for unit in top.units:
            scale = droop_scales(unit.rating_pu, top.base.frequency_hz)[f"{key}_percent"]
            percent = (getattr(unit, key) or 0.0) * scale
            if percent and not least <= round(percent, 2) <= most:
                odd.append((unit, percent))
        for unit, percent in odd[:1]:
            given = unit.given[spelt := unit.spelling(key)]
            hertz = f", or {percent / 100 * top.base.frequency_hz:.2g} Hz," if key == "droop_p" else ""
            meant = 100 * given if given < least else given
            yield (
                f"{unit.name}'s {spelt} of {given:g} moves its {moved} by {percent:.3g}%{hertz} at its "
                f"rating, where {least:g} to {most:g}% is usual."
                + (
                    f" If you meant {meant:g}%, write {key}_percent = {meant:g}."
                    if least <= meant <= most
                    else ""
                )
                + (f" That of {len(odd) - 1} more is unusual too." if len(odd) > 1 else "")
            )


def _require_one_island(top: BenchKeys, grid: Grid, units: dict[int, str]) -> None:
    fed = [island for island in grid.islands() if island & units.keys()]
    if len(fed) > 1:
        one, other = (f"{units[min(part & units.keys())]} ({list_buses(part)})" for part in fed[:2])
        raise top.error(
            "",
            f"inverters {one} and {other} stand on separate islands. Join them with a closed line, or write "
            "one bench for each island.",
        )


def solve_operating_point(top: BenchKeys, grid: Grid) -> tuple[Grid, OperatingPoint]:
    """The grid with every set-point filled in, and the state in which it rests."""
    entries = top.units
    forming = [entry for entry, unit in zip(entries, grid.inverters, strict=True) if unit.forms_grid]
    free_p = {entry.name for entry in forming if entry.p_set_pu is None}
    free_q = {entry.name for entry in forming if entry.q_set_pu is None}
    _check_ranges(entries, grid, solved=False)
    try:
        with np.errstate(all="ignore"):
            if free_p or free_q:
                grid = _with_rounded_set_points(complete_set_points(grid, free_p, free_q), entries)
            point = equilibrium(grid)
    except GridError as error:
        load = abs(sum(load.power for load in grid.loads))
        rating = sum(unit.rating for unit in grid.inverters if unit.connected)
        raise top.error(
            "",
            f"{error}. The loads total {load:.4g} pu and the ratings {rating:.4g} pu. Check the units of "
            f"loads and impedances, or lower the loads{' and set-points' if grid.ties() else ''}.",
        ) from None
    _check_ranges(entries, grid, solved=True)
    return grid, point


def _with_rounded_set_points(grid: Grid, entries: Sequence[UnitKeys]) -> Grid:
    inverters = tuple(
        replace(
            unit,
            p_set=round(unit.p_set, _SET_POINT_DECIMALS) + 0.0 if entry.p_set_pu is None else unit.p_set,
            q_set=round(unit.q_set, _SET_POINT_DECIMALS) + 0.0 if entry.q_set_pu is None else unit.q_set,
        )
        for unit, entry in zip(grid.inverters, entries, strict=True)
    )
    return replace(grid, inverters=inverters)


def _check_ranges(entries: Sequence[UnitKeys], grid: Grid, *, solved: bool) -> None:
    for entry, unit in zip(entries, grid.inverters, strict=True):
        channels = (
            ("p", entry.p_set_pu is None, unit.p_set, unit.p_range),
            ("q", entry.q_set_pu is None, unit.q_set, unit.q_range),
        )
        for stem, free, value, (low, high) in channels:
            if free == solved and not low <= value <= high:
                found = f"{stem}_set is left out, and the power flow gives" if free else f"{stem}_set is"
                raise entry.error(
                    "",
                    f"{found} {value:.4g} pu, outside its set-point range of {low:.4g} to {high:.4g} pu. "
                    f"Give a {stem}_set_pu inside it, or change the rating or {stem}_range_pu.",
                )


def check_operating_point(
    table: LimitKeys, grid: Grid, point: OperatingPoint, limits: Limits, base: Base
) -> None:
    nominal_hz, base_kva = base.frequency_hz, base.power_va / 1e3

    def require(what: str, value: float, band: Sequence[float], unit: str, remedy: str) -> None:
        if not band[0] <= value <= band[1]:
            raise table.error(
                "",
                f"the operating point is outside the limits: at rest, {what} is {value:.5g} {unit}, against "
                f"{band[0]:.5g} to {band[1]:.5g}. Change {remedy}, or widen the limit.",
            )

    tie = next((f"source {grid.sources[index].name}'s" for index in grid.ties()), None)
    balance = f"{tie} frequency_hz" if tie else "the P set-points so that they add up to the load"
    cause = f"set-points, loads, or {tie} voltage and frequency" if tie else "set-points or loads"
    for index, unit in enumerate(grid.inverters):
        if unit.connected:
            own = limits.of(unit.name).at_rest()
            rest_hz, *band_hz = (nominal_hz + omega / math.tau for omega in (point.omega, *own.omega))
            require("the frequency", rest_hz, band_hz, "Hz", balance)
            v = float(point.v[index])
            current = math.hypot(point.p[index], point.q[index]) / v / unit.rating
            require(
                f"the voltage of {unit.name}",
                v,
                own.voltage,
                "pu",
                cause if tie else "the Q set-points or the loads",
            )
            require(f"the current of {unit.name}", current, (0, own.current), "pu", cause)
            if isinstance(unit, Genset) and point.p[index] < unit.p_limits[0] - 1e-9:
                raise table.error(
                    "",
                    f"at rest, genset {unit.name} gives {point.p[index] * base_kva:.4g} kW, below its "
                    f"minimum load of {unit.p_limits[0] * base_kva:.4g} kW. Raise its p_set_kw and lower the "
                    "other units' set-points, add load, or give it connected = false.",
                )
            if past := unit.past_limiter(float(point.p[index]), float(point.q[index])):
                raise table.error(
                    "",
                    f"the operating point is outside the model: at rest, {unit.name}'s {past}. "
                    f"Change {cause}, or correct that limit.",
                )
            if own.angle is not None:
                band = (-own.angle, own.angle)
                require(
                    f"the angle of {unit.name}", float(point.angle[index]), band, "rad", "the P set-points"
                )
