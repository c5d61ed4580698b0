"""One [[inverter]] or [[genset]] table of a bench."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hil.bench import read_units
from hil.bench.bench import droop_scales
from hil.bench.keys import EmulatorKeys, GensetKeys, InverterKeys, UnitKeys
from hil.devices.droop_line import Droop
from hil.devices.layout import Role
from hil.devices.spec import DeviceSpec, Emulation
from hil.devices.url import parse_url
from hil.errors import InputError
from hil.files.keys import Keys, declared
from hil.files.per_unit import Base
from hil.files.units import scales_of
from plant.grid import Inverter
from plant.units.following import FollowingInverter

_ONLY_FORMING = ("droop_p", "droop_q", "set_point", "internal_x_pu", "v0_pu", "limiter", "voltage_loop")
_ONLY_FOLLOWING = ("available_pu", "available_range_pu", "volt_var", "freq_watt")
_ON_ITS_BUS = 1e-3j
"""The coupling of a genset or following inverter that gives none, per unit of its own rating."""


class InverterEntry(NamedTuple):
    keys: InverterKeys | GensetKeys
    unit: Inverter
    device: DeviceSpec


def read_inverter(
    keys: InverterKeys | GensetKeys, bench_base: Base, bus_voltage_v: Mapping[int, float]
) -> InverterEntry:
    base = replace(bench_base, voltage_v=keys.voltage_v or bus_voltage_v.get(keys.bus, bench_base.voltage_v))
    rating = keys.convert(scales_of(base), "rating_pu").rating_pu
    percent = droop_scales(rating, base.frequency_hz)
    _check_mode(keys)
    for each in (keys, keys.emulator):
        each.convert(scales_of(base) | percent | {"percent": 100 * rating})
        _check_droops(each, percent)
    if isinstance(keys, GensetKeys):
        keys.within("transient_x_pu", 0.01 / rating, 1 / rating)
        unit: Inverter = read_units.genset(
            keys, _common(keys, keys.governor_s, keys.transient_x_pu), base.frequency_hz
        )
    else:
        keys.within("internal_x_pu", most=1 / rating)
        unit = replace(
            _common(keys, keys.tau_s, keys.internal_x_pu),
            direct=keys.set_point == "direct",
            battery=read_units.battery(keys, base.power_va / 1e3),
        )
        make = read_units.following if keys.mode == "following" else read_units.with_regfm_loops
        unit = make(keys, unit, base.frequency_hz)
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
    given = frozenset(keys.given)
    device = DeviceSpec(base, keys.device, keys.map, keys.var_sign, differs, droop, given, _role(unit))
    return InverterEntry(keys, unit, device)


def _role(unit: Inverter) -> Role:
    if not isinstance(unit, FollowingInverter):
        return Role(battery=unit.battery is not None)
    curves = {"volt-var": unit.volt_var, "frequency-watt": unit.freq_watt}
    return Role(True, unit.battery is not None, frozenset(name for name in curves if curves[name]))


def _common(keys: InverterKeys | GensetKeys, tau: float, internal_x: float) -> Inverter:
    rating = keys.rating_pu
    (p_lowest, p_limit), (q_lowest, q_limit) = (_power_limits(keys, f"{stem}_limit_pu") for stem in "pq")
    return Inverter(
        name=keys.name,
        bus=keys.bus,
        rating=rating,
        droop_p=keys.droop_p or 0.0,
        droop_q=keys.droop_q or 0.0,
        tau=tau,
        coupling=_coupling(keys),
        p_set=keys.p_set_pu or 0.0,
        q_set=keys.q_set_pu or 0.0,
        p_range=keys.p_range_pu or (0.0 if isinstance(keys, GensetKeys) else -rating, rating),
        q_range=keys.q_range_pu or (-rating, rating),
        v0=keys.v0_pu,
        connected=keys.connected,
        internal_x=internal_x,
        p_limit=p_limit,
        q_limit=q_limit,
        p_lowest=p_lowest,
        q_lowest=q_lowest,
    )


def _power_limits(keys: UnitKeys, key: str) -> tuple[float | None, float | None]:
    """The lowest, if it is not the negative of the highest; and the highest."""
    given, rating = getattr(keys, key), keys.rating_pu
    if not isinstance(given, tuple):
        keys.within(key, 1e-3 * rating, 100 * rating)
        return None, given
    keys.within(key, -100 * rating, 100 * rating)
    if given[0] == given[1]:
        raise keys.wrong(key, "[lowest, highest], with room between them")
    if isinstance(keys, GensetKeys) and key == "p_limit_pu" and given[0] < 0:
        raise keys.wrong(key, "0 or more at its lowest", "A genset cannot take reverse power.")
    return (None if given[0] == -given[1] else given[0]), given[1]


def _check_mode(keys: InverterKeys | GensetKeys) -> None:
    follows = isinstance(keys, InverterKeys) and keys.mode == "following"
    if "set_point" in keys.emulator and (follows or isinstance(keys, GensetKeys)):
        raise keys.emulator.error("set_point", "is only for a forming inverter. Leave it out.")
    if isinstance(keys, GensetKeys):
        return
    for table, unused in ((keys, _ONLY_FORMING), (keys.emulator, _ONLY_FORMING[:2])) if follows else ():
        for key in filter(table.__contains__, unused):
            raise table.error(
                key, 'means nothing to a current source. Leave it out, or take out mode = "following".'
            )
    for key in filter(keys.__contains__, () if follows else _ONLY_FOLLOWING):
        raise keys.error(
            key, 'is only for a grid-following inverter. Add mode = "following", or leave it out.'
        )
    if "available_range_pu" in keys and "available_pu" not in keys:
        raise keys.error("available_range_pu", "is given without available_kw. Add that, or leave it out.")
    for key in () if follows else ("droop_p", "droop_q", "coupling_x_pu"):
        if key not in keys:
            others = " or ".join(declared(InverterKeys)[key].spellings[1:])
            raise keys.error(key, f"is missing. Add it, or {others}.")


def check_url(keys: Keys, url: str) -> None:
    try:
        parse_url(url)
    except InputError as error:
        # The parser's message quotes the URL, which must not be done with a password.
        refusal = "device must not hold a user name or password; Modbus has none." if "@" in url else error
        raise keys.error("", str(refusal)) from None


def _check_droops(keys: InverterKeys | GensetKeys | EmulatorKeys, percent: Mapping[str, float]) -> None:
    for key, gain, moved in (("droop_p", keys.droop_p, "frequency"), ("droop_q", keys.droop_q, "voltage")):
        scale = percent[f"{key}_percent"]
        if key in keys.given and gain and not 1e-4 <= gain * scale <= 100:
            raise keys.error(
                key,
                f"is {gain:g}, so rated power would move the {moved} by {gain * scale:.3g}%. It is per pu of "
                f"the base power: a 1% droop is {1 / scale:.4g}. For percent, write {key}_percent.",
            )
        if gain:  # An isochronous set has none.
            keys.within(key, 1e-4 / scale, 100 / scale)


def _coupling(keys: UnitKeys) -> complex:
    coupling, rating = complex(keys.coupling_r_pu, keys.coupling_x_pu or 0.0), keys.rating_pu
    if "coupling_x_pu" not in keys:
        coupling += _ON_ITS_BUS / rating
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
