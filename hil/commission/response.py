"""The terms of the droop law over one recording, and when each step of it took effect."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter

from hil.commission.recording import Axis, StepRecording
from plant.network import Real

_SHIFTS_S = np.concatenate([[0.0], np.geomspace(5e-4, 0.5, 40), -np.geomspace(5e-4, 0.5, 40)])
_SPREAD = 0.3
"""The standard deviation of what lies anywhere in a span of 1."""


class JumpDelay(NamedTuple):
    """The delay of direct steps. Each shows only as a jump between two readings."""

    delay: float
    uncertainty: float
    latest: float


class DroopTerms:
    """`own` says that the steps were of this inverter's set-point on this axis.

    If not, they only disturb it.
    """

    def __init__(self, data: StepRecording, axis: Axis, own: bool) -> None:
        self.data, self.axis, self.own = data, axis, own
        self.time, self.state, self.power = data.time, data.state(axis), data.power(axis)
        self._grid = np.linspace(self.time[0], self.time[-1], 2 * len(self.time))
        self._edges: Real | None = None
        """When each direct step took effect, once that is known."""
        self._jumps = self._edge_uncertainties = np.zeros(len(data.step_time))
        self._interpolate()

    def source(self, reactance: float) -> Real:
        """The state that the law acts on, where readings are taken in front of `reactance`.

        The source's voltage is |V + jXI|, and its angle leads by about X·P.
        """
        if not reactance:
            return self.state
        if self.axis == "P":
            return np.asarray(self.state + reactance * np.gradient(self.power, self.time))
        v = self.state
        return np.hypot(v + reactance * self.data.q / v, reactance * self.data.p / v)

    def commanded(self, tau: float, delay: float, direct: bool) -> Real:
        if not self.own:
            return np.zeros(len(self.time))
        edges = self.data.step_time + delay if self._edges is None else self._edges
        return self._steps(edges, self.data.step_size, 0.0 if direct else tau)

    def fading(self, tau: float) -> Real:
        """The lag's response to its own starting state."""
        return np.asarray(np.exp((self.time[0] - self.time) / tau))

    def interpolation_error(self, tau: float) -> Real:
        """How far `lagged` may be off at each reading, since the power between two readings is not seen."""
        time, smooth = self.time, self._smooth
        gaps = np.diff(time)
        slopes = np.diff(smooth) / gaps
        bends = np.abs(np.diff(slopes, prepend=slopes[0], append=slopes[-1]))
        fresh = np.append(0.0, np.minimum(np.maximum(bends[:-1], bends[1:]) * gaps, np.ptp(smooth)))
        tau = max(tau, self.data.spacing / 2)
        fresh[1:] *= -np.expm1(-gaps / tau)
        if self._edges is not None:
            fresh[self._after(self._edges)] += np.abs(self._jumps) * np.minimum(
                self._edge_uncertainties / tau, 1
            )
        squares = np.square(_SPREAD * fresh).tolist()
        for index, kept in enumerate(np.exp(-2 * gaps / tau).tolist()):
            squares[index + 1] += kept * squares[index]
        return np.asarray(np.sqrt(squares))

    def blocks(self, delay: float) -> np.ndarray:
        """For each reading, the step that it answers."""
        edges = self.data.step_time + (delay if self.own else self.data.lag)
        return np.maximum(np.searchsorted(edges, self.time) - 1, 0)

    def find_jumps(self, implied: Real, quantum: float) -> JumpDelay:
        """Finds each direct step in the set-point that the readings imply, whose resolution is `quantum`."""
        data = self.data
        spans = np.array([self._span(implied, quantum, step) for step in range(len(data.step_time))])
        early, late = (spans - data.step_time[:, None]).T
        early = np.maximum(early, 0)
        seen = (data.step_size != 0) & (late > early)
        if not seen.any():
            return JumpDelay(data.lag, math.inf, data.lag)
        first, last = float(early[seen].max()), float(late[seen].min())
        if first < last:
            jump = JumpDelay((first + last) / 2, (last - first) / 2, (first + last) / 2)
            self._edge_uncertainties = np.full(len(early), last - first)
        else:
            half = float(np.median((late - early)[seen])) / 2
            jump = JumpDelay(float(np.median((early + late)[seen])) / 2, half, first + half)
            self._edge_uncertainties = np.maximum(late - early, 0)
        self._edges = data.step_time + np.minimum(np.maximum(jump.delay, early + 1e-6), late - 1e-9)
        if self.axis == "Q":  # Q follows the voltage at once, where P has to wait for the angle.
            after = self._after(self._edges)
            self._jumps = np.where(seen, self.power[after] - self.power[after - 1], 0.0)
            self._interpolate()
        return jump

    def step_costs(self, error: Real, gain: float, tau: float, delay: float, direct: bool) -> Real:
        """The squared error after each step. A filtered step gets a delay of its own, as direct ones have."""
        costs = []
        for step, (began, size) in enumerate(zip(self.data.step_time, self.data.step_size, strict=True)):
            rows = self._window(step)
            left = error[None, rows]
            if not direct:
                risen = -np.expm1(-np.maximum(self.time[rows] - began - delay - _SHIFTS_S[:, None], 0) / tau)
                left = left + gain * size * (risen - risen[0])
            costs.append(np.square(left).sum(axis=1).min())
        return np.array(costs)

    def _window(self, step: int) -> slice:
        """From the last reading before a write to the last before the next."""
        starts = np.append(np.searchsorted(self.time, self.data.step_time, side="right"), len(self.time))
        return slice(max(int(starts[step]) - 1, 0), int(starts[step + 1]))

    def _span(self, implied: Real, quantum: float, step: int) -> tuple[float, float]:
        """The times between which a step may have taken effect."""
        rows, sizes = self._window(step), self.data.step_size
        time, risen = self.time[rows], implied[rows] - sizes[:step].sum()
        if len(time) < 2:
            return time[0], time[0]
        before, after = np.square(risen), np.square(risen - sizes[step])
        costs = np.cumsum(before - after)[:-1] + after.sum()
        likely = np.flatnonzero(costs <= costs.min() + 9 * max(costs.min() / len(time), quantum**2 / 12))
        return time[likely[0]], time[likely[-1] + 1]

    def _after(self, edges: Real) -> np.ndarray:
        return np.clip(np.searchsorted(self.time, edges), 1, len(self.time) - 1)

    def _steps(self, edges: Real, sizes: Real, tau: float) -> Real:
        """The sum of the steps, each through a lag of `tau`. All that is still to come fades as one."""
        order = np.argsort(edges)
        edges, sizes = np.append(min(edges.min(), self.time[0]), edges[order]), np.append(0.0, sizes[order])
        last = np.searchsorted(edges, self.time, side="right") - 1
        level = np.cumsum(sizes)[last]
        if not tau:
            return np.asarray(level)
        to_come = np.tril(np.exp(-np.abs(edges[:, None] - edges) / tau)) @ sizes
        return np.asarray(level - to_come[last] * np.exp((edges[last] - self.time) / tau))

    def _interpolate(self) -> None:
        self._smooth = self.power - self.power[0]
        if self._edges is not None:
            self._smooth = self._smooth - self._steps(self._edges, self._jumps, 0.0)
        self._between = PchipInterpolator(self.time, self._smooth)(self._grid)
        self.lagged = lru_cache(4)(self._lagged)

    def _lagged(self, tau: float) -> Real:
        """The lag's response to the power. It is exact for a power that is linear between grid points."""
        ratio = (self._grid[1] - self._grid[0]) / tau
        kept, mean = math.exp(-ratio), -math.expm1(-ratio) / ratio
        behind = lfilter([1 - mean, mean - kept], [1, -kept], self._between) - self._between
        lagged = self._smooth + np.interp(self.time, self._grid, behind)
        if self._edges is not None and self._jumps.any():
            lagged = lagged + self._steps(self._edges, self._jumps, tau)
        return np.asarray(lagged)
