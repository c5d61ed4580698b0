"""Bounds quadratic forms of signals by writing each as a sum of squares of further signals.

A product of two ranges lets both peak together, with either sign. Signals that the same few modes drive do
not, and squares along the right axes know that. How the axes were chosen plays no part in the proof.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.box.interval import Interval, around, exact


def spread(a: Real, b: Real, c: Real, d: Real) -> Real:
    """Roughly the ellipsoid that the outputs fill, under inputs of size 1."""
    from scipy.linalg import solve_continuous_lyapunov  # It adds 0.2 s to every agent's start.

    decay = max(-float(np.linalg.eigvals(a).real.max()), 1e-9)
    swings, steady = solve_continuous_lyapunov(a, -b @ b.T) / decay, d - c @ np.linalg.solve(a, b)
    return np.asarray(c @ swings @ c.T + d @ d.T + steady @ steady.T)


class Squares:
    def __init__(self, forms: list[Interval], used: NDArray[np.intp], shape: Real) -> None:
        """Form k is symmetric, and is of the signals `used[k]`. `shape` is the `spread` of all signals."""
        self._used, self._weights = used, np.zeros(used.shape)
        self.axes = np.zeros((*used.shape, len(shape)))
        """By form and square: the further signals, in terms of the given ones."""
        self._left_over = np.zeros((*used.shape, used.shape[1]))
        for k, (form, own) in enumerate(zip(forms, used, strict=True)):
            scale = np.sqrt(np.abs(shape.diagonal()[own])) + 1e-6
            lengths, turn = np.linalg.eigh(shape[np.ix_(own, own)] / np.outer(scale, scale))
            root = scale[:, None] * turn * np.sqrt(np.abs(lengths) + 1e-3)
            self._weights[k], turn = np.linalg.eigh(root.T @ form.mid @ root)
            self.axes[k][:, own] = axes = np.linalg.inv(root @ turn)
            self._left_over[k] = (form - exact(axes.T) * self._weights[k] @ axes).size

    def __call__(self, signals: Interval, along_axes: Interval) -> Interval:
        sizes = signals.size[self._used]
        squares = along_axes[np.arange(self._used.size).reshape(self._used.shape)].square() * self._weights
        # Twice the sum, in floating point, covers its own rounding.
        left_over = 2 * np.einsum("ki,kij,kj->k", sizes, self._left_over, sizes)
        return squares.total() + around(0.0, left_over)
