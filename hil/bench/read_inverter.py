"""One [[inverter]] table of a bench."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hil.bench.bench import droop_scales
from hil.bench.keys import EmulatorKeys, InverterKeys
from hil.devices.droop_line import Droop
from hil.devices.spec import DeviceSpec, Emulation
from hil.devices.url import parse_url
from hil.errors import InputError
from hil.files.keys import Keys
from hil.files.per_unit import Base
from hil.files.units import scales_of
from plant.grid import Inverter


class InverterEntry(NamedTuple):
    keys: InverterKeys
    unit: Inverter
    device: DeviceSpec


def read_inverter(keys: InverterKeys, bench_base: Base, bus_voltage_v: Mapping[int, float]) -> InverterEntry:
    base = replace(bench_base, voltage_v=keys.voltage_v or bus_voltage_v.get(keys.bus, bench_base.voltage_v))
    rating = keys.convert(scales_of(base), "rating_pu").rating_pu
    percent = droop_scales(rating, base.frequency_hz)
    for each in (keys, keys.emulator):
        each.convert(scales_of(base) | percent | {"percent": 100 * rating})
        _check_droops(each, percent)
    keys.within("internal_x_pu", most=1 / rating)
    for key in ("p_limit_pu", "q_limit_pu"):
        keys.within(key, 1e-3 * rating, 100 * rating)
    unit = Inverter(
        name=keys.name,
        bus=keys.bus,
        rating=rating,
        droop_p=keys.droop_p,
        droop_q=keys.droop_q,
        tau=keys.tau_s,
        coupling=_coupling(keys),
        p_set=keys.p_set_pu or 0.0,
        q_set=keys.q_set_pu or 0.0,
        p_range=keys.p_range_pu or (-rating, rating),
        q_range=keys.q_range_pu or (-rating, rating),
        v0=keys.v0_pu,
        connected=keys.connected,
        direct=keys.set_point == "direct",
        internal_x=keys.internal_x_pu,
        p_limit=keys.p_limit_pu,
        q_limit=keys.q_limit_pu,
    )
    if keys.device and "emulator" in keys:
        raise keys.error("", "both device and emulator are given, but hardware is not emulated. Keep one.")
    if keys.device:
        check_url(keys, keys.device)
    if keys.map:  # A bad map is refused now, before anything is certified or connected.
        from hil.devices.maps.read import load_map

        load_map(keys.map, rating * base.power_va)
    true = keys.emulator
    direct = None if true.set_point is None else true.set_point == "direct"
    differs = Emulation(
        true.delay_s, true.droop_p, true.droop_q, true.tau_s, true.var_sign, true.transport, direct
    )
    droop = Droop(unit.droop_p, unit.droop_q, unit.v0)
    device = DeviceSpec(base, keys.device, keys.map, keys.var_sign, differs, droop, frozenset(keys.given))
    return InverterEntry(keys, unit, device)


def check_url(keys: Keys, url: str) -> None:
    try:
        parse_url(url)
    except InputError as error:
        # The parser's message quotes the URL, which must not be done with a password.
        refusal = "device must not hold a user name or password; Modbus has none." if "@" in url else error
        raise keys.error("", str(refusal)) from None


def _check_droops(keys: InverterKeys | EmulatorKeys, percent: Mapping[str, float]) -> None:
    for key, gain, moved in (("droop_p", keys.droop_p, "frequency"), ("droop_q", keys.droop_q, "voltage")):
        scale = percent[f"{key}_percent"]
        if key in keys.given and gain and not 1e-4 <= gain * scale <= 100:
            raise keys.error(
                key,
                f"is {gain:g}, so rated power would move the {moved} by {gain * scale:.3g}%. It is per pu of "
                f"the base power: a 1% droop is {1 / scale:.4g}. For percent, write {key}_percent.",
            )
        keys.within(key, 1e-4 / scale, 100 / scale)


def _coupling(keys: InverterKeys) -> complex:
    coupling, rating = complex(keys.coupling_r_pu, keys.coupling_x_pu), keys.rating_pu
    if not 1e-4 <= abs(coupling) * rating <= 10:
        size = f"{abs(coupling) * rating:.3g} pu of the inverter's own rating" if coupling else "zero"
        raise keys.error(
            "",
            f"the impedance of {keys.spelling('coupling_r_pu')} and {keys.spelling('coupling_x_pu')} "
            f"is {size}. Give the impedance between the measured terminal and the bus; 10% of its own rating "
            f"would be {0.1 / rating:.4g} pu. For a terminal right on its bus, give "
            f"{0.001 / rating:.4g} pu (coupling_x_percent = 0.1), and the reactance behind it as "
            "internal_x_pu.",
        )
    return coupling
