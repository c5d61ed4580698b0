"""Fits the terminal voltage v with REGFM_A1's voltage loop, or without it. With L a first-order lag of τ:

    reference:     r = λ·(set(t − delay) − L(Q)), where a filtered set-point passes L too
    without loop:  |v + jX·I| = r
    with loop:     |v + jX·I| = (kp + ki/s)·(r − L(v))

The measured Q is an input, as in `fit`. An inverter's own steps alone hardly tell a loop from a filtered
set-point. The two differ when something else moves Q: with a loop, v gives way by X·Q and then comes back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from hil.commission.fit import ChannelData, Estimate, lateness, uncertainty_by_steps, unexplained
from hil.commission.recording import StepRecording
from hil.commission.response import DroopTerms
from plant.network import Real

_GAIN, _REACTANCE, _LOG_TAU, _DELAY, _LOG_KI, _SHARE = range(6)
_KI_RANGE = 0.5, 60.0
"""Per second. A faster loop cannot be told from an inverter that has no internal reactance."""
_USUAL_REACTANCE = 0.15
_MOST_REACTANCE = 0.5
"""Both are per unit of the inverter's own rating."""
_TUSTIN = {1: np.array([[1, -1], [1, 1]]), 2: np.array([[1, -2, 1], [1, 0, -1], [1, 2, 1]])}
"""By order: the coefficients in z of each power of s, the highest first."""


class Lags(NamedTuple):
    """What the P channel leaves open of the law that both channels share."""

    direct: tuple[bool, ...]
    tau: tuple[float, float]


@dataclass(frozen=True)
class LoopFit:
    """The fields that `Fit` has too mean the same."""

    direct: bool
    gain: Estimate
    reactance: Estimate
    tau: Estimate
    delay: Estimate
    latest: float
    ki: Estimate
    """It means nothing in a fit without a loop."""
    share: Estimate
    misfit: float
    step_costs: Real
    """The squared error after each step of each recording."""
    error: Real
    """Of each of the channel's own readings."""


class _Part:
    """One recording, on an even grid of times."""

    def __init__(self, data: StepRecording, own: bool, sign: float) -> None:
        self.data, self._own, self._sign = data, own, sign
        self._terms = DroopTerms(data, "Q", own=False)
        self.blocks = self._terms.blocks(0.0)
        self._grid, self._spacing = np.linspace(data.time[0], data.time[-1], 2 * len(data.time), retstep=True)
        self._q = self._moves(sign * data.q)

    def error(self, x: Real, direct: bool, kp: float | None, converted: float | None) -> Real:
        """`kp` is None without a loop. The offset, and what is left of earlier moves, are taken out."""
        tau, ki = math.exp(x[_LOG_TAU]), math.exp(x[_LOG_KI])
        lag = np.array([tau, 1.0])
        if kp is None:
            forward, of_drop, closed = np.ones(1), lag, lag
        else:
            forward, of_drop = np.array([kp, ki]), np.append(lag, 0.0)
            closed = np.polyadd(of_drop, forward)
        drop = self._terms.source(self._sign * x[_REACTANCE]) - self.data.v
        v = -self._through(forward, closed, x[_GAIN] * self._q)
        v -= self._through(of_drop, closed, self._moves(drop))
        if self._own:
            # Each step rises over one spacing, so that the error is continuous in the delay.
            ends = np.add.outer(self.data.step_time + x[_DELAY], [-self._spacing / 2, self._spacing / 2])
            level = np.repeat(np.cumsum(np.append(0.0, self.data.step_size)), 2)[1:-1]
            commanded = (converted or self._sign * x[_GAIN]) * x[_SHARE]
            commanded = commanded * np.interp(self._grid, ends.ravel(), level)
            v += self._through(np.convolve(forward, lag) if direct else forward, closed, commanded)
        time, impulse = self.data.time, np.eye(1, len(v))[0]
        starts = (self._through(np.eye(1, n)[0], closed, impulse) for n in range(1, len(closed)))
        free = np.array([np.ones(len(time)), *(np.interp(time, self._grid[1:], x[1:]) for x in starts)])
        free /= np.linalg.norm(free, axis=1, keepdims=True)
        left = np.interp(time, self._grid, v) - self.data.v
        left -= left.mean()
        return np.asarray(
            left - np.linalg.solve(free @ free.T + 1e-12 * np.eye(len(free)), free @ left) @ free
        )

    def _moves(self, readings: Real) -> Real:
        """On the grid, and from the first."""
        return np.asarray(np.interp(self._grid, self.data.time, readings - readings[0]))

    def _through(self, numerator: Real, denominator: Real, signal: Real) -> Real:
        """A transfer function in s, by Tustin's rule."""
        order, rate = len(denominator) - 1, 2 / self._spacing
        powers = _TUSTIN[order] * rate ** np.arange(order, -1, -1)[:, None]
        return np.asarray(lfilter(numerator @ powers[-len(numerator) :], denominator @ powers, signal))


class LoopModel:
    def __init__(self, channel: ChannelData, rating: float, lags: Lags) -> None:
        self._channel, self._lags, self._rating = channel, lags, rating
        recordings = [(channel.own, True), *((each, False) for each in channel.disturbed)]
        self._parts = [_Part(*each, channel.sign) for each in recordings]
        blocks = np.concatenate([part.blocks + 1000 * index for index, part in enumerate(self._parts)])
        self._steps = [blocks == index for index in np.unique(blocks)]

    def fits(self, kp: float | None, reactance: float | None = None) -> list[LoopFit]:
        """One for each law. `kp` is None without a loop. The `reactance` is fitted unless it is given."""
        return [self._fit(direct, kp, reactance) for direct in self._lags.direct]

    def _fit(self, direct: bool, kp: float | None, reactance: float | None) -> LoopFit:
        free = [_GAIN, _LOG_TAU, _DELAY, *[_LOG_KI] * (kp is not None), *[_REACTANCE] * (reactance is None)]
        x, uncertainty, late = self._refine(self._coarse(direct, kp, reactance), free, direct, kp)
        opened, opened_uncertainty, _ = self._refine(x, [*free, _SHARE], direct, kp)
        gain, behind, log_tau, delay, log_ki, _ = map(Estimate, x.tolist(), uncertainty.tolist())
        tau, ki = (Estimate(math.exp(log), math.exp(log) * doubt) for log, doubt in (log_tau, log_ki))
        share = Estimate(float(opened[_SHARE]), float(opened_uncertainty[_SHARE]))
        error, own = self._error(x, direct, kp), self._channel.own
        costs = np.array([np.square(error[rows]).sum() for rows in self._steps])
        error = error[: len(own.time)]
        moved = np.var(DroopTerms(own, "Q", own=True).source(self._channel.sign * behind.value))
        misfit = unexplained(error, self._channel.resolution, float(moved))
        delay = Estimate(delay.value, max(delay.uncertainty, own.refresh / 4))
        latest = delay.value + late + own.refresh
        return LoopFit(direct, gain, behind, tau, delay, latest, ki, share, misfit, costs, error)

    def _error(self, x: Real, direct: bool, kp: float | None) -> Real:
        return np.concatenate([part.error(x, direct, kp, self._channel.converted) for part in self._parts])

    def _coarse(self, direct: bool, kp: float | None, reactance: float | None) -> Real:
        """Tries a grid. The error is linear in the gain, and nearly so in the reactance."""
        trials, (shortest, longest) = [], np.log(self._lags.tau)
        taus = np.linspace(shortest, longest, 2 + int(longest - shortest))
        delays = self._channel.own.lag * np.array([0.2, 0.6, 0.95])
        for tau, delay, ki in product(taus, delays, np.log([1.0] if kp is None else [1.5, 6.0, 24.0])):
            x = np.array([0.0, reactance or _USUAL_REACTANCE / self._rating, tau, delay, ki, 1.0])
            left, linear = self._error(x, direct, kp), [_GAIN, *[_REACTANCE] * (reactance is None)]
            slopes = (
                np.column_stack([self._error(x + 1e-3 * np.eye(6)[i], direct, kp) - left for i in linear])
                / 1e-3
            )
            moves = np.maximum(np.linalg.lstsq(slopes, -left, rcond=None)[0], -x[linear])
            x[linear] += moves
            trials.append((float(np.square(left + slopes @ moves).sum()), x))
        return min(trials, key=lambda trial: trial[0])[1]

    def _refine(
        self, start: Real, free: Sequence[int], direct: bool, kp: float | None
    ) -> tuple[Real, Real, float]:
        """The parameters, their uncertainties, and by how much the slowest step was late."""
        ranges = (0, np.inf), (0, _MOST_REACTANCE / self._rating), np.log(self._lags.tau), (0, np.inf)
        low, high = np.array([*ranges, np.log(_KI_RANGE), (-np.inf, np.inf)])[free].T
        x, uncertainty, resolution = start.copy(), np.zeros(len(start)), self._channel.resolution

        def misfit(values: Real) -> Real:
            x[free] = values
            return self._error(x, direct, kp) / resolution

        first = np.clip(start[free], low + 1e-4, high - 1e-4)
        result = least_squares(
            misfit,
            first,
            bounds=(low, high),
            x_scale="jac",
            loss="soft_l1",
            ftol=1e-4,
            max_nfev=30,
        )
        x[free] = result.x
        slopes, own_steps = np.asarray(result.jac), self._steps[: len(set(self._parts[0].blocks))]
        uncertainty[free] = uncertainty_by_steps(slopes, result.fun, self._steps)
        return x, uncertainty, lateness(slopes[:, free.index(_DELAY)], result.fun, own_steps)
