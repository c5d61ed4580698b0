"""Compares one inverter's state with the bench's limits, and with where its model ends."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.agent.charge_guard import CHARGE
from hil.agent.episodes import Episodes
from hil.bench.bench import Bench
from hil.devices.consistency import implied_current
from plant.grid import Inverter
from plant.lags import settling_time
from plant.units.genset import Genset
from synthesis.limit import Limit
from synthesis.problem import Limits

LIMITER = "limiter"
"""The cause of the event for an output past `p_limit` or `q_limit`."""
ROUNDING_PU = 1e-9


class Breach(NamedTuple):
    cause: str
    value: float
    limit: float
    unit: str
    allowed_s: float = 0.0
    """For how long a continuous level may be passed."""

    def note(self, episodes: Episodes, now: float) -> None:
        side = "above" if self.value > self.limit else "below"
        message = f"{self.cause} went {side} its limit of {self.limit:g} {self.unit}"
        if self.allowed_s:
            message = (
                f"{self.cause.removeprefix('continuous_')} stayed {side} its continuous limit of "
                f"{self.limit:g} {self.unit} for more than {self.allowed_s:g} s"
            )
        episodes.note(
            now, "violation", self.cause, message, self.value, self.unit, abs(self.value - self.limit)
        )


def breaches(
    bench: Bench, name: str, v: float, omega: float, current: float, angle: float | None
) -> list[Breach]:
    """The limits that this state of the named inverter breaks at once."""
    return _outside(bench, bench.problem.limits.of(name), v, omega, current, angle)


def breaches_at_rest(bench: Bench, name: str, v: float, omega: float, current: float) -> list[Breach]:
    """The limits that the named inverter breaks if it stays in this state: the continuous ones too."""
    return _outside(bench, bench.problem.limits.of(name).at_rest(), v, omega, current, None)


class ContinuousWatch:
    """Notices when one inverter has been past a continuous level for longer than it may."""

    def __init__(self, bench: Bench, name: str) -> None:
        limits = bench.problem.limits.of(name)
        self._bench, self._levels = bench, limits.at_rest()
        self._longest_s = limits.continuous.longest if limits.continuous else None
        self._since_s: dict[tuple[str, float], float] = {}

    def breaches(self, now: float, v: float, omega: float, current: float) -> list[Breach]:
        if self._longest_s is None:
            return []
        past = _outside(self._bench, self._levels, v, omega, current, None)
        self._since_s = {(x.cause, x.limit): self._since_s.get((x.cause, x.limit), now) for x in past}
        return [
            x._replace(cause=f"continuous_{x.cause}", allowed_s=self._longest_s)
            for x in past
            if now - self._since_s[x.cause, x.limit] > self._longest_s + 1e-9
        ]

    def forget(self) -> None:
        """For when a reading is missing, or the inverter is off the grid."""
        self._since_s = {}


def _outside(
    bench: Bench, limits: Limits, v: float, omega: float, current: float, angle: float | None
) -> list[Breach]:
    found = []
    low, high = limits.voltage
    if not low <= v <= high:
        found.append(Breach("voltage", v, low if v < low else high, "pu"))
    low, high = limits.omega
    if not low <= omega <= high:
        found.append(Breach("frequency", bench.hertz(omega), bench.hertz(low if omega < low else high), "Hz"))
    if not current <= limits.current:
        found.append(Breach("current", current, limits.current, "pu"))
    if limits.angle is not None and angle is not None and not abs(angle) <= limits.angle:
        found.append(Breach("angle", abs(angle), limits.angle, "rad"))
    return found


def minimum_load(unit: Inverter) -> float | None:
    """Of a genset. Below it a limit is broken; with none stated, that is reverse power."""
    return unit.p_limits[0] if isinstance(unit, Genset) else None


class LoadingUp:
    """A genset joins the grid with no load. Until it has had time to take some, only reverse power counts."""

    def __init__(self, unit: Inverter) -> None:
        self.off_grid = not unit.connected
        self._allowed_s, self._until_s = settling_time(unit), -math.inf

    def judged(self, now: float, p: float | None) -> float | None:
        """The P to hold against the minimum load, if any. Give None while the unit is off the grid."""
        if p is None or self.off_grid:
            self.off_grid, self._until_s = p is None, now + self._allowed_s
        return None if p is None or (now < self._until_s and p >= -ROUNDING_PU) else p


def charge_range(unit: Inverter) -> tuple[float, float] | None:
    """Of a battery, in percent."""
    if unit.battery is None:
        return None
    low, high = unit.battery.charge_range
    return round(100 * low, 9), round(100 * high, 9)


def has_unit_limits(unit: Inverter) -> bool:
    return unit.battery is not None or isinstance(unit, Genset)


def note_unit_limits(
    episodes: Episodes, now: float, unit: Inverter, p: float | None, soc_percent: float | None
) -> None:
    """Raises a violation for a genset below its minimum load, and for a battery outside its range."""
    if p is not None and (least := minimum_load(unit)) is not None and p < least - ROUNDING_PU:
        message = f"P went below its minimum load of {least:g} pu"
        episodes.note(now, "violation", "minimum_load", message, p, "pu", least - p)
    if soc_percent is not None and (band := charge_range(unit)):
        beyond = max(band[0] - soc_percent, soc_percent - band[1])
        if beyond > ROUNDING_PU:
            message = f"the state of charge left its range of {band[0]:g} to {band[1]:g}%"
            episodes.note(now, "violation", CHARGE, message, soc_percent, "%", beyond)


def has_limiter(unit: Inverter) -> bool:
    return unit.p_limit is not None or unit.q_limit is not None


def note_limiter(episodes: Episodes, now: float, bench: Bench, unit: Inverter, p: float, q: float) -> None:
    if isinstance(unit, Genset):  # Its lowest P is a limit of the bench, and the model holds below it.
        p = max(p, unit.p_limits[0])
    if unit.past_limiter(p, q):
        limit = Limit("P", unit.name, _nearest(p, unit.p_limits), p > unit.p_limits[1])
        if limit.value == p:
            limit = Limit("Q", unit.name, _nearest(q, unit.q_limits), q > unit.q_limits[1])
        past = f"{limit.quantity} went past {limit.level(bench.problem)}"
        message = f"{past}, where its own limiter acts, so the run is outside the model"
        episodes.note(now, "assumption", LIMITER, message)


def _nearest(value: float, ends: tuple[float, float]) -> float:
    return min(max(value, ends[0]), ends[1])


def current_error(bench: Bench, current: float, v: float) -> float:
    """What the tolerances on P, Q and voltage come to in current, as a share of rated."""
    tolerance = bench.problem.tolerance
    return implied_current(math.sqrt(2) * tolerance.power + current * tolerance.voltage, v)


def judged_current(bench: Bench, current: float, power: float, v: float) -> float:
    """The current that was read, unless `power` (|P + jQ| as a share of rating) shows that it is more."""
    implied = implied_current(power, v)
    return implied if implied > current and implied - current_error(bench, implied, v) > current else current
