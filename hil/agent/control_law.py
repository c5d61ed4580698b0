"""What a unit's own controller makes of its set-points, as far as its terminal shows that.

At rest, each of the two channels obeys

    state = gain·(set-point − power)

| Unit       | P: gain, state                   | Q: gain, state                |
| droop      | λp, ω                            | λq, the source's voltage − v0 |
| genset     | λp, ω; if isochronous, ω = 0     | λq, V − v0                    |
| following  | 1, what frequency-watt takes off | 1, what volt-var takes off    |

A voltage loop puts V in place of the source's voltage. The law does not hold at a limiter, and sun or wind
may leave P below it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from filter import Measurement
from plant.grid import Inverter
from plant.lags import lags
from plant.units.following import FollowingInverter
from plant.units.genset import Genset
from plant.units.regfm import RegfmInverter
from synthesis.problem import Problem

_NEAR_LIMIT = 0.02
"""Of rating, or of the highest EMF: so near to a limit, a limiter may be acting."""


@dataclass(frozen=True)
class ChannelLaw:
    gain: float
    state_error: float
    """What the sensors' tolerances come to in the state."""
    lag: float
    first_order: bool = True
    """Whether lag·state' = gain·(set-point − power) − state at every instant."""
    isochronous: bool = False
    """The state rests at 0, whatever the set-point."""
    falls_short: bool = False
    """Sun or wind may give less than the set-point."""
    emf_time: float = 0.0
    """The time in which an error of the state, if it stands, moves the EMF by as much."""
    free_range: tuple[float, float] = (-math.inf, math.inf)
    """Within it, no limiter begins to act."""


class ImpliedSetPoint(NamedTuple):
    """What a unit at rest must have been given. An end is infinite where the terminal does not tell."""

    value: float
    low: float
    high: float


class ControlLaw:
    def __init__(self, problem: Problem, unit: Inverter) -> None:
        tolerance, (p_lag, q_lag) = problem.tolerance, lags(unit)
        self._unit, self._droop_error = unit, tolerance.droop
        self.power_error = tolerance.power * unit.rating
        self.emf_error = _emf_error(problem, unit)
        self.p = ChannelLaw(unit.droop_p, tolerance.omega, p_lag)
        self.q = ChannelLaw(unit.droop_q, self.emf_error, q_lag)
        self._highest_emf = math.inf
        self.has_limits = isinstance(unit, RegfmInverter)
        """Whether `limited` can ever be other than 0."""
        regulated = replace(self.q, state_error=tolerance.voltage, first_order=False)
        if isinstance(unit, Genset):
            self.p = replace(self.p, first_order=False, isochronous=unit.isochronous)
            self.q = replace(regulated, emf_time=unit.exciter_tau)
        elif isinstance(unit, FollowingInverter):
            by_omega, by_v = _steepest_slopes(unit)
            sunlit = unit.available is not None
            self.p = ChannelLaw(1.0, by_omega * tolerance.omega, p_lag, first_order=False, falls_short=sunlit)
            self.q = ChannelLaw(1.0, by_v * tolerance.voltage, q_lag, first_order=False)
        elif isinstance(unit, RegfmInverter):
            if loop := unit.voltage_loop:
                self.q = replace(regulated, emf_time=1 / loop.ki)
                self._highest_emf = (1 - _NEAR_LIMIT) * loop.highest_emf - self.emf_error
            if unit.limiter:
                margin = _NEAR_LIMIT * unit.rating + self.power_error
                self.p, self.q = (
                    replace(law, free_range=(low + margin, high - margin))
                    for law, (low, high) in ((self.p, unit.p_limits), (self.q, unit.q_limits))
                )

    def states(self, measured: Measurement, p_set: float = math.inf) -> tuple[float, float]:
        unit = self._unit
        if not isinstance(unit, FollowingInverter):
            return measured.omega, unit.source_voltage(measured.v, measured.p, measured.q) - unit.v0
        less_p = less_q = 0.0
        if hertz := unit.freq_watt:
            beyond = math.copysign(max(abs(measured.omega) - hertz.dead_band, 0.0), measured.omega)
            less_p = min(hertz.gain * beyond, max(p_set, 0.0))
        if volts := unit.volt_var:
            less_q = -float(np.interp(measured.v, volts.voltages, volts.powers))
        return less_p, less_q

    def emf(self, measured: Measurement) -> float:
        """Behind the internal reactance. 0 for a current source."""
        unit = self._unit
        return Inverter.source_voltage(unit, measured.v, measured.p, measured.q) if unit.forms_grid else 0.0

    def limited(self, measured: Measurement) -> tuple[int, int]:
        """For P and for Q: 1 near the upper end of what its own controller allows, −1 near the lower."""
        p, q = (
            int(power > law.free_range[1]) - int(power < law.free_range[0])
            for law, power in ((self.p, measured.p), (self.q, measured.q))
        )
        return p, 1 if self._highest_emf < math.inf and self.emf(measured) > self._highest_emf else q

    def implied(self, measured: Measurement) -> tuple[ImpliedSetPoint, ImpliedSetPoint]:
        found, powers = [], (measured.p, measured.q)
        channels = zip((self.p, self.q), powers, self.states(measured), self.limited(measured), strict=True)
        for law, power, state, side in channels:
            droop = 0.0 if law.isochronous else state / law.gain
            error = law.state_error / law.gain + self.power_error + self._droop_error * abs(droop)
            low = -math.inf if law.isochronous or side < 0 else power + droop - error
            high = math.inf if law.isochronous or law.falls_short or side > 0 else power + droop + error
            found.append(ImpliedSetPoint(power + droop, low, high))
        return found[0], found[1]


def _emf_error(problem: Problem, unit: Inverter) -> float:
    """Of |V + jX·conj(S)/V|, from the errors of V, P and Q, while the limits hold."""
    tolerance, limits = problem.tolerance, problem.limits.of(unit.name)
    per_volt = unit.internal_x * unit.rating / limits.voltage[0]
    from_power = per_volt * math.sqrt(2) * tolerance.power
    return tolerance.voltage * (1 + per_volt * limits.current) + from_power if unit.forms_grid else 0.0


def _steepest_slopes(unit: FollowingInverter) -> tuple[float, float]:
    """Of frequency-watt and of volt-var."""
    points = zip(unit.volt_var.voltages, unit.volt_var.powers, strict=True) if unit.volt_var else ()
    slopes = [abs(q2 - q1) / max(v2 - v1, 1e-9) for (v1, q1), (v2, q2) in pairwise(points)]
    return unit.freq_watt.gain if unit.freq_watt else 0.0, max(slopes, default=0.0)
