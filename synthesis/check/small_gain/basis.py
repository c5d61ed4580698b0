"""Sums |C·X·B| over hundreds of control points X, with only a few products of matrices.

All entries of exp(At) are made of the same modes, so the points of a stretch of arcs are nearly combinations
of a few matrices: X(t) = Σ Φ(t, k)·M(k) + R(t). How Φ and M were chosen plays no part in the proof, since R
is measured. With the points' weights w,

    Σ w·|C·X·B| ≤ Σ w·|Σ Φ(t, k)·G(k)| + |C|·Σ w·|R|·|B|        G(k) = C·M(k)·B

C, B, Φ and M are single-precision numbers, and the first term is computed in single precision. Its three
nested sums have n terms between them, so in any order they err by at most n·u/(1 − n·u), with u = 2⁻²⁴, of
the same sums of magnitudes. Over all points that is n·u/(1 − n·u) of |C|·Σ w·|Φ|·|M|·|B|, which is counted
with R. An underflow loses less than 2⁻¹²⁶, and an overflow gives infinity or NaN, which proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import EPSILON, Interval, above, exact

Single = NDArray[np.float32]
_UNIT, _UNDERFLOW = 2.0**-24, 2.0**-126
_LEAST = 2.0**-50
"""Smaller numbers are dropped, as their products would be slow subnormal ones."""
_FIT, _SAMPLES = 1e-5, 1500
"""The basis follows so many entries to this share of their size."""
_MOST_ARCS, _HELD = 64, 200_000_000
"""The most arcs in a stretch, and the most numbers in its points."""
_ROWS, _COLUMNS = 32, 1024
"""Are taken at once, so that they stay in the processor's cache."""


class Stretch(NamedTuple):
    """Its points are five for each arc, and the end of the last."""

    lengths: Real
    """Of the arcs."""
    shapes: Single
    """Φ."""
    matrices: Single
    """M, by row, k and column."""
    misfit: Interval
    """Above Σ w·|R|."""
    bulk: Interval
    """Above Σ w·|Φ|·|M|."""


def single(values: Real) -> Single:
    return np.where(np.abs(values) < _LEAST, 0, values).astype(np.float32)


def fitted(arcs: Iterable[tuple[float, Real]], size: int) -> Iterator[Stretch]:
    """From the length and control points of each arc, which are `size` by `size`."""
    most = min(max(_HELD // (5 * size * size), 8), _MOST_ARCS)
    lengths, points = list[float](), np.empty((5 * most + 1, size * size))
    for length, six in arcs:
        points[5 * len(lengths) :][:6] = six.reshape(6, -1)
        lengths.append(length)
        if len(lengths) == most:
            yield _stretch(np.array(lengths), points, size)
            lengths = []
    if lengths:
        yield _stretch(np.array(lengths), points[: 5 * len(lengths) + 1], size)


def _stretch(lengths: Real, points: Real, size: int) -> Stretch:
    weights = _weights(lengths)
    # A step with no common factor visits all parts of the matrix.
    chosen = np.append(np.arange(_SAMPLES) * 1_000_003 % (size * size), np.arange(size) * (size + 1))
    sample = points[:, chosen] * weights[:, None]
    sample /= np.abs(sample).sum(axis=0) + _LEAST
    strengths, axes = np.linalg.eigh(sample @ sample.T)
    axes = axes[:, np.cumsum(strengths) >= _FIT**2 * strengths.sum()]
    shapes, onto = single(axes / weights[:, None]), axes.T * weights
    matrices, (misfit, bulk) = np.empty((len(onto), size * size), np.float32), np.empty((2, size * size))
    wide = shapes.astype(float)
    by_shape = above(weights, np.abs(wide))
    for start in range(0, size * size, _COLUMNS // 4):
        run = slice(start, start + _COLUMNS // 4)
        matrices[:, run] = single(onto @ points[:, run])
        kept = matrices[:, run].astype(float)
        rest = wide @ kept
        rest -= points[:, run]
        misfit[run], bulk[run] = above(weights, np.abs(rest, out=rest)), above(by_shape, np.abs(kept))
    misfit += bulk * ((len(onto) + 2) * EPSILON)
    return Stretch(
        lengths,
        shapes,
        np.ascontiguousarray(matrices.reshape(-1, size, size).swapaxes(0, 1)),
        *(exact(x.reshape(size, size)) for x in (misfit, bulk)),
    )


class Rises(NamedTuple):
    """How step responses move over a stretch."""

    lengths: Real
    shapes: Single
    products: Single
    """G, by k, signal and stepped input."""

    def of(self, rows: slice) -> Rises:
        return self._replace(products=self.products[:, rows])

    def arc(self, index: int) -> tuple[Real, Real, Real, Real]:
        """From an arc's start: the least, most and last control point of the steps, and their variation."""
        weighted = self.shapes[5 * index :][:6] * np.float64(self.lengths[index] / 6)
        rises = weighted.astype(np.float32) @ self.products.reshape(len(self.products), -1)
        gross = np.abs(rises).sum(axis=0)
        for k in range(5):
            rises[k + 1] += rises[k]
        found = np.array([rises.min(axis=0, initial=0), rises.max(axis=0, initial=0), rises[5], gross], float)
        low, high, net, gross = found.reshape(4, *self.products.shape[1:])
        return low, high, net, gross


class Products:
    """The system whose control points are Σ Φ(t, k)·G(k), with G as it was computed."""

    def __init__(
        self, stretch: Stretch, b: Real, c: Real, driven: NDArray[np.bool_], stepped: NDArray[np.intp]
    ) -> None:
        """`b` has only the `driven` rows. It and `c` must be what `single` gives."""
        self.stretch, self._stepped = stretch, stepped
        self._b, self._c, self._matrices = single(b), single(c), stretch.matrices[:, :, driven]
        points, rank = stretch.shapes.shape
        self._kept = np.empty((rank, len(c), len(stepped)), np.float32)
        self.rises = Rises(stretch.lengths, stretch.shapes, self._kept)
        """It is there after `add_gains`."""
        count = len(driven) + len(b) + rank
        self.error = stretch.misfit + stretch.bulk * _share(count)
        """The system is within |C|·`error`·|B| + `floor` of C·X·B, in the integral."""
        weights = _weights(stretch.lengths)
        self._by_shape = weights @ np.abs(stretch.shapes)
        growth = (1 + np.abs(b).sum(axis=0).max()) * (1 + weights.sum() + self._by_shape.sum())
        self.floor = float(64 * (count + points) * _UNDERFLOW * growth)

    def add_gains(self, gains: Real, young: Real, age: float) -> None:
        """Adds at least Σ w·|Φ·G| to `gains`, and at most that of the arcs before `age` to `young`."""
        lengths, shapes = self.stretch.lengths, self.stretch.shapes
        size, rank, width = self._matrices.shape
        early = np.where(np.cumsum(lengths) < age * (1 - 1e-9), lengths, 0)
        weights = np.array([_weights(lengths), _weights(early)], np.float32)
        share, inputs = _share(len(shapes) + 2), gains.shape[1]
        run = math.ceil(inputs / math.ceil(inputs / _COLUMNS))
        matrices, room = self._matrices.reshape(size, rank * width), np.empty(len(shapes) * run, np.float32)
        for start in range(0, len(gains), _ROWS):
            rows = slice(start, start + _ROWS)
            height = len(self._c[rows])
            g = (self._c[rows] @ matrices).reshape(height * rank, width) @ self._b
            g = g.reshape(height, rank, inputs)
            self._kept[:, rows] = g[:, :, self._stepped].swapaxes(0, 1)
            sums = np.empty((len(g), 2, inputs), np.float32)
            for first in range(0, inputs, run):
                columns = slice(first, min(first + run, inputs))
                values = room[: len(shapes) * (columns.stop - first)].reshape(len(shapes), -1)
                for row, total in zip(g[:, :, columns], sums[:, :, columns], strict=True):
                    np.abs(np.matmul(shapes, row, out=values), out=values)
                    np.matmul(weights, values, out=total)
            gains[rows] += sums[:, 0] * np.float64(1 + share)
            young[rows] += sums[:, 1] * np.float64(1 - share)

    def moved(self) -> tuple[Real, Real]:
        """How far the step responses move in all, and the most that rounding adds to any sum of that and
        of what `Rises.arc` gives."""
        shapes = self.stretch.shapes
        net = np.tensordot((_weights(self.stretch.lengths) @ shapes).astype(np.float32), self._kept, 1)
        bulk = sum(weight * np.abs(g) for weight, g in zip(self._by_shape, self._kept, strict=True))
        return net.astype(float), np.asarray(bulk * (2 * _share(len(self._kept) + 10)) + self.floor)


def _weights(lengths: Real) -> Real:
    weights = np.append(np.repeat(lengths / 6, 5), 0.0)
    weights[5::5] += lengths / 6
    return weights


def _share(terms: int) -> float:
    """Above n·u/(1 − n·u)."""
    if terms * _UNIT > 0.005:
        raise ArithmeticError("a sum is too long for single precision")
    return 1.01 * terms * _UNIT
