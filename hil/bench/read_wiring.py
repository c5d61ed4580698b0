"""The [network] table of a bench: an imported file, and the lines, loads and shunts that add to it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import get_args

from hil.files.limits import MOST_BUSES, MOST_LINES
from hil.files.per_unit import Base
from hil.files.table import Table
from hil.files.units import Unit, Units, spellings
from plant.grid import Line, Load, LoadModel, Shunt
from synthesis.problem import LoadRange

LOAD_MODELS: tuple[LoadModel, ...] = get_args(LoadModel)
_LEAST_IMPEDANCE = 1e-9


@dataclass
class Wiring:
    lines: list[Line] = field(default_factory=list)
    loads: dict[tuple[int, LoadModel], tuple[Load, LoadRange]] = field(default_factory=dict)
    shunts: list[Shunt] = field(default_factory=list)
    placed: list[tuple[Table, int]] = field(default_factory=list)
    """Each table that names a bus to stand on."""
    file: Path | None = None
    bus_voltage_v: Mapping[int, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def buses(self) -> set[int]:
        return {*self.bus_voltage_v, *(bus for line in self.lines for bus in (line.start, line.end))}

    def add_load(self, load: Load, span: LoadRange) -> None:
        """Loads of one model on one bus add up, and so do their ranges."""
        if (key := (load.bus, load.model)) in self.loads:
            old, old_span = self.loads[key]
            load = replace(load, power=load.power + old.power)
            span = LoadRange(_sum(span.p, old_span.p), _sum(span.q, old_span.q))
        self.loads[key] = load, span


def read_wiring(table: Table, base: Base, load_share: float) -> Wiring:
    """`load_share` is how far a load without a range of its own may move."""
    table.only("file", "lines", "loads", "shunts")
    wiring = _imported(table.file("file"), base, load_share) if "file" in table else Wiring()
    lines, units = table.tables("lines"), Units(base)
    if (count := len(wiring.lines) + len(lines)) > MOST_LINES:
        raise table.error("", f"it has {count:,} lines, and the limit is {MOST_LINES:,}. Reduce the network.")
    wiring.lines += [_line(entry, base, wiring.bus_voltage_v) for entry in lines]
    if (count := len(wiring.buses)) > MOST_BUSES:
        raise table.error("", f"it has {count:,} buses, and the limit is {MOST_BUSES:,}. Reduce the network.")
    for entry in table.tables("loads"):
        entry.only("bus", "model", *spellings(p="kw", q="kvar", p_range="kw", q_range="kvar"))
        load = Load(
            _bus(entry, wiring), _power(entry, units), entry.choice("model", LOAD_MODELS, LOAD_MODELS[0])
        )
        p_span = _span(entry, "p_range", units.kw, load.power.real, load_share)
        q_span = _span(entry, "q_range", units.kvar, load.power.imag, load_share)
        wiring.add_load(load, LoadRange(p_span, q_span))
    for entry in table.tables("shunts"):
        entry.only("bus", *spellings(p="kw", q="kvar"))
        wiring.shunts.append(Shunt(_bus(entry, wiring), _power(entry, units).conjugate()))
    return wiring


def _imported(path: Path, base: Base, load_share: float) -> Wiring:
    from hil.bench.network import read_network

    found = read_network(path, base.power_va, base.frequency_hz)
    wiring = Wiring(
        list(found.lines),
        shunts=list(found.shunts),
        file=path,
        bus_voltage_v=found.bus_voltage_v,
        notes=tuple(found.notes),
    )
    for load in found.loads:
        wiring.add_load(
            load, LoadRange(_around(load.power.real, load_share), _around(load.power.imag, load_share))
        )
    return wiring


def _line(table: Table, base: Base, bus_voltage_v: Mapping[int, float]) -> Line:
    table.only("from", "to", "tap", "shift_rad", "closed", *spellings(r="ohm", x="ohm", charging="kvar"))
    start, end = table.integer("from", least=0), table.integer("to", least=0)
    table = table.called(f"{table.where} (bus {start} to {end})")
    if start == end:
        raise table.error("", "both ends are on the same bus. Correct from or to.")
    level_v = bus_voltage_v.get(end, bus_voltage_v.get(start, base.voltage_v))
    units = Units(replace(base, voltage_v=level_v))
    impedance = complex(units.ohm.number(table, "r", least=0), units.ohm.number(table, "x"))
    if abs(impedance) < _LEAST_IMPEDANCE:
        raise table.error(
            "", "its impedance is zero. Give its resistance and reactance, or make the two buses one."
        )
    ratio = table.number("tap", 1.0, least=0.5, most=2)
    return Line(
        start,
        end,
        impedance,
        charging=complex(0, units.kvar.number(table, "charging", 0.0, least=0)),
        tap=cmath.rect(ratio, table.number("shift_rad", 0.0, least=-math.tau, most=math.tau)),
        closed=table.boolean("closed", True),
    )


def _bus(table: Table, wiring: Wiring) -> int:
    bus = table.integer("bus", least=0)
    wiring.placed.append((table, bus))
    return bus


def _power(table: Table, units: Units) -> complex:
    p, q = units.kw.number(table, "p", None), units.kvar.number(table, "q", None)
    if p is None and q is None:
        raise table.error("", "it has no power. Add p_pu or p_kw, and q_pu or q_kvar.")
    return complex(p or 0.0, q or 0.0)


def _span(table: Table, stem: str, unit: Unit, nominal: float, share: float) -> tuple[float, float]:
    low, high = unit.pair(table, stem, _around(nominal, share))
    if not low <= nominal <= high:
        raise table.error(unit.key(table, stem), "does not include the load's own power. Widen it.")
    return low, high


def _around(nominal: float, share: float) -> tuple[float, float]:
    return nominal - share * abs(nominal), nominal + share * abs(nominal)


def _sum(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    return one[0] + other[0], one[1] + other[1]
