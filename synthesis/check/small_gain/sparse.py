"""Matrices of intervals that are too large to hold whole: mostly 0, or worked out a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import EPSILON, Interval, Operand, around, exact, stack

Index = NDArray[np.intp]
_BLOCK = 40_000
"""Entries. A few arrays of this size stay in the processor's cache."""
_MOST_HELD = 500_000


def blocks(shape: tuple[int, ...], least: int = 32) -> Iterator[slice]:
    """Cuts the rows of a matrix into runs of about `least` or more."""
    height, width = shape
    rows = max(_BLOCK // max(width, 1), least)
    return (slice(start, min(start + rows, height)) for start in range(0, max(height, 1), rows))


@dataclass(frozen=True)
class Terms:
    """A matrix as a list of entries. Those in one place add up, and any other place holds exactly 0."""

    rows: Index
    columns: Index
    values: Interval
    shape: tuple[int, int]
    __array_ufunc__ = None

    def __getitem__(self, wanted: Index | slice) -> Terms:
        """Those rows, which may repeat."""
        chosen, order = np.arange(self.shape[0])[wanted], self.rows.argsort(kind="stable")
        start, end = (self.rows[order].searchsorted(chosen, side) for side in ("left", "right"))
        rows = np.repeat(np.arange(len(chosen)), end - start)
        taken = order[np.arange(len(rows)) + (end - np.cumsum(end - start))[rows]]
        return Terms(rows, self.columns[taken], self.values[taken], (len(chosen), self.shape[1]))

    def __neg__(self) -> Terms:
        return replace(self, values=-self.values)

    def __add__(self, other: Terms | Real) -> Terms:
        return _joined([self, terms(other)], [0, 0], self.shape[0])

    def __sub__(self, other: Terms | Real) -> Terms:
        return self + -terms(other)

    def __rsub__(self, other: Real) -> Terms:
        return -self + other

    def __mul__(self, factors: Operand) -> Terms:
        """By one number, or by one for each row."""
        return replace(self, values=self.values * self._by_entry(factors))

    def __truediv__(self, factors: Operand) -> Terms:
        return replace(self, values=self.values / self._by_entry(factors))

    def sent(self, places: Index, height: int) -> Terms:
        """Adds each row into the row at its place, of a matrix of that height."""
        return replace(self, rows=places[self.rows], shape=(height, self.shape[1]))

    def merged(self) -> Terms:
        """One entry to a place, row by row."""
        places, into, count = np.unique(
            self.rows * self.shape[1] + self.columns, return_inverse=True, return_counts=True
        )
        lo, hi, size = (
            np.bincount(into, x, len(places)) for x in (self.values.lo, self.values.hi, self.values.size)
        )
        sums = Interval(lo.astype(float), hi.astype(float)) + around(0.0, size * count * EPSILON)
        return Terms(places // self.shape[1], places % self.shape[1], sums, self.shape)

    def dense(self) -> Interval:
        entries, (lo, hi) = self.merged(), np.zeros((2, *self.shape))
        lo[entries.rows, entries.columns] = entries.values.lo
        hi[entries.rows, entries.columns] = entries.values.hi
        return Interval(lo, hi)

    def substituted(self, solved: Interval, wanted: slice) -> Interval:
        """The `wanted` columns of self·[1; solved]: the last unknowns are given by the others."""
        entries, free = self.merged(), solved.lo.shape[1]
        given, kept = entries.columns >= free, np.arange(free)[wanted]
        own, through = (
            Terms(entries.rows[x], entries.columns[x] - shift, entries.values[x], self.shape)
            for x, shift in ((~given, 0), (given, free))
        )

        def part(rows: slice, columns: Any) -> Interval:
            chosen = kept[columns]
            at, to, values = through._within(rows)
            used, into = np.unique(to, return_inverse=True)
            left = Interval(*np.zeros((2, rows.stop - rows.start, len(used))))
            left.lo[at, into], left.hi[at, into] = values.lo, values.hi
            found = left @ solved[:, wanted][used][:, columns]
            at, to, values = own._within(rows)
            entry, place = np.nonzero(to[:, None] == chosen)
            total = found[at[entry], place] + values[entry]
            found.lo[at[entry], place], found.hi[at[entry], place] = total.lo, total.hi
            return found

        return by_blocks((self.shape[0], len(kept)), part)

    def _within(self, rows: slice) -> tuple[Index, Index, Interval]:
        """Of entries that are in the order of their rows."""
        run = slice(*self.rows.searchsorted([rows.start, rows.stop]))
        return self.rows[run] - rows.start, self.columns[run], self.values[run]

    def _by_entry(self, factors: Operand) -> Interval:
        each = exact(factors)
        return Interval(each.lo.ravel(), each.hi.ravel())[self.rows] if each.lo.ndim else each


def terms(matrix: Terms | Interval | Real) -> Terms:
    if isinstance(matrix, Terms):
        return matrix
    dense = exact(matrix)
    height, width = dense.lo.shape
    rows, columns = np.divmod(np.flatnonzero((dense.lo != 0) | (dense.hi != 0)), width)
    return Terms(rows, columns, dense[rows, columns], (height, width))


def stack_rows(parts: Iterable[Terms | Interval | Real]) -> Terms:
    """One below the other."""
    listed = [terms(part) for part in parts]
    *starts, height = accumulate((part.shape[0] for part in listed), initial=0)
    return _joined(listed, starts, height)


def _joined(parts: list[Terms], starts: list[int], height: int) -> Terms:
    return Terms(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.columns for part in parts]),
        stack(part.values for part in parts),
        (height, parts[0].shape[1]),
    )


Part = Callable[[slice, Any], Interval]
"""Gives a run of rows, in the columns of a slice or of an array."""


def by_blocks(shape: tuple[int, int], part: Part) -> Interval:
    """The matrix of those parts. A large one is worked out only where it is indexed, and then not kept."""
    matrix = _Deferred(shape, part)
    return matrix if shape[0] * shape[1] > _MOST_HELD else matrix.whole


class _Deferred(Interval):
    def __init__(self, shape: tuple[int, int], part: Part) -> None:
        vars(self).update(_shape=shape, _part=part)

    _shape: tuple[int, int]
    _part: Part

    @cached_property
    def whole(self) -> Interval:
        return self[:, :]

    @property
    def lo(self) -> Real:
        return self.whole.lo

    @property
    def hi(self) -> Real:
        return self.whole.hi

    def __getitem__(self, index: Any) -> Interval:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        width = np.arange(self._shape[1])[columns]
        if not isinstance(rows, slice) or rows.step is not None or width.ndim != 1:
            return self.whole[index]
        start, stop, _ = rows.indices(self._shape[0])
        runs = blocks((max(stop - start, 0), len(width)))
        parts = [self._part(slice(start + x.start, start + x.stop), columns) for x in runs]
        return parts[0] if len(parts) == 1 else stack(parts)
