"""All of a bench but its inverters: an imported network, lines, loads, shunts and sources."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from hil.bench.keys import BenchKeys, EquipmentKeys, LineKeys, LoadKeys, ShuntKeys, SourceKeys
from hil.bench.read_inverter import check_url
from hil.equipment.spec import Equipment, Kind, Place
from hil.files.keys import Pair
from hil.files.limits import MOST_BUSES, MOST_LINES
from hil.files.per_unit import Base
from hil.files.units import scales_of
from plant.grid import Line, Load, LoadModel, Shunt, Source
from synthesis.problem import LoadRange

_LEAST_IMPEDANCE = 1e-9


@dataclass
class Wiring:
    lines: list[Line] = field(default_factory=list)
    loads: dict[tuple[int, LoadModel], tuple[Load, LoadRange]] = field(default_factory=dict)
    shunts: list[Shunt] = field(default_factory=list)
    bus_voltage_v: Mapping[int, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: list[Source] = field(default_factory=list)
    equipment: list[Equipment] = field(default_factory=list)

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

    def base_at(self, base: Base, *buses: int) -> Base:
        """With the voltage of the first of `buses` that has its own."""
        levels = (self.bus_voltage_v[bus] for bus in buses if bus in self.bus_voltage_v)
        return replace(base, voltage_v=next(levels, base.voltage_v))

    def add_equipment(self, keys: EquipmentKeys, kind: Kind, place: Place, base: Base) -> None:
        if keys.device and keys.operator:
            raise keys.error("", "both device and operator are given. Keep one of them.")
        if keys.device:
            check_url(keys, keys.device)
        if keys.device or keys.operator:
            self.equipment.append(Equipment(kind, place, base, keys.device, keys.map))


def read_wiring(top: BenchKeys, base: Base) -> Wiring:
    keys, load_share = top.network, top.tolerance.load
    wiring = _imported(keys.file, top, base) if keys.file else Wiring()
    for line in keys.lines:
        level = wiring.base_at(base, line.to, line.start)
        wiring.add_equipment(line, "line", len(wiring.lines), level)
        wiring.lines.append(_line(line, level))
    for source in top.source:
        level = wiring.base_at(base, source.bus)
        wiring.add_equipment(source, "source", source.name, level)
        wiring.sources.append(_source(source, level))
    for count, what, most in (
        (len(wiring.lines), "lines", MOST_LINES),
        (len(wiring.buses), "buses", MOST_BUSES),
    ):
        if count > most:
            raise keys.error("", f"it has {count:,} {what}, and the limit is {most:,}. Reduce the network.")
    in_file = set(wiring.loads)
    for entry in keys.loads:
        load = Load(entry.bus, _power(entry, base), entry.model)
        p_span = entry.p_range_pu or _around(entry.p_pu, load_share)
        q_span = entry.q_range_pu or _around(entry.q_pu, load_share)
        for key, power, span in (("p_range_pu", entry.p_pu, p_span), ("q_range_pu", entry.q_pu, q_span)):
            if not span[0] <= power <= span[1]:
                raise entry.error(key, "does not include the load's own power. Widen it.")
        place = (load.bus, load.model)
        wiring.add_equipment(entry, "load", place, wiring.base_at(base, load.bus))
        if place in wiring.loads and any(real.place == place for real in wiring.equipment):
            raise entry.error(
                "",
                f"bus {load.bus} has another load of its model, and a real load cannot be added up with it. "
                "Give one of them the other model, or a bus of its own.",
            )
        if place in in_file and keys.load_dwell_s:
            raise entry.error(
                "",
                f"bus {load.bus} has a load of its model in the network file, and load_dwell_s keeps the two "
                "from being added up. Take out load_dwell_s, or give this load the other model.",
            )
        if place in wiring.loads and (entry.dwell_s or wiring.loads[place][1].dwell):
            raise entry.error(
                "",
                f"bus {load.bus} has another load of its model, and a load with dwell_s cannot be added up "
                "with it. Write the two as one load, or give one the other model or a bus of its own.",
            )
        wiring.add_load(load, LoadRange(p_span, q_span, entry.dwell_s))
    wiring.shunts += [Shunt(entry.bus, _power(entry, base).conjugate()) for entry in keys.shunts]
    return wiring


def _imported(path: Path, top: BenchKeys, base: Base) -> Wiring:
    from hil.bench.network import read_network
    from hil.bench.network.imported import named

    if base.phases == 1:
        raise top.network.error(
            "file", "holds a three-phase network, but base.phases is 1. List the lines and loads instead."
        )
    island, load_share = top.network.island, top.tolerance.load
    found = read_network(
        path,
        base.power_va,
        base.frequency_hz,
        island=island,
        outside_kept=bool(top.source),
        merge=top.network.merge_buses,
        replaced=top.network.replaced,
    )
    notes, buses = found.notes, {unit.bus for unit in top.units}
    if missing := named(f"{x} at bus {x.bus}" for x in found.replaced if x.bus not in buses):
        notes += (f"network.replaced leaves these out, but the bench has no unit on their bus: {missing}",)
    wiring = Wiring(list(found.lines), {}, list(found.shunts), found.bus_voltage_v, notes)
    for load in found.loads:
        p_span, q_span = _around(load.power.real, load_share), _around(load.power.imag, load_share)
        wiring.add_load(load, LoadRange(p_span, q_span, top.network.load_dwell_s))
    return wiring


def _line(keys: LineKeys, base: Base) -> Line:
    if keys.start == keys.to:
        raise keys.error("", "both ends are on the same bus. Correct from or to.")
    impedance = _impedance(keys, base, "Give its resistance and reactance, or make the two buses one.")
    tap = cmath.rect(keys.tap, keys.shift_rad)
    return Line(keys.start, keys.to, impedance, complex(0, keys.charging_pu), tap, keys.closed)


def _source(keys: SourceKeys, base: Base) -> Source:
    impedance = _impedance(keys, base, "Give that of its output and cables; x_pu = 0.001 is very stiff.")
    for key in ("frequency_hz", "frequency_range_hz"):
        keys.within(key, 0.9 * base.frequency_hz, 1.1 * base.frequency_hz)
    voltage, hertz = keys.voltage_pu, keys.frequency_hz or base.frequency_hz
    voltages, band = keys.voltage_range_pu or (voltage, voltage), keys.frequency_range_hz or (hertz, hertz)
    for key, value, span in (("voltage_range_pu", voltage, voltages), ("frequency_range_hz", hertz, band)):
        if not span[0] <= value <= span[1]:
            raise keys.error(key, "does not include the source's value at the start. Widen it.")
    omega, low, high = (math.tau * (each - base.frequency_hz) for each in (hertz, *band))
    return Source(keys.name, keys.bus, impedance, voltage, omega, voltages, (low, high), keys.connected)


def _impedance(keys: LineKeys | SourceKeys, base: Base, remedy: str) -> complex:
    keys.convert(scales_of(base))
    if abs(impedance := complex(keys.r_pu, keys.x_pu)) < _LEAST_IMPEDANCE:
        raise keys.error("", f"its impedance is zero. {remedy}")
    return impedance


def _power(keys: ShuntKeys | LoadKeys, base: Base) -> complex:
    if "p_pu" not in keys and "q_pu" not in keys:
        raise keys.error("", "it has no power. Add p_pu or p_kw, and q_pu or q_kvar.")
    keys.convert(scales_of(base))
    return complex(keys.p_pu or 0.0, keys.q_pu or 0.0)


def _around(nominal: float, share: float) -> Pair:
    return nominal - share * abs(nominal), nominal + share * abs(nominal)


def _sum(one: Pair, other: Pair) -> Pair:
    return one[0] + other[0], one[1] + other[1]
