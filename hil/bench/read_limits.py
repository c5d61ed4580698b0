"""The limits of a bench: [limits], its continuous levels, and each inverter's own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from hil.bench.keys import BenchKeys, ContinuousKeys, LimitKeys, OwnLimitKeys
from hil.bench.read_settings import Terminals, at_terminals
from hil.files.keys import Pair
from synthesis.problem import ContinuousLimits, Limits


def read_limits(top: BenchKeys, terminals: Terminals) -> Limits:
    """A key that an inverter's own table leaves out has the value of [limits]."""
    nominal_hz, shared = terminals[0][0].frequency_hz, top.limits
    for keys in (shared, shared.continuous):
        at_terminals(keys, terminals)
    common = _limits([shared], nominal_hz)
    if not any(unit.limits.given for unit in top.units):
        return common
    own = {}
    for unit, terminal in zip(top.units, terminals, strict=True):
        for table in (unit.limits, unit.limits.continuous):
            at_terminals(table, [terminal])
        own[unit.name] = _limits([unit.limits, shared], nominal_hz)
    narrowest = _narrowest(list(own.values()))
    for what, (low, high) in (("voltage", narrowest.voltage), ("frequency", narrowest.omega)):
        if low >= high:
            raise top.error("", f"no {what} is inside the limits of every inverter. Let them overlap.")
    return replace(narrowest, own=tuple(own.items()))


def _limits(tables: Sequence[LimitKeys | OwnLimitKeys], nominal_hz: float) -> Limits:
    """Each value comes from the first of `tables` that gives it. The last gives all that are required."""
    peak = Limits(
        next(x.voltage_pu for x in tables if x.voltage_pu),
        _omega(next(x.frequency_hz for x in tables if x.frequency_hz), nominal_hz),
        next(x.current_pu for x in tables if x.current_pu),
        next((x.angle_rad for x in tables if x.angle_rad), None),
    )
    levels = [table.continuous for table in tables]
    if not any("continuous" in table for table in tables):
        return peak
    _check_narrower(levels[0], peak, nominal_hz)
    named = next(table.continuous for table in tables if "continuous" in table)
    if not any(x.voltage_pu or x.frequency_hz or x.current_pu for x in levels):
        raise named.error("", "it has no level. Add current_pu, voltage_pu or frequency_hz.")
    longest = next((x.longest_s for x in levels if x.longest_s), None)
    if longest is None:
        raise named.error("longest_s", "is missing. Add how many seconds a level may be passed for.")
    hertz = next((x.frequency_hz for x in levels if x.frequency_hz), None)
    continuous = ContinuousLimits(
        _common([peak.voltage, next((x.voltage_pu for x in levels if x.voltage_pu), peak.voltage)]),
        _common([peak.omega, _omega(hertz, nominal_hz) if hertz else peak.omega]),
        min(peak.current, next((x.current_pu for x in levels if x.current_pu), peak.current)),
        longest,
    )
    return replace(peak, continuous=continuous)


def _check_narrower(keys: ContinuousKeys, peak: Limits, nominal_hz: float) -> None:
    for key, band, outer in (
        ("voltage_pu", keys.voltage_pu, peak.voltage),
        ("frequency_hz", keys.frequency_hz and _omega(keys.frequency_hz, nominal_hz), peak.omega),
        ("current_pu", keys.current_pu and (0, keys.current_pu), (0, peak.current)),
    ):
        if band and not (outer[0] - 1e-9 <= band[0] and band[1] <= outer[1] + 1e-9):
            raise keys.wrong(
                key,
                "within the limit that holds at every instant",
                "Give the peak rating in the limits, and the continuous rating here.",
            )


def _narrowest(each: Sequence[Limits]) -> Limits:
    levels = [x.continuous for x in each if x.continuous]
    voltage, omega = _common(x.voltage for x in each), _common(x.omega for x in each)
    current = min(x.current for x in each)
    continuous = None
    if levels:
        continuous = ContinuousLimits(
            _common([voltage, *(x.voltage for x in levels)]),
            _common([omega, *(x.omega for x in levels)]),
            min(current, *(x.current for x in levels)),
            min(x.longest for x in levels),
        )
    return Limits(voltage, omega, current, min((x.angle for x in each if x.angle), default=None), continuous)


def _common(bands: Iterable[Pair]) -> Pair:
    lows, highs = zip(*bands, strict=True)
    return max(lows), min(highs)


def _omega(hertz: Pair, nominal_hz: float) -> Pair:
    return math.tau * (hertz[0] - nominal_hz), math.tau * (hertz[1] - nominal_hz)
