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

_QUANTITIES: tuple[Quantity, ...] = (*("angle", "frequency", "voltage") * 2, "current", *("P", "Q") * 2)
"""Of the peaks, in the order of `Simulator.watch`. A lowest value is negated."""
_LOWEST, _WATCHED = [0, 1, 2, 7, 8], [*range(7), *range(9, 13)]
_CURRENT = _QUANTITIES.index("current")
_DIRECTIONS = 32
"""The current's magnitude is the largest of its parts along this many directions, to within 0.5%."""


class Outputs:
    """Peaks are flat arrays: each of `_QUANTITIES` for every inverter. Each output bears on one peak."""

    def __init__(self, units: Sequence[Inverter], limits: Limits) -> None:
        self._units, count = units, len(units)
        self._scale = np.ones((len(_QUANTITIES), count, 1))
        self._scale[_LOWEST], self._scale[_CURRENT, :, 0] = -1, [1 / unit.rating for unit in units]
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
            *((_CURRENT + 1 + k, signal[row]) for k, row in enumerate((P, Q, P, Q))),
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
        return (extremes[_WATCHED] * self._scale).reshape(-1, extremes.shape[-1])

    def of_signals(self, signals: Real) -> Real:
        current = np.hypot(signals[ACTIVE_CURRENT], signals[REACTIVE_CURRENT])
        rows = np.array([*signals[:3], *signals[:3], current, *signals[[P, Q, P, Q]]])
        return np.reshape(rows * self._scale, (-1, signals.shape[-1]))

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
        value = -ceiling if row in _LOWEST else ceiling
        return Limit(_QUANTITIES[row], self._units[unit].name, value, row not in _LOWEST, bool(continuous))

    def bounds(self, peaks: Real) -> StateBounds:
        rows = peaks.reshape(len(_QUANTITIES), -1)
        angle, omega, voltage = (between(-rows[k], rows[3 + k]) for k in range(3))
        p, q = (between(-rows[k], rows[2 + k]) for k in _LOWEST[3:])
        return StateBounds(voltage, omega, between(0 * rows[_CURRENT], rows[_CURRENT]), angle, p, q)

    def _ceilings(self, limits: Limits) -> Real:
        """Infinite where there is no limit."""
        columns = []
        for unit in self._units:
            own = limits.of(unit.name)
            angle = math.inf if own.angle is None else own.angle
            p, q = unit.valid_outputs
            lowest, highest = (angle, -own.omega[0], -own.voltage[0]), (angle, own.omega[1], own.voltage[1])
            columns.append((*lowest, *highest, own.current, -p[0], -q[0], p[1], q[1]))
        return np.array(columns).T.ravel()
