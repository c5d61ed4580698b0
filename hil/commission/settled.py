"""Fits the droop law at rest, x = x₀ + λ·(set − power), to the mean readings at the end of each step.

That holds for both kinds of set-point and any τ, so it serves where the link cannot follow the transient. And
a mean is free of the noise in Q that would make the internal reactance look too small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import linregress
from scipy.stats import t as student

from hil.commission.fit import Estimate, Evidence
from hil.commission.recording import Axis, Recording
from plant.network import Real

_MOST_DRIFT = 0.05
_ON_THE_LINE = 0.25
_LATE = 0.4
"""This share of each hold counts as settled."""


class Settled(NamedTuple):
    gain: Estimate
    reactance: Estimate


def settles(evidence: Evidence) -> bool:
    """Whether the power has stopped moving well before each next step."""
    own, drift, moved, before = evidence.own, 0.0, 0.0, evidence.own.power(evidence.axis)[0]
    ends = np.append(own.step_time[1:], own.time[-1])
    for began, end, size in zip(own.step_time, ends, own.step_size, strict=True):
        left = (end - own.time) / (end - began - own.lag)
        middle, late = (own.power(evidence.axis)[(left >= a) & (left < a + _LATE)] for a in (_LATE, 0))
        if len(middle) and len(late):
            drift += size * (late.mean() - middle.mean())
            moved += size * (late.mean() - before)
            before = late.mean()
    return abs(drift) < _MOST_DRIFT * abs(moved)


def longest_tau(evidence: Evidence, reactance: float) -> float:
    """A bound on τ, if the readings came to rest on the droop line: one slope against set-point and power."""
    if not settles(evidence):
        return math.inf
    share, own = settled_share(evidence, reactance), evidence.own
    if not abs(share.value - 1) + share.doubt < _ON_THE_LINE:
        return math.inf
    return max(float(np.median(np.diff(own.step_time)) - own.lag) / 2, 0.1)


def fit_settled(evidence: Evidence, reactance: float, find_reactance: bool = False) -> Settled:
    """A flipped var sign gives a negative gain."""
    table, doubt = _Table(evidence), 0.0
    drive = table.drive
    if not find_reactance:
        return Settled(table.solve(reactance, drive)[0], Estimate(reactance, doubt))
    for _ in range(5):
        gain, (change, doubt) = table.solve(reactance, drive, -table.source(reactance)[1])
        reactance += change
    return Settled(gain, Estimate(reactance, doubt))


def settled_share(evidence: Evidence, reactance: float) -> Estimate:
    """How much of a set-point's step acts as a droop set-point."""
    table = _Table(evidence)
    gain, excess = table.solve(reactance, table.drive, table.level)
    scale = evidence.converted or evidence.sign * (abs(gain.value) + 1e-12)
    return Estimate(1 + excess.value / scale, excess.doubt / abs(scale))


def followed(steps: Recording) -> tuple[Estimate, Estimate]:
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

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._sign = evidence, evidence.sign
        parts = [at_rest(each, evidence.axis) for each in (evidence.own, *evidence.stirred)]
        level, self._state, self.power, self._p = np.concatenate(parts).T
        which = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self.level = level * (which == 0)
        self._known = (evidence.converted or 0.0) * self.level
        self.drive = -self.power if evidence.converted else self.level - self.power
        self._offsets = [which == index for index in np.unique(which)]

    def source(self, reactance: float) -> tuple[Real, Real]:
        """The state that the law acts on, and its slope against the reactance."""
        if self._evidence.axis == "P":
            return self._state, np.zeros_like(self._state)
        drop = (self._sign * self.power + 1j * self._p) / self._state
        source = self._state + reactance * drop
        return np.abs(source), (drop * source.conj()).real / np.abs(source)

    def solve(self, reactance: float, *columns: Real) -> list[Estimate]:
        """The factor of each column, by least squares. Each recording has an offset of its own."""
        terms, source = np.column_stack([*columns, *self._offsets]), self.source(reactance)[0] - self._known
        inverse = np.linalg.inv(terms.T @ terms + 1e-14 * np.eye(terms.shape[1]))
        solved = inverse @ terms.T @ (source - source[0])
        spare = max(len(source) - len(solved), 1)
        left = float(np.square(terms @ solved - (source - source[0])).sum())
        variance = max(left / spare, self._evidence.resolution**2 / 12)
        doubt = student.ppf(0.975, spare) * np.sqrt(variance * np.abs(np.diag(inverse)))
        return [Estimate(float(solved[i]), float(doubt[i])) for i in range(len(columns))]


def at_rest(data: Recording, axis: Axis) -> Real:
    """For each step: its level, the state, the power and P."""
    ends, rows = np.append(data.step_time[1:], data.time[-1]), []
    for began, end, level in zip(data.step_time, ends, np.cumsum(data.step_size), strict=True):
        late = (data.time >= end - _LATE * (end - began - data.lag)) & (data.time <= end)
        if late.any():
            rows.append(
                [level, *(each[late].mean() for each in (data.state(axis), data.power(axis), data.p))]
            )
    return np.array(rows).reshape(-1, 4)
