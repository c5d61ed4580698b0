"""Each output's step responses, on the linearised grid whose errors of λp and τ are the worst for it.

The nominal grid would not do. Between like inverters a load step starts no swing at all, and between
mistuned ones it does, which a load that flickers can then make grow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import expm

from plant.network import Real
from synthesis.check.proof import FalseCertificate
from synthesis.check.screened.histories import load_histories
from synthesis.check.screened.outputs import Outputs
from synthesis.check.screened.trials import OMEGA, SIGNALS, Trials

_FADED = 5.5
"""After this many of its time constants, 0.4% of a mode is left."""
_RESOLUTION = 0.25
"""Ages are at most this many radians apart, in the fastest mode that has not faded."""
_LONGEST_MEMORY_S, _MOST_STEPS, _MOST_ENTRIES = 60.0, 100_000, 30_000_000
_USUAL_MOVE = 0.25
"""Errors are ranked for set-points that swing by this share of rating."""


def responses_of(regimes: Sequence[Trials], outputs: Outputs) -> list[Responses]:
    """Of each of these grids, all at the same ages."""
    patterns = _error_patterns(regimes[0])
    models = [[_reachable(*trials.linearise(errors)) for errors in patterns] for trials in regimes]
    modes = np.concatenate(
        [np.linalg.eigvals(slopes[:, : len(slopes)]) for each in models for slopes, _ in each]
    )
    decay = -modes.real.max()
    if not decay > _FADED / min(_LONGEST_MEMORY_S, _MOST_STEPS * regimes[0].step):
        raise FalseCertificate(
            "the grid's slowest swing fades too slowly to be simulated to its end"
            if decay > 0
            else "the grid is unstable at rest, with droop gains and time constants in their tolerances"
            + ", or while a limiter or a curve acts" * (len(regimes) > 1)
        )
    ages, memory = _ages(modes, _FADED / decay), float(_FADED / decay)
    return [Responses(regimes[0], outputs, patterns, each, ages, memory) for each in models]


class Responses:
    def __init__(
        self,
        trials: Trials,
        outputs: Outputs,
        patterns: Real,
        models: Sequence[tuple[Real, Real]],
        ages: Real,
        memory: float,
    ) -> None:
        """`models` has one for each of the `patterns` of errors."""
        count, self.ages, self.memory = len(trials.units), ages, memory
        """The memory is in seconds: older moves no longer matter."""
        shape = (trials.input_count, len(outputs.peak), len(self.ages))
        if math.prod(shape) > _MOST_ENTRIES:
            raise FalseCertificate(
                f"the bench is too large for screened: its step responses would have {math.prod(shape):,} "
                f"entries, and may have {_MOST_ENTRIES:,}. Give fewer loads a range, or use pooled"
            )
        self.steps = np.empty(shape)
        """By input, output and age. The last entry is the steady gain."""
        self.errors = np.empty((3 * count, len(outputs.peak)))
        """Those of each output's grid."""
        self.disturbances = np.empty((len(trials.disturbances), *shape[1:]))
        """Each output's worst history of each disturbance."""
        best, levels = np.full(shape[1], -np.inf), np.empty_like(self.disturbances)
        ratings = np.tile([unit.rating for unit in trials.units], 2)
        for errors, model in zip(patterns, models, strict=True):
            steps = outputs.weights @ _step_responses(*model, self.ages)
            for disturbance, responses, row in zip(
                trials.disturbances, steps[2 * count :], levels, strict=True
            ):
                low, high, dwell = disturbance
                load_histories(responses, self.ages, low, high, dwell, row)
            spans = np.maximum(steps[: 2 * count].max(axis=2), 0) - np.minimum(
                steps[: 2 * count].min(axis=2), 0
            )
            worth = output_of(steps[2 * count :], levels).sum(axis=0) + _USUAL_MOVE * ratings @ spans
            worse, best = worth > best + 1e-9, np.maximum(worth, best)
            self.steps[:, worse], self.disturbances[:, worse] = steps[:, worse], levels[:, worse]
            self.errors[:, worse] = errors[:, None]
        self.lasting = np.zeros(shape[:2])
        """The most that each input adds to an output's mean over its `longest` time, past the steady state.

        It is for each unit of the input's range. A level that this mean keeps is not passed for longer.
        """
        for longest in np.unique(outputs.longest[np.isfinite(outputs.longest)]):
            alike = outputs.longest == longest
            self.lasting[:, alike] = _excess_of_mean(self.steps[:, alike], self.ages, longest)


def output_of(steps: Real, levels: Real) -> Real:
    """What histories give at age 0. The age is the last axis of both."""
    moves = np.einsum("...k,...k->...", steps[..., :-1], levels[..., :-1] - levels[..., 1:])
    return np.asarray(moves + steps[..., -1] * levels[..., -1])


def _excess_of_mean(steps: Real, ages: Real, window: float) -> Real:
    """(∫|h| − |∫h|)/2, where h(t) = (s(t) − s(t − window))/window is the impulse response of the mean."""
    edges = np.union1d(ages, ages + window)
    middles = (edges[1:] + edges[:-1]) / 2
    now, before = (
        np.array([np.interp(t, ages, x, left=0) for x in np.eye(len(ages))])
        for t in (middles, middles - window)
    )
    areas = (each @ ((now - before) * np.diff(edges) / window) for each in steps)
    return np.array([(np.abs(area).sum(axis=1) - np.abs(area.sum(axis=1))) / 2 for area in areas])


def _reachable(slopes: Real, signals: Real) -> tuple[Real, Real]:
    """Without the states that no input moves, such as the lag of a curve that is off."""
    count = len(slopes)
    kept = np.arange(slopes.shape[1]) >= count
    for _ in range(count):
        kept[:count] |= slopes[:, kept].any(axis=1)
    return slopes[kept[:count]][:, kept], signals[:, kept]


def _error_patterns(trials: Trials) -> Real:
    """Inverters get more or less inertia, τ/λp: one against the rest, or in the groups of a swing mode.

    There is a row for each pattern. The last is the least damped grid.
    """
    count = len(trials.units)
    slopes, signals = trials.linearise(np.zeros(3 * count))
    rates, shapes = np.linalg.eig(slopes[:, : len(slopes)])
    swings = signals.reshape(len(SIGNALS), count, -1)[OMEGA, :, : len(slopes)] @ shapes[:, rates.imag > 0]
    with_largest = (swings * swings[abs(swings).argmax(axis=0), range(swings.shape[1])].conj()).real.T > 0
    groups = np.vstack([np.eye(count, dtype=bool), np.ones(count, bool), with_largest])
    heavy = 2.0 * np.unique(np.vstack([groups, ~groups]), axis=0) - 1
    return np.vstack([np.hstack([-heavy, np.ones_like(heavy), heavy]), np.ones(3 * count)])


def _ages(modes: np.ndarray, memory: float) -> Real:
    """Their gaps are a few lengths that double, so that few matrix exponentials are needed."""
    sizes, lives = np.abs(modes), _FADED / -modes.real
    shortest, ages = _RESOLUTION / sizes.max(), [0.0]
    while ages[-1] < memory:
        longest = _RESOLUTION / sizes[lives >= min(ages[-1], lives.max())].max()
        ages.append(ages[-1] + shortest * 2 ** (math.floor(2 * math.log2(longest / shortest) + 1e-9) / 2))
    return np.array(ages)


def _step_responses(slopes: Real, signals: Real, ages: Real) -> Real:
    """By input, signal and age."""
    (a, b), (c, d) = (np.hsplit(matrix, [len(slopes)]) for matrix in (slopes, signals))
    transition = cache(lambda gap: expm(a * gap))
    left = [np.linalg.solve(a, b)]
    for gap in np.diff(ages[:-1]).round(12):
        left.append(transition(gap) @ left[-1])
    return np.ascontiguousarray((d + c @ (np.array([*left, 0 * b]) - left[0])).T)
