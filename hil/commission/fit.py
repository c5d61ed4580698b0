"""Fits one channel of the droop law to recordings. With L a first-order lag of τ:

    filtered:  x = x₀ + λ·L(set(t − delay) − power)
    direct:    x = x₀ + λ·(set(t − delay) − L(power))

x is ω, or the voltage behind the internal reactance. The measured power is an input, so the fit needs no
model of the network. A step often moves the frequency by only a few counts of its register. So a reading
counts as an interval, not as a point: the fit maximises the chance that the model, plus noise, rounds to what
was read. A reading counts for less where the power moved faster than it was read, so on a slow link the gain
comes from the settled readings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import log_ndtr
from scipy.stats import t as student

from hil.commission.recording import Axis, StepRecording
from hil.commission.response import DroopTerms
from plant.network import Real

LONGEST_DELAY_S = 8.0
_TAUS_S = (0.001, 20.0)
_LEAST_NOISE = 0.02
"""In counts of the register."""
_GAIN, _TAU, _DELAY, _SHARE, _REACTANCE, _LEVELS = range(6)
"""The parameters. The share multiplies the set-point, and is 1 for a true droop set-point. The levels are
an offset and a starting state for each recording."""


class Estimate(NamedTuple):
    value: float
    uncertainty: float
    """Half the width of a 95% confidence interval."""

    def differs(self, other: Estimate) -> bool:
        return abs(self.value - other.value) > 1.5 * math.hypot(self.uncertainty, other.uncertainty)


@dataclass(frozen=True)
class ChannelData:
    """What is known of one channel of one inverter."""

    axis: Axis
    resolution: float
    """Of the state."""
    own: StepRecording
    """While this channel's set-point was stepped."""
    disturbed: Sequence[StepRecording] = ()
    """While another was. Only these tell the slope against power apart from the gain of the set-point."""
    longest_tau: float = _TAUS_S[1]
    power_resolution: float = 0.0
    converted: float | None = None
    """The gain with which steps became a frequency or a voltage. λ then acts on the power alone."""

    @property
    def sign(self) -> float:
        """−1 for a flipped var sign. The state rises with its set-point, whatever the reactance."""
        own = self.own
        level = (own.time[:, None] >= own.step_time + own.lag) @ own.step_size
        # A voltage set-point has no sign to flip, so there it is the reading of Q that tells.
        answer = own.power(self.axis) if self.converted else own.state(self.axis)
        return -1.0 if np.cov(level, answer)[0, 1] < 0 else 1.0


@dataclass(frozen=True)
class Fit:
    direct: bool
    gain: Estimate
    tau: Estimate
    delay: Estimate
    latest: float
    """The delay of the slowest single step, less the uncertainty about that step."""
    reactance: Estimate
    share: Estimate
    """How much of a set-point's step acts as a droop set-point, in a fit that leaves it open."""
    misfit: float
    """What neither the law nor noise explains, as a share of the state's movement."""
    step_costs: Real
    """The squared error after each step."""
    cost: float
    opened_cost: float
    """The squared error over all recordings; and that with `share` fitted too."""
    modelled: Real
    """What the fitted law gives for each of the channel's own readings."""


class ChannelModel:
    """`reactance` is the internal one, as far as it is known."""

    def __init__(self, channel: ChannelData, direct: bool, reactance: float = 0.0) -> None:
        self._direct, self._reactance, self._resolution = direct, reactance, channel.resolution
        self._own = DroopTerms(channel.own, channel.axis, own=True)
        self._parts = [self._own, *(DroopTerms(each, channel.axis, own=False) for each in channel.disturbed)]
        self._sign, self._taus = channel.sign, (_TAUS_S[0], channel.longest_tau)
        self._converted = channel.converted
        self._own_rows = slice(len(self._own.time))
        self._commanded = lru_cache(4)(self._own.commanded)
        self._noise = np.full(1, channel.resolution)

    def fit(self, timing: tuple[float, float] | None = None, *, find_reactance: bool = False) -> Fit:
        """`timing` fixes τ and the delay."""
        free = [_GAIN, *range(_LEVELS, _LEVELS + 2 * len(self._parts))]
        free += [] if timing else [_TAU] if self._direct else [_TAU, _DELAY]
        free += [_REACTANCE] if find_reactance else []
        found = next(self._linear(timing[0], timing[1:]))[1] if timing else self._coarse()
        for turn in range(3):
            if self._direct:
                quantum = self._resolution / (abs(self._set_gain(found)) + 1e-9)
                jump = self._own.find_jumps(self._implied(found), quantum)
                self._commanded.cache_clear()
                found[_DELAY] = jump.delay
                if turn == 0 and not timing:
                    found = self._best_of([jump.delay])
            interpolation_error = abs(found[_GAIN]) * np.concatenate(
                [part.interpolation_error(found[_TAU]) for part in self._parts]
            )
            self._noise = self._likeliest_noise(self._error(found), interpolation_error)
            found, uncertainty, latest = self._refine(found, free)
        if self._direct:
            uncertainty[_DELAY], latest = jump.uncertainty, jump.latest
        # A reading may be a whole refresh old, and a few steps do not meet every part of one.
        refresh = self._own.data.refresh
        uncertainty[_DELAY], latest = max(uncertainty[_DELAY], refresh / 4), latest + refresh
        opened, opened_uncertainty, _ = self._refine(found, [*free, _SHARE])
        gain, tau, delay, reactance = (
            Estimate(float(found[i]), float(uncertainty[i])) for i in (_GAIN, _TAU, _DELAY, _REACTANCE)
        )
        share = Estimate(float(opened[_SHARE]), float(opened_uncertainty[_SHARE]))
        error = self._error(found)[self._own_rows]
        costs = self._own.step_costs(error, self._set_gain(found), tau.value, delay.value, self._direct)
        misfit = self._misfit(error, interpolation_error[self._own_rows], reactance.value * self._sign)
        cost, opened_cost = (float(np.square(self._error(x)).sum()) for x in (found, opened))
        return Fit(
            self._direct,
            gain,
            tau,
            delay,
            latest,
            reactance,
            share,
            misfit,
            costs,
            cost,
            opened_cost,
            self._own.state + error,
        )

    def _set_gain(self, x: Real) -> float:
        return self._converted or float(x[_GAIN])

    def _error(self, x: Real) -> Real:
        tau, reactance, errors = x[_TAU], x[_REACTANCE] * self._sign, []
        for part, (offset, start) in zip(self._parts, x[_LEVELS:].reshape(-1, 2), strict=True):
            drive = -x[_GAIN] * part.lagged(tau)
            if part.own:
                drive = drive + self._set_gain(x) * x[_SHARE] * self._commanded(tau, x[_DELAY], self._direct)
            source = part.source(reactance)
            errors.append(drive + offset + start * part.fading(tau) - (source - source[0]))
        return np.asarray(np.concatenate(errors))

    def _implied(self, x: Real) -> Real:
        """The direct set-point that would explain each reading."""
        error = self._error(x)[self._own_rows]
        return np.asarray(self._commanded(x[_TAU], x[_DELAY], True) - error / (self._set_gain(x) or 1e-9))

    def _linear(self, tau: float, delays: Sequence[float]) -> Iterator[tuple[float, Real]]:
        """For each delay, the sum of squares that is left, and the gain and levels by least squares."""
        own, others = self._own, [0.0] * (2 * len(self._parts) - 2)
        source = own.source(self._sign * self._reactance)
        levels = np.column_stack([np.ones_like(source), own.fading(tau)])
        inverse = np.linalg.pinv(levels)
        for delay in delays:
            commanded = self._commanded(tau, delay, self._direct)
            moved = source - source[0] - (self._converted or 0.0) * commanded
            drive = (0.0 if self._converted else commanded) - own.lagged(tau)
            own_part = drive - levels @ (inverse @ drive)
            gain = own_part @ moved / (own_part @ own_part + 1e-20)
            left = moved - gain * drive
            offset, start = solved = inverse @ left
            found = np.array([gain, tau, delay, 1.0, self._reactance, offset, start, *others])
            yield float(np.square(levels @ solved - left).sum()), found

    def _coarse(self) -> Real:
        """Tries a grid, so that nothing the bench says can lead the fit astray."""
        data = self._own.data
        longest = min(LONGEST_DELAY_S, data.time[-1] - data.step_time[-2])
        near_lag = data.lag * (1 - np.geomspace(0.003, 0.5, 6))
        return self._best_of([0.0, *np.geomspace(0.01, longest, 16), *near_lag])

    def _best_of(self, delays: Sequence[float]) -> Real:
        taus = np.geomspace(0.005, min(3, 0.9 * self._taus[1]), 9)
        trials = (trial for tau in taus for trial in self._linear(tau, delays))
        # The steps alternate, so the opposite gain can fit one step late, long after the first movement.
        first_moved = self._own.data.lag + 2 * self._own.data.spacing
        return min(trials, key=lambda x: (x[1][_DELAY] > first_moved and x[1][_GAIN] * self._sign < 0, x[0]))[
            1
        ]

    def _log_chance(self, error: Real, noise: Real) -> Real:
        """That the model plus Gaussian noise rounds to each reading."""
        half, distance = self._resolution / 2 / noise, np.abs(error) / noise
        near, far = log_ndtr(half - distance), log_ndtr(-half - distance)
        # Far from the data, the two differ by less than their rounding.
        return np.asarray(near + np.log(-np.expm1(np.minimum(far - near, -1e-300))))

    def _likeliest_noise(self, error: Real, interpolation_error: Real) -> Real:
        least = _LEAST_NOISE * self._resolution
        trials = [
            np.hypot(level, interpolation_error) for level in np.geomspace(least, least + 2 * error.std(), 16)
        ]
        return np.asarray(trials[np.argmax([self._log_chance(error, noise).sum() for noise in trials])])

    def _refine(self, start: Real, free: list[int]) -> tuple[Real, Real, float]:
        perfect = self._log_chance(np.zeros(1), self._noise)

        def full(values: Real) -> Real:
            x = start.copy()
            x[free] = values
            return x

        def deviance(error: Real) -> Real:
            """A residual whose square is −2·log of a reading's chance, over that of a perfect reading."""
            loss = perfect - self._log_chance(error, self._noise)
            return np.asarray(np.sign(error) * np.sqrt(np.maximum(2 * loss, 0)))

        def misfit(values: Real) -> Real:
            return deviance(self._error(full(values)))

        def jacobian(values: Real) -> Real:
            error, nudge = self._error(full(values)), 1e-3 * self._noise
            steepness = (deviance(error + nudge) - deviance(error - nudge)) / (2 * nudge)
            columns = [self._error(full(values + 1e-7 * unit)) - error for unit in np.eye(len(free))]
            return np.asarray(np.column_stack(columns) * (steepness / 1e-7)[:, None])

        low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        (low[_TAU], high[_TAU]), (low[_DELAY], high[_DELAY]) = self._taus, (-0.1, 2 * LONGEST_DELAY_S)
        result = least_squares(
            misfit,
            start[free],
            jacobian,
            bounds=(low[free], high[free]),
            x_scale="jac",
            loss="soft_l1",
            f_scale=3.0,
            ftol=1e-6,
            max_nfev=60,
        )
        found, uncertainty, slopes = full(result.x), np.zeros(len(start)), np.asarray(result.jac)
        block = np.concatenate([part.blocks(found[_DELAY]) + 1000 * i for i, part in enumerate(self._parts)])
        steps = [block == index for index in np.unique(block)]
        uncertainty[free] = uncertainty_by_steps(slopes, result.fun, steps)
        late = 0.0
        if _DELAY in free:
            own_steps = [rows for rows in steps if rows[self._own_rows].any()]
            late = lateness(slopes[:, free.index(_DELAY)], result.fun, own_steps)
        return found, uncertainty, float(found[_DELAY]) + late

    def _misfit(self, error: Real, interpolation_error: Real, reactance: float) -> float:
        sharp = interpolation_error <= max(float(np.quantile(interpolation_error, 0.5)), self._resolution)
        return unexplained(error[sharp], self._resolution, float(np.var(self._own.source(reactance))))


def unexplained(error: Real, resolution: float, variance: float) -> float:
    """As a share of a movement of that `variance`. Noise is what changes from one reading to the next."""
    explained = np.var(np.diff(error)) / 2 + resolution**2 / 8
    return math.sqrt(max(float(np.var(error) - explained), 0) / max(variance, 1e-30))


def uncertainty_by_steps(slopes: Real, residual: Real, steps: list[np.ndarray]) -> Real:
    """The larger of the textbook error, and the scatter when each step is left out in turn (a jackknife)."""
    scale = np.linalg.norm(slopes, axis=0) + 1e-30
    slopes = slopes / scale
    normal = slopes.T @ slopes + 1e-12 * np.eye(len(scale))
    shifts = [
        np.linalg.solve(normal - slopes[rows].T @ slopes[rows], slopes[rows].T @ residual[rows])
        for rows in steps
    ]
    variance = np.maximum(np.square(shifts).sum(axis=0), np.diag(np.linalg.inv(normal)))
    return np.asarray(student.ppf(0.975, max(len(steps) - 1, 1)) * np.sqrt(variance) / scale)


def lateness(slope: Real, residual: Real, steps: list[np.ndarray]) -> float:
    """By how much the slowest step was surely later than the mean."""
    weights = np.array([slope[rows] @ slope[rows] for rows in steps]) + 1e-30
    pulls = np.array([-slope[rows] @ residual[rows] for rows in steps])
    return max(float((pulls / weights - 3 / np.sqrt(weights)).max()), 0.0)
