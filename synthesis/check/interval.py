"""Interval arithmetic on arrays of IEEE doubles. Each result contains the exact one.

Only +, −, ×, /, √ and matrix products are used, so nothing rests on the accuracy of a maths library.
A sum of n products, in any order, errs by at most n·2⁻⁵² of the sum of their magnitudes.
NaN spreads, and fails every comparison that a proof needs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from flint import arb
from numpy.lib.mixins import NDArrayOperatorsMixin

from plant.network import Real

EPSILON = 2.0**-52
TINY = 1e-100
"""Covers underflow, and is large enough that its square is not a slow subnormal number."""

Operand: TypeAlias = "Interval | Real | float"


@dataclass(frozen=True, slots=True)
class Interval:
    lo: Real
    hi: Real
    __array_ufunc__ = None  # numpy then leaves `array * interval` to this class

    @property
    def mid(self) -> Real:
        return (self.lo + self.hi) / 2

    @property
    def radius(self) -> Real:
        """About `mid`."""
        return self._about(self.mid)

    @property
    def size(self) -> Real:
        """The largest magnitude."""
        return np.maximum(-self.lo, self.hi)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Operand) -> Interval:
        other = exact(other)
        return _outward(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: Operand) -> Interval:
        other = exact(other)
        return _outward(self.lo - other.hi, self.hi - other.lo)

    def __rsub__(self, other: Operand) -> Interval:
        return -self + other

    def __mul__(self, other: Operand) -> Interval:
        other = exact(other)
        if self.lo is self.hi or other.lo is other.hi:
            one, two = self.lo * other.lo, self.hi * other.hi
            return _outward(np.minimum(one, two), np.maximum(one, two))
        return _span(self.lo * other.lo, self.lo * other.hi, self.hi * other.lo, self.hi * other.hi)

    def __truediv__(self, other: Operand) -> Interval:
        other = exact(other)
        if not (other.lo > 0).all():
            raise ArithmeticError("a divisor is not positive")
        return self * _outward(1 / other.hi, 1 / other.lo)

    def __matmul__(self, other: Operand) -> Interval:
        """`rounding` is over twice what the sums need, which also covers that of the last two steps."""
        other = exact(other)
        left, right = (x.lo if x.lo is x.hi else x.mid for x in (self, other))
        rounding, size = (left.shape[-1] + 4) * EPSILON, np.abs(right)
        spread = rounding * size
        if other.lo is not other.hi:
            off = other._about(right)
            spread += off
            size += off
        radius = np.abs(left) @ spread
        if self.lo is not self.hi:
            radius += self._about(left) @ size
        radius *= 1 + rounding
        radius += TINY
        mid = left @ right
        return Interval(mid - radius, mid + radius)

    def __rmatmul__(self, other: Real) -> Interval:
        return exact(other) @ self

    __radd__ = __add__
    __rmul__ = __mul__

    def total(self) -> Interval:
        """The sum along each row."""
        ones = np.ones(self.lo.shape[1])
        return Interval((exact(self.lo) @ ones).lo, (exact(self.hi) @ ones).hi)

    def meet(self, other: Interval) -> Interval:
        """What is in both."""
        return Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))

    def square(self) -> Interval:
        least = np.maximum(np.maximum(self.lo, -self.hi), 0)
        return _outward(least * least, self.size * self.size)

    def sqrt(self) -> Interval:
        if not (self.lo > 0).all():
            raise ArithmeticError("a root's argument is not positive")
        return _outward(np.sqrt(self.lo), np.sqrt(self.hi))

    def solve(self, right: Interval) -> Interval:
        """M⁻¹·right, as a guess and its correction, which stays narrow even if M is stiff."""
        guess = np.asarray(np.linalg.solve(self.mid, right.mid), float)
        return self._inverse() @ (right - self @ guess) + guess

    def _about(self, centre: Real) -> Real:
        return np.maximum(self.hi - centre, centre - self.lo) * (1 + 2 * EPSILON)

    def _inverse(self) -> Interval:
        """M⁻¹ = R + E·M⁻¹ with E = 1 − R·M, so no column of M⁻¹ is larger than R's over 1 − ‖E‖."""
        guess = np.asarray(np.linalg.inv(self.mid), float)
        rows = exact((np.eye(len(guess)) - guess @ self).size) @ np.ones((len(guess), 1))
        error = rows * np.abs(guess).max(axis=0) / (1 - exact(rows.hi.max()))
        return around(guess, error.hi)


def above(left: Real, right: Real) -> Real:
    """The product of two matrices with no negative entry, rounded up, with room for a few more sums."""
    product: Real = left @ right
    product *= 1 + (len(right) + 8) * EPSILON
    product += TINY
    return product


def exact(value: Operand) -> Interval:
    if isinstance(value, Interval):
        return value
    array = _array(value)
    return Interval(array, array)


def around(mid: Real | float, radius: Real | float) -> Interval:
    return _outward(_array(mid - radius), _array(mid + radius))


def between(lo: Any, hi: Any) -> Interval:
    return Interval(_array(lo), _array(hi))


def stack(parts: Iterable[Operand]) -> Interval:
    """Joins along the first axis."""
    intervals = [exact(part) for part in parts]
    return Interval(np.concatenate([x.lo for x in intervals]), np.concatenate([x.hi for x in intervals]))


def enclose(balls: Iterable[arb]) -> Interval:
    ends = np.array([(float(ball.lower()), float(ball.upper())) for ball in balls])
    return _outward(ends[:, 0], ends[:, 1])


def _array(value: Any) -> Real:
    """The stand-ins of `synthesis.tracing` pass as they are."""
    return cast(Real, value) if isinstance(value, NDArrayOperatorsMixin) else np.asarray(value, float)


def _span(a: Real, b: Real, c: Real, d: Real) -> Interval:
    return _outward(
        np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(np.maximum(a, b), np.maximum(c, d))
    )


def _outward(lo: Real, hi: Real) -> Interval:
    low, high = np.abs(lo), np.abs(hi)
    low *= -2 * EPSILON
    low -= TINY
    low += lo
    high *= 2 * EPSILON
    high += TINY
    high += hi
    return Interval(low, high)
