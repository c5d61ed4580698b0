"""The [network] table of a bench: an imported file, and the lines, loads and shunts that add to it."""

from __future__ import annotations

import cmath
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from hil.bench.keys import LineKeys, NetworkKeys, ShuntKeys
from hil.files.keys import Pair
from hil.files.limits import MOST_BUSES, MOST_LINES
from hil.files.per_unit import Base
from hil.files.units import scales_of
from plant.grid import Line, Load, LoadModel, Shunt
from synthesis.problem import LoadRange

_LEAST_IMPEDANCE = 1e-9


@dataclass
class Wiring:
    lines: list[Line] = field(default_factory=list)
    loads: dict[tuple[int, LoadModel], tuple[Load, LoadRange]] = field(default_factory=dict)
    shunts: list[Shunt] = field(default_factory=list)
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


def read_wiring(keys: NetworkKeys, base: Base, load_share: float) -> Wiring:
    """`load_share` is how far a load without a range of its own may move."""
    wiring = _imported(keys.file, base, load_share) if keys.file else Wiring()
    wiring.lines += [_line(line, base, wiring.bus_voltage_v) for line in keys.lines]
    for count, what, most in (
        (len(wiring.lines), "lines", MOST_LINES),
        (len(wiring.buses), "buses", MOST_BUSES),
    ):
        if count > most:
            raise keys.error("", f"it has {count:,} {what}, and the limit is {most:,}. Reduce the network.")
    for entry in keys.loads:
        load = Load(entry.bus, _power(entry, base), entry.model)
        p_span = entry.p_range_pu or _around(entry.p_pu, load_share)
        q_span = entry.q_range_pu or _around(entry.q_pu, load_share)
        for key, power, span in (("p_range_pu", entry.p_pu, p_span), ("q_range_pu", entry.q_pu, q_span)):
            if not span[0] <= power <= span[1]:
                raise entry.error(key, "does not include the load's own power. Widen it.")
        wiring.add_load(load, LoadRange(p_span, q_span))
    wiring.shunts += [Shunt(entry.bus, _power(entry, base).conjugate()) for entry in keys.shunts]
    return wiring


def _imported(path: Path, base: Base, load_share: float) -> Wiring:
    from hil.bench.network import read_network

    found = read_network(path, base.power_va, base.frequency_hz)
    wiring = Wiring(list(found.lines), {}, list(found.shunts), found.bus_voltage_v, tuple(found.notes))
    for load in found.loads:
        wiring.add_load(
            load, LoadRange(_around(load.power.real, load_share), _around(load.power.imag, load_share))
        )
    return wiring


def _line(keys: LineKeys, base: Base, bus_voltage_v: Mapping[int, float]) -> Line:
    if keys.start == keys.to:
        raise keys.error("", "both ends are on the same bus. Correct from or to.")
    level_v = bus_voltage_v.get(keys.to, bus_voltage_v.get(keys.start, base.voltage_v))
    keys.convert(scales_of(replace(base, voltage_v=level_v)))
    if abs(impedance := complex(keys.r_pu, keys.x_pu)) < _LEAST_IMPEDANCE:
        raise keys.error(
            "", "its impedance is zero. Give its resistance and reactance, or make the two buses one."
        )
    tap = cmath.rect(keys.tap, keys.shift_rad)
    return Line(keys.start, keys.to, impedance, complex(0, keys.charging_pu), tap, keys.closed)


def _power(keys: ShuntKeys, base: Base) -> complex:
    if "p_pu" not in keys and "q_pu" not in keys:
        raise keys.error("", "it has no power. Add p_pu or p_kw, and q_pu or q_kvar.")
    keys.convert(scales_of(base))
    return complex(keys.p_pu or 0.0, keys.q_pu or 0.0)


def _around(nominal: float, share: float) -> Pair:
    return nominal - share * abs(nominal), nominal + share * abs(nominal)


def _sum(one: Pair, other: Pair) -> Pair:
    return one[0] + other[0], one[1] + other[1]
