"""One [[inverter]] table of a bench."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hil.bench.keys import EmulatorKeys, InverterKeys
from hil.devices.spec import DeviceSpec, Emulation
from hil.devices.url import parse_url
from hil.errors import InputError
from hil.files.keys import Keys
from hil.files.per_unit import Base
from hil.files.units import scales_of
from plant.grid import Inverter


class Entry(NamedTuple):
    keys: InverterKeys
    unit: Inverter
    device: DeviceSpec


def read_inverter(keys: InverterKeys, bench_base: Base, bus_voltage_v: Mapping[int, float]) -> Entry:
    base = replace(bench_base, voltage_v=keys.voltage_v or bus_voltage_v.get(keys.bus, bench_base.voltage_v))
    rating = keys.convert(scales_of(base), "rating_pu").rating_pu
    keys.convert(scales_of(base) | {"percent": 100 * rating})
    for each in (keys, keys.emulator):
        _check_droops(each, rating, base)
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
    return Entry(keys, unit, DeviceSpec(base, keys.device, keys.map, keys.var_sign, differs))


def check_url(keys: Keys, url: str) -> None:
    try:
        parse_url(url)
    except InputError as error:
        # The parser's message quotes the URL, which must not be done with a password.
        refusal = "device must not hold a user name or password; Modbus has none." if "@" in url else error
        raise keys.error("", str(refusal)) from None


def _check_droops(keys: InverterKeys | EmulatorKeys, rating: float, base: Base) -> None:
    for key, gain, share_per_gain, moved, unit in (
        ("droop_p", keys.droop_p, rating / (math.tau * base.frequency_hz), "frequency", "rad/s"),
        ("droop_q", keys.droop_q, rating, "voltage", "pu of voltage"),
    ):
        if gain is not None and not 1e-6 <= gain * share_per_gain <= 1:
            raise keys.error(
                key,
                f"is {gain:g}, so rated power would move the {moved} by {100 * gain * share_per_gain:.3g}%. "
                f"Give it in {unit} per pu of the base power: a 1% droop is {0.01 / share_per_gain:.4g}.",
            )


def _coupling(keys: InverterKeys) -> complex:
    coupling, rating = complex(keys.coupling_r_pu, keys.coupling_x_pu), keys.rating_pu
    if not 1e-4 <= abs(coupling) * rating <= 10:
        size = f"{abs(coupling) * rating:.3g} pu of the inverter's own rating" if coupling else "zero"
        raise keys.error(
            "",
            f"the impedance of {keys.spelling('coupling_r_pu')} and {keys.spelling('coupling_x_pu')} "
            f"is {size}. Give the impedance between the measured terminal and the bus; 10% of its own rating "
            f"would be {0.1 / rating:.4g} pu. For a terminal right on its bus, give "
            f"{0.001 / rating:.4g} pu, and the reactance behind it as internal_x_pu.",
        )
    return coupling
