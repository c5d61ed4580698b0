"""One [[inverter]] table of a bench."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from hil.devices.spec import DeviceSpec, Emulation
from hil.devices.url import parse_url
from hil.errors import InputError
from hil.files.names import read_name
from hil.files.per_unit import Base
from hil.files.table import Table
from hil.files.units import Units, spellings
from plant.grid import Inverter

_KEYS = (
    *("name", "bus", "droop_p", "droop_q", "tau_s", "voltage_v", "connected"),
    *("device", "map", "var_sign", "emulator"),
    *spellings(rating="kva", coupling_r="ohm", coupling_x="ohm", v0="v"),
    *spellings(p_set="kw", q_set="kvar", p_range="kw", q_range="kvar"),
    *("set_point", "internal_x_percent"),
    *spellings(internal_x="ohm", p_limit="kw", q_limit="kvar"),
)
_SIGNS: tuple[Literal[1, -1], ...] = (1, -1)
_TRANSPORTS: tuple[Literal["tcp", "rtu"], ...] = ("tcp", "rtu")


@dataclass(frozen=True)
class Entry:
    table: Table
    unit: Inverter
    device: DeviceSpec
    free_p: bool
    free_q: bool
    """The set-point is left to the power flow."""


def read_inverter(table: Table, bench_base: Base, bus_voltage_v: Mapping[int, float]) -> Entry:
    table.only(*_KEYS)
    name = read_name(table)
    table = table.called(f"inverter {name}")
    bus = table.integer("bus", least=0)
    nominal_v = table.number("voltage_v", bus_voltage_v.get(bus, bench_base.voltage_v), least=1, most=2e6)
    base = replace(bench_base, voltage_v=nominal_v)
    units = Units(base)
    rating = units.kva.number(table, "rating", least=1e-6)
    p_set, q_set = units.kw.number(table, "p_set", None), units.kvar.number(table, "q_set", None)
    unit = Inverter(
        name=name,
        bus=bus,
        rating=rating,
        droop_p=_droop_p(table, rating, base),
        droop_q=_droop_q(table, rating),
        tau=_tau(table),
        coupling=_coupling(table, units, rating),
        p_set=p_set or 0.0,
        q_set=q_set or 0.0,
        p_range=units.kw.pair(table, "p_range", (-rating, rating)),
        q_range=units.kvar.pair(table, "q_range", (-rating, rating)),
        v0=units.v.number(table, "v0", 1.0, least=0.5, most=1.5),
        connected=table.boolean("connected", True),
        direct=bool(_direct(table)),
        internal_x=_internal_x(table, units, rating),
        p_limit=units.kw.number(table, "p_limit", None, least=1e-3 * rating, most=100 * rating),
        q_limit=units.kvar.number(table, "q_limit", None, least=1e-3 * rating, most=100 * rating),
    )
    if "device" in table and "emulator" in table:
        raise table.error("", "both device and emulator are given, but hardware is not emulated. Keep one.")
    device = DeviceSpec(
        base=base,
        url=_url(table),
        map_path=_map(table, rating * base.power_va),
        var_sign=table.choice("var_sign", _SIGNS, _SIGNS[0]),
        emulation=_emulation(table.table("emulator"), rating, base),
    )
    return Entry(table, unit, device, free_p=p_set is None, free_q=q_set is None)


def _url(table: Table) -> str | None:
    if (url := table.text("device", None)) is not None:
        try:
            parse_url(url)
        except InputError as error:
            # The parser's message quotes the URL, which must not be done with a password.
            refusal = (
                "device must not hold a user name or password; Modbus has none." if "@" in url else error
            )
            raise table.error("", str(refusal)) from None
    return url


def _map(table: Table, rating_va: float) -> Path | None:
    """A bad map is refused now, before anything is certified or connected."""
    if (path := table.file("map", None)) is not None:
        from hil.devices.maps.read import load_map

        load_map(path, rating_va)
    return path


def _droop_p(table: Table, rating: float, base: Base) -> float:
    return _droop(table, "droop_p", rating / (math.tau * base.frequency_hz), "frequency", "rad/s")


def _droop_q(table: Table, rating: float) -> float:
    return _droop(table, "droop_q", rating, "voltage", "pu of voltage")


def _droop(table: Table, key: str, share_per_gain: float, moved: str, unit: str) -> float:
    gain = table.number(key, above=0)
    if not 1e-6 <= gain * share_per_gain <= 1:
        raise table.error(
            key,
            f"is {gain:g}, so rated power would move the {moved} by {100 * gain * share_per_gain:.3g}%. "
            f"Give it in {unit} per pu of the bench's base power: a 1% droop is {0.01 / share_per_gain:.4g}.",
        )
    return gain


def _tau(table: Table) -> float:
    return table.number("tau_s", least=1e-3, most=100)


def _direct(table: Table) -> bool | None:
    kind = table.choice("set_point", ("filtered", "direct"), None)
    return None if kind is None else kind == "direct"


def _internal_x(table: Table, units: Units, rating: float) -> float:
    if "internal_x_percent" not in table:
        return units.ohm.number(table, "internal_x", 0.0, least=0, most=1 / rating)
    if (other := units.ohm.key(table, "internal_x")) in table:
        raise table.error("", f"both {other} and internal_x_percent are given. Keep one of them.")
    return table.number("internal_x_percent", least=0, most=100) / 100 / rating


def _coupling(table: Table, units: Units, rating: float) -> complex:
    coupling = complex(
        units.ohm.number(table, "coupling_r", 0.0, least=0), units.ohm.number(table, "coupling_x", least=0)
    )
    if not 1e-4 <= abs(coupling) * rating <= 10:
        size = f"{abs(coupling) * rating:.3g} pu of the inverter's own rating" if coupling else "zero"
        raise table.error(
            "",
            f"the impedance of {units.ohm.key(table, 'coupling_r')} and {units.ohm.key(table, 'coupling_x')} "
            f"is {size}. Give the impedance between the measured terminal and the bus; 10% of its own rating "
            f"would be {0.1 / rating:.4g} pu. For a terminal right on its bus, give "
            f"{0.001 / rating:.4g} pu, and the reactance behind it as internal_x_pu.",
        )
    return coupling


def _emulation(table: Table, rating: float, base: Base) -> Emulation:
    table.only("delay_s", "droop_p", "droop_q", "tau_s", "set_point", "var_sign", "transport")
    return Emulation(
        delay_s=table.number("delay_s", None, least=0, most=60),
        droop_p=_droop_p(table, rating, base) if "droop_p" in table else None,
        droop_q=_droop_q(table, rating) if "droop_q" in table else None,
        tau_s=_tau(table) if "tau_s" in table else None,
        var_sign=table.choice("var_sign", _SIGNS, None),
        transport=table.choice("transport", _TRANSPORTS, _TRANSPORTS[0]),
        direct=_direct(table),
    )
