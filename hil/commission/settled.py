"""Fits the droop law at rest, x = x₀ + λ·(set − power), to the mean readings at the end of each step.

That holds for both kinds of set-point and any τ, so it serves where the link cannot follow the transient. And
a mean is free of the noise in Q that would make the internal reactance look too small.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import linregress
from scipy.stats import t as student

from hil.commission.fit import ChannelData, Estimate
from hil.commission.recording import Axis, StepRecording, noise_of
from plant.network import Real

_MOST_DRIFT = 0.05
_ON_THE_LINE = 0.25
_LATE = 0.4
"""This share of each hold counts as settled."""
_ALIKE = 2.0
"""Steps to either side are rounded alike, so this many count as one."""


def settles(channel: ChannelData) -> bool:
    """Whether the power has stopped moving well before each next step."""
    own, drift, moved, before = channel.own, 0.0, 0.0, channel.own.power(channel.axis)[0]
    ends = np.append(own.step_time[1:], own.time[-1])
    for began, end, size in zip(own.step_time, ends, own.step_size, strict=True):
        left = (end - own.time) / (end - began - own.lag)
        middle, late = (own.power(channel.axis)[(left >= a) & (left < a + _LATE)] for a in (_LATE, 0))
        if len(middle) and len(late):
            drift += size * (late.mean() - middle.mean())
            moved += size * (late.mean() - before)
            before = late.mean()
    return abs(drift) < _MOST_DRIFT * abs(moved)


def longest_tau(channel: ChannelData, reactance: float) -> float:
    """A bound on τ, if the readings came to rest on the droop line: one slope against set-point and power."""
    if not settles(channel):
        return math.inf
    share, own = settled_share(channel, reactance), channel.own
    if not abs(share.value - 1) + share.uncertainty < _ON_THE_LINE:
        return math.inf
    return max(float(np.median(np.diff(own.step_time)) - own.lag) / 2, 0.1)


def settled_gain(channel: ChannelData, reactance: float) -> Estimate:
    """A flipped var sign gives a negative gain."""
    table = _Table(channel)
    return table.solve(reactance, table.drive)[0][0]


def settled_reactance(channel: ChannelData, most: float) -> Estimate:
    """Tries every reactance up to `most`, since the law is not linear in it and two may fit.

    An error in Q counts λ + X times. Plain least squares would shrink both to hide it, most of all where the
    terminal voltage hardly moves, so each trial is held against the error that it implies.
    """
    table, own = _Table(channel), channel.own
    count = max(_LATE * len(own.time) / len(own.step_time) / 2, 1)
    of_v = channel.resolution**2 / 12 + noise_of(own.v) ** 2 / count
    of_q = channel.power_resolution**2 / 12 + noise_of(own.q) ** 2 / count

    def cost(reactance: float) -> float:
        (gain,), left = table.solve(reactance, table.drive)
        return left / (of_v + (abs(gain.value) + reactance) ** 2 * of_q)

    spare, low, high = max(len(table.level) - 3 - len(channel.disturbed), 1), -most / 4, most
    for _ in range(3):
        tried = np.linspace(low, high, 41)
        costs = np.array([cost(each) for each in tried])
        allowed = _ALIKE * student.ppf(0.975, spare) ** 2 * max(costs.min() / spare, 1)
        fitting = np.flatnonzero(costs <= costs.min() + allowed)
        low, high = tried[max(fitting[0] - 1, 0)], tried[min(fitting[-1] + 1, len(tried) - 1)]
    best = float(tried[costs.argmin()])
    return Estimate(best, float(max(best - low, high - best)))


def settled_share(channel: ChannelData, reactance: float) -> Estimate:
    """How much of a set-point's step acts as a droop set-point."""
    table = _Table(channel)
    (gain, excess), _ = table.solve(reactance, table.drive, table.level)
    scale = channel.converted or channel.sign * (abs(gain.value) + 1e-12)
    return Estimate(1 + excess.value / scale, excess.uncertainty / abs(scale))


def followed(steps: StepRecording) -> tuple[Estimate, Estimate]:
    """How far P and ω had moved at rest, for each pu that the set-point of P did."""
    level, omega, p, _ = at_rest(steps, "P").T
    if len(level) < 4 or not np.ptp(level):
        return Estimate(0.0, math.inf), Estimate(0.0, math.inf)
    width = student.ppf(0.975, len(level) - 2)
    lines = linregress(level, p), linregress(level, omega)
    share, slope = (Estimate(float(line.slope), float(width * np.nan_to_num(line.stderr))) for line in lines)
    return share, slope


class _Table:
    """One row for each step of each recording."""

    def __init__(self, channel: ChannelData) -> None:
        self._evidence, self._sign = channel, channel.sign
        parts = [at_rest(each, channel.axis) for each in (channel.own, *channel.disturbed)]
        level, self._state, self.power, self._p = np.concatenate(parts).T
        which = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self.level = level * (which == 0)
        self._known = (channel.converted or 0.0) * self.level
        self.drive = -self.power if channel.converted else self.level - self.power
        self._offsets = [which == index for index in np.unique(which)]

    def _source(self, reactance: float) -> Real:
        """The state that the law acts on."""
        if self._evidence.axis == "P":
            return np.asarray(self._state)
        drop = reactance * (self._sign * self.power + 1j * self._p) / self._state
        return np.asarray(np.abs(self._state + drop))

    def solve(self, reactance: float, *columns: Real) -> tuple[list[Estimate], float]:
        """The factor of each column, and the sum of squares that is left. Each recording has an offset."""
        terms, source = np.column_stack([*columns, *self._offsets]), self._source(reactance) - self._known
        inverse = np.linalg.inv(terms.T @ terms + 1e-14 * np.eye(terms.shape[1]))
        solved = inverse @ terms.T @ (source - source[0])
        spare = max(len(source) - len(solved), 1)
        left = float(np.square(terms @ solved - (source - source[0])).sum())
        variance = max(left / spare, self._evidence.resolution**2 / 12)
        uncertainty = student.ppf(0.975, spare) * np.sqrt(variance * np.abs(np.diag(inverse)))
        return [Estimate(float(solved[i]), float(uncertainty[i])) for i in range(len(columns))], left


def at_rest(data: StepRecording, axis: Axis) -> Real:
    """For each step: its level, the state, the power and P."""
    ends, rows = np.append(data.step_time[1:], data.time[-1]), []
    for began, end, level in zip(data.step_time, ends, np.cumsum(data.step_size), strict=True):
        late = (data.time >= end - _LATE * (end - began - data.lag)) & (data.time <= end)
        if late.any():
            rows.append(
                [level, *(each[late].mean() for each in (data.state(axis), data.power(axis), data.p))]
            )
    return np.array(rows).reshape(-1, 4)
