"""What a genset, a following inverter or REGFM_A1's loops add to the data that every unit has."""

from __future__ import annotations

import math
from dataclasses import fields
from itertools import pairwise
from typing import Any

from hil.bench.keys import GensetKeys, InverterKeys, VoltVarKeys
from plant.grid import Battery, Inverter
from plant.units.following import UNLIMITED, FollowingInverter, FrequencyWatt, VoltVar
from plant.units.genset import Genset
from plant.units.regfm import Limiter, RegfmInverter, VoltageLoop

_RESET_GOVERNOR_TAUS = 5
_Q_GAINS_WITH_LOOP, _Q_GAINS_WITHOUT = (3.0, 20.0), (0.1, 10.0)
_STANDARD_P, _STANDARD_Q = (0.0, 0.9), (-0.44, 0.44)
"""REGFM_A1's example limits, as shares of rating."""


def genset(keys: GensetKeys, common: Inverter, nominal_hz: float) -> Genset:
    isochronous = keys.droop_p == 0
    for key in ("transient_droop_percent", "reset_s"):
        if key in keys and not isochronous:
            raise keys.error(
                key, "is only for an isochronous set. Give droop_p_percent = 0, or leave it out."
            )
    keys.within("reset_s", above=keys.governor_s)
    omega0, reset_s = math.tau * nominal_hz, keys.reset_s or _RESET_GOVERNOR_TAUS * keys.governor_s
    return Genset(
        **_values(
            common,
            droop_p=keys.droop_p or keys.transient_droop_percent / 100 * omega0 / common.rating,
            p_lowest=common.p_lowest or 0.0,
        ),
        inertia=2 * keys.inertia_s * common.rating / omega0,
        nominal_omega=omega0,
        exciter_tau=keys.exciter_s,
        damper_x=keys.damper_x_percent / 100 / common.rating,
        damper_tau=keys.damper_s,
        reset_rate=isochronous / reset_s,
    )


def following(keys: InverterKeys, common: Inverter, nominal_hz: float) -> FollowingInverter:
    rating, available, span = common.rating, keys.available_pu, keys.available_range_pu
    if available is not None and span and not span[0] <= available <= span[1]:
        raise keys.wrong("available_range_pu", f"a range that holds {keys.spelling('available_pu')}")
    p_range = keys.p_range_pu or (-rating if available is None or common.battery else 0.0, rating)
    p_set = min(max(available or 0.0, p_range[0]), p_range[1]) if keys.p_set_pu is None else keys.p_set_pu
    unlimited, curve, hertz = UNLIMITED / rating, keys.freq_watt, None
    if curve:
        gain = rating / (curve.droop_percent / 100 * math.tau * nominal_hz)
        hertz = FrequencyWatt(math.tau * curve.dead_band_hz, gain, curve.response_s)
    return FollowingInverter(
        **_values(
            common, droop_p=unlimited, droop_q=unlimited, internal_x=unlimited, p_set=p_set, p_range=p_range
        ),
        available=available,
        available_range=None if available is None else span or (available, available),
        volt_var=_volt_var(keys.volt_var, rating) if keys.volt_var else None,
        freq_watt=hertz,
    )


def with_regfm_loops(keys: InverterKeys, common: Inverter, nominal_hz: float) -> Inverter:
    """The standard's gains are per unit of the inverter's own rating, and of the nominal frequency."""
    rating, gains, loop = common.rating, keys.limiter, keys.voltage_loop
    limits: dict[str, float] = {}
    if not (gains or loop):
        return common
    if loop and not common.internal_x:
        raise keys.error(
            "voltage_loop",
            "needs a reactance between the inner voltage and the terminal. Add internal_x_percent.",
        )
    limiter = None
    if gains:
        q_kp, q_ki = _Q_GAINS_WITH_LOOP if loop else _Q_GAINS_WITHOUT
        to_omega = math.tau * nominal_hz / rating
        q_kp = q_kp if gains.q_kp is None else gains.q_kp
        limiter = Limiter(
            gains.p_kp * to_omega, gains.p_ki * to_omega, q_kp / rating, (gains.q_ki or q_ki) / rating
        )
        for stem, (low, high) in (("p", _STANDARD_P), ("q", _STANDARD_Q)):
            if f"{stem}_limit_pu" not in keys:
                limits |= {f"{stem}_lowest": low * rating, f"{stem}_limit": high * rating}
    voltage_loop = VoltageLoop(loop.kp, loop.ki, loop.highest_emf_pu) if loop else None
    return RegfmInverter(**_values(common, **limits), limiter=limiter, voltage_loop=voltage_loop)


def battery(keys: InverterKeys, base_kva: float) -> Battery | None:
    if keys.energy_kwh is None:
        return None
    low, high = keys.soc_range_percent or (0.0, 100.0)
    if keys.soc_percent is None:
        raise keys.error("soc_percent", "is missing. Add the battery's state of charge at the start.")
    if not low <= keys.soc_percent <= high:
        raise keys.wrong("soc_percent", f"inside soc_range_percent, {low:g} to {high:g}")
    return Battery(
        keys.energy_kwh * 3600 / base_kva, keys.soc_percent / 100, (low / 100, high / 100), keys.efficiency
    )


def _volt_var(keys: VoltVarKeys, rating: float) -> VoltVar:
    for key in ("voltage_pu", "q_percent"):
        if len(getattr(keys, key)) != 4:
            raise keys.wrong(key, "four numbers, one for each point of the curve")
    (v1, v2, v3, v4), powers = keys.voltage_pu, keys.q_percent
    if not v1 < v2 <= v3 < v4:
        raise keys.wrong("voltage_pu", "rising", "Only the middle two may be equal.")
    if any(later > earlier for earlier, later in pairwise(powers)):
        raise keys.wrong("q_percent", "falling or level", "Positive Q is injected, which raises the voltage.")
    return VoltVar((v1, v2, v3, v4), tuple(q / 100 * rating for q in powers), keys.response_s)


def _values(common: Inverter, **changes: Any) -> dict[str, Any]:
    return {field.name: getattr(common, field.name) for field in fields(Inverter)} | changes
