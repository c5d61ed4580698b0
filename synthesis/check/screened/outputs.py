"""What the judge aims at: each limit of each inverter, as linear outputs of the plant's signals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from plant.grid import Inverter
from plant.network import Real
from synthesis.check.interval import between
from synthesis.check.screened.trials import ACTIVE_CURRENT, REACTIVE_CURRENT, SIGNALS, P, Q
from synthesis.check.small_gain.loop import StateBounds
from synthesis.limit import Limit, Quantity
from synthesis.problem import Limits

_QUANTITIES: tuple[Quantity, ...] = (*("angle", "frequency", "voltage") * 2, "current", "P", "Q")
"""Of the peaks, in the order of `Simulator.watch`. The first three are the lowest values, negated."""
_CURRENT = _QUANTITIES.index("current")
_DIRECTIONS = 32
"""The current's magnitude is the largest of its parts along this many directions, to within 0.5%."""


class Outputs:
    """Peaks are flat arrays: each of `_QUANTITIES` for every inverter. Each output bears on one peak."""

    def __init__(self, units: Sequence[Inverter], limits: Limits) -> None:
        self._units, count = units, len(units)
        self._scale = np.ones((len(_QUANTITIES), count, 1))
        self._scale[:3], self._scale[_CURRENT, :, 0] = -1, [1 / unit.rating for unit in units]
        signal, turns = np.eye(len(SIGNALS)), np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS
        rows = [
            *((peak, signal[peak % 3]) for peak in range(6)),
            *(
                (
                    _CURRENT,
                    math.cos(turn) * signal[ACTIVE_CURRENT] + math.sin(turn) * signal[REACTIVE_CURRENT],
                )
                for turn in turns
            ),
            *((_CURRENT + 1 + k, sign * signal[row]) for k, row in enumerate((P, Q)) for sign in (1, -1)),
        ]
        self.peak = np.array([peak * count + unit for peak, _ in rows for unit in range(count)])
        """The peak on which each output bears."""
        self.weights = (
            np.kron([weights for _, weights in rows], np.eye(count)) * self._scale.ravel()[self.peak, None]
        )
        """Each output from the flattened signals."""
        self._fan = slice(6 * count, (6 + _DIRECTIONS) * count)
        self.ceilings = self._ceilings(limits)
        self.ceilings_at_rest = self._ceilings(limits.at_rest())
        continuous = (limits.of(unit.name).continuous for unit in units)
        self.longest = np.array([each.longest if each else math.inf for each in continuous])[
            self.peak % count
        ]
        """For how long each output may pass its ceiling at rest."""

    def of_extremes(self, extremes: Real) -> Real:
        """The peaks of each run."""
        return (extremes * self._scale).reshape(-1, extremes.shape[-1])

    def of_signals(self, signals: Real) -> Real:
        current = np.hypot(signals[ACTIVE_CURRENT], signals[REACTIVE_CURRENT])
        return self.of_extremes(np.array([*signals[:3], *signals[:3], current, *np.abs(signals[[P, Q]])]))

    def highest(self, values: Real) -> Real:
        """Of each peak, from a value for each output."""
        peaks = np.full(len(self.ceilings), -np.inf)
        np.maximum.at(peaks, self.peak, values)
        return peaks

    def locally_highest(self, values: Real) -> np.ndarray:
        """False for a direction of the current whose neighbour has a higher value."""
        found, fan = np.ones(len(values), bool), values[self._fan].reshape(_DIRECTIONS, -1)
        found[self._fan] = ((fan >= np.roll(fan, 1, axis=0)) & (fan >= np.roll(fan, -1, axis=0))).ravel()
        return found

    def limit(self, peak: int, at_rest: bool) -> Limit:
        row, unit = divmod(peak, len(self._units))
        ceiling = float((self.ceilings_at_rest if at_rest else self.ceilings)[peak])
        continuous = at_rest and ceiling != self.ceilings[peak]
        value = -ceiling if row < 3 else ceiling
        return Limit(_QUANTITIES[row], self._units[unit].name, value, row >= 3, bool(continuous))

    def bounds(self, peaks: Real) -> StateBounds:
        rows = peaks.reshape(len(_QUANTITIES), -1)
        angle, omega, voltage = (between(-rows[k], rows[3 + k]) for k in range(3))
        current, p, q = rows[_CURRENT:]
        return StateBounds(
            voltage, omega, between(0 * current, current), angle, between(-p, p), between(-q, q)
        )

    def _ceilings(self, limits: Limits) -> Real:
        """Infinite where there is no limit."""
        columns = []
        for unit in self._units:
            own = limits.of(unit.name)
            angle, p, q = (math.inf if x is None else x for x in (own.angle, unit.p_limit, unit.q_limit))
            lowest, highest = (angle, -own.omega[0], -own.voltage[0]), (angle, own.omega[1], own.voltage[1])
            columns.append((*lowest, *highest, own.current, p, q))
        return np.array(columns).T.ravel()
