"""Bounds quadratic forms of signals by writing each as a sum of squares of further signals.

A product of two ranges lets both peak together, with either sign. Signals that the same few modes drive do
not, and squares along the right axes know that. The two largest squares of each sign are bounded as one
point in a polygon, since they seldom peak together either. The choice of axes plays no part in the proof.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import Interval, around, between, exact, stack
from synthesis.check.small_gain.loop import PolygonDirections

_DIRECTIONS = ((1, 0), (1, 1), (0, 1), (-1, 1))
_FAN = PolygonDirections(_DIRECTIONS)


def spread(a: Real, b: Real, c: Real, d: Real) -> Real:
    """Roughly the ellipsoid that the outputs fill, under inputs of size 1."""
    from scipy.linalg import solve_continuous_lyapunov  # It adds 0.2 s to every agent's start.

    decay = max(-float(np.linalg.eigvals(a).real.max()), 1e-9)
    swings, steady = solve_continuous_lyapunov(a, -b @ b.T) / decay, d - c @ np.linalg.solve(a, b)
    return np.asarray(c @ swings @ c.T + d @ d.T + steady @ steady.T)


class Squares:
    def __init__(self, forms: list[Interval], used: NDArray[np.intp], shape: Real) -> None:
        """Form k is symmetric, and of four or more signals, `used[k]`. `shape` is the `spread` of all."""
        self._used, self._signs = used, np.zeros(used.shape)
        self._axes = np.zeros((*used.shape, len(shape)))
        """By form and square, from the most negative to the most positive."""
        self._left_over = np.zeros((*used.shape, used.shape[1]))
        for k, (form, own) in enumerate(zip(forms, used, strict=True)):
            scale = np.sqrt(np.abs(shape.diagonal()[own])) + 1e-6
            lengths, turn = np.linalg.eigh(shape[np.ix_(own, own)] / np.outer(scale, scale))
            root = scale[:, None] * turn * np.sqrt(np.abs(lengths) + 1e-3)
            weights, turn = np.linalg.eigh(root.T @ form.mid @ root)
            weights[:2], weights[-2:] = weights[:2].clip(max=-1e-30), weights[-2:].clip(1e-30)
            self._signs[k] = np.sign(weights)
            self._axes[k][:, own] = axes = np.linalg.inv(root @ turn) * np.sqrt(np.abs(weights))[:, None]
            self._left_over[k] = (form - exact(axes.T) * self._signs[k] @ axes).size

    def further(self, signals: Interval) -> Interval:
        """The negative and then the positive pairs along each direction in turn, and the other axes."""
        axes = self._axes
        first, second = (np.vstack([axes[:, i], axes[:, j]]) @ signals for i, j in ((0, -1), (1, -2)))
        others = axes[:, 2:-2].reshape(-1, axes.shape[2]) @ signals
        return stack([*(first * x + second * y for x, y in _DIRECTIONS), others])

    def __call__(self, signals: Interval, further: Interval) -> Interval:
        sizes, count = signals.size[self._used], len(self._used)
        paired, signs = 2 * count * len(_DIRECTIONS), self._signs[:, 2:-2]
        sides = _FAN.rows(further[:paired])
        apart = sides[_DIRECTIONS.index((1, 0))].square() + sides[_DIRECTIONS.index((0, 1))].square()
        pairs = np.minimum(_FAN.farthest(sides).square().hi, apart.hi)
        others = further[paired + np.arange(signs.size).reshape(signs.shape)].square() * signs
        # Twice the sum, in floating point, covers its own rounding.
        left_over = 2 * (sizes[:, None] @ self._left_over @ sizes[..., None])[:, 0, 0]
        return between(-pairs[:count], pairs[count:]) + others.total() + around(0.0, left_over)
