"""How slowly each kind of unit comes to rest. These are estimates for waits and simulations, not bounds."""

from __future__ import annotations

import math

from plant.grid import Inverter
from plant.units.following import FollowingInverter, FrequencyWatt, VoltVar
from plant.units.genset import Genset
from plant.units.regfm import RegfmInverter

_STIFF_BUS = 3
"""A voltage regulator is about this much slower on a stiff bus than at no load."""
_DROOP_TAUS, _SLOWEST_LAGS = 10, 5


def lags(unit: Inverter) -> tuple[float, float]:
    """The slowest time constant of its P, and of its Q."""
    if isinstance(unit, Genset):
        governor = 2 * unit.tau + unit.droop_p * unit.inertia
        return governor + (1 / unit.reset_rate if unit.isochronous else 0.0), _STIFF_BUS * unit.exciter_tau
    if isinstance(unit, FollowingInverter):
        return unit.tau + _curve_lag(unit.freq_watt), unit.tau + _curve_lag(unit.volt_var)
    if isinstance(unit, RegfmInverter) and (loop := unit.voltage_loop):
        return unit.tau, unit.tau + (_STIFF_BUS + loop.kp) / loop.ki
    return unit.tau, unit.tau


def settling_time(unit: Inverter) -> float:
    return max(_DROOP_TAUS * unit.tau, _SLOWEST_LAGS * max(lags(unit)))


def _curve_lag(curve: VoltVar | FrequencyWatt | None) -> float:
    return curve.response / math.log(10) if curve else 0.0
