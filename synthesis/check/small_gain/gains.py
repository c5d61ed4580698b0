"""Upper bounds on the peak gains ∫|C·exp(At)·B| dt, for every A, B and C within given intervals.

With the chain X(t) of `arcs`,

    ∫|C·exp(At)·B| ≤ ∫|C·X·B| + |C|·∫|exp(At) − X|·|B|

and the first term is at most a weighted sum of |C·X·B| at the control points. A large system has that sum
bounded by `basis`, which is far quicker.

∫C·X·B up to t stands for the step response. It is a chain of sextic arcs, so it lies within their control
points, and what it leaves out is a system whose peak gain is the last term above.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import EPSILON, Interval, above, exact
from synthesis.check.small_gain.arcs import MOST_ARCS, SUMS, ArcChain
from synthesis.check.small_gain.basis import Products, Rises, single
from synthesis.check.small_gain.sparse import blocks

__all__ = ["MOST_ARCS", "SUMS", "Gains", "Span", "StepResponses", "peak_gains", "responses"]

_NEGLIGIBLE = 1e-30
_SPAN_GROWTH = 1.1
_FEW_STATES, _FEW_GAINS = 48, 100_000
"""A system is large if it has more than both. One of 16 inverters never is."""


@dataclass
class Span:
    """Step responses over a stretch of time."""

    start: float
    first: Real
    travelled: Real
    """Their total variation before it."""
    low: Real
    high: Real
    length: float = 0.0

    def of(self, rows: slice) -> Span:
        first, travelled, low, high = (x[rows] for x in (self.first, self.travelled, self.low, self.high))
        return Span(self.start, first, travelled, low, high, self.length)


@dataclass(frozen=True)
class StepResponses:
    """The step responses of a system near the true one. They are constant after the last span."""

    spans: Sequence[Span]
    final: Real
    blur: Real
    """The largest rounding error in those."""
    slack: Real
    """The peak gain of the difference from the true system."""

    def of(self, rows: slice) -> StepResponses:
        """Those of some signals."""
        spans = self.spans.of(rows) if isinstance(self.spans, _Replayed) else [x.of(rows) for x in self.spans]
        return StepResponses(spans, self.final[rows], self.blur[rows], self.slack[rows])


class Gains(NamedTuple):
    peak: Real
    faded: Real
    """The peak gains from inputs that are older than a given age."""
    steps: StepResponses


class _Near(NamedTuple):
    """Of a system whose impulse response is within |C|·`error`·|B| + `floor` of C·X·B, in the integral."""

    gains: Real
    young: Real
    """The part of those that comes before the age."""
    spans: Sequence[Span]
    final: Real
    blur: Real | float
    error: Interval
    floor: float


def peak_gains(a: Interval | ArcChain, b: Interval, c: Interval) -> Real:
    return responses(a, b, c, np.arange(0)).peak


def responses(
    a: Interval | ArcChain, b: Interval, c: Interval, stepped: NDArray[np.intp], age: float = 0.0
) -> Gains:
    """The gains from all inputs, and the step responses from those in `stepped`."""
    chain = a if isinstance(a, ArcChain) else ArcChain(a)
    large = len(b.lo) > _FEW_STATES and len(c.lo) * b.lo.shape[1] > _FEW_GAINS
    # No input drives an angle directly, so a third of B is only rounding, and is left to the slack.
    driven = b.size.max(axis=1) > _NEGLIGIBLE
    b_mid, c_mid = (single(x.mid).astype(float) if large else x.mid for x in (b, c))
    b_mid[~driven] = 0
    near = (_by_basis if large else _by_points)(chain, b_mid[driven], c_mid, driven, stepped, age)
    b_off, c_off = (b - b_mid).size, (c - c_mid).size
    b_size, c_size = np.maximum(b.size, np.abs(b_mid)), np.maximum(c.size, np.abs(c_mid))
    left = np.hstack([c_size, c_off])
    right = np.vstack(
        [
            above((chain.error + near.error).hi, b_size) + above(chain.area.hi, b_off),
            above(chain.area.hi, b_size),
        ]
    )
    bound, faded, slack = near.gains, near.young, np.empty_like(near.final)
    for rows in blocks(bound.shape, least=128):
        rest, peak, old = above(left[rows], right), bound[rows], faded[rows]
        rest += near.floor
        slack[rows] = rest[:, stepped]
        peak *= SUMS
        peak += rest
        old *= SUMS - 2
        old += peak
    blur = bound[:, stepped] * (2 * (SUMS - 1)) + near.blur
    return Gains(bound, faded, StepResponses(near.spans, near.final, blur, slack))


def _by_points(
    chain: ArcChain, b: Real, c: Real, driven: NDArray[np.bool_], stepped: NDArray[np.intp], age: float
) -> _Near:
    gains = np.zeros((len(c), b.shape[1]))
    response, young = np.empty_like(gains), None
    left_over = time = 0.0
    b_stepped, spans = b[:, stepped], list[Span]()
    step, travelled = np.zeros((2, len(c), len(stepped)))
    for length, points in chain:
        if not spans or time >= spans[-1].start * _SPAN_GROWTH:
            spans.append(span := Span(time, step.copy(), travelled.copy(), step.copy(), step.copy()))
        for rise in c @ ((length / 6 * points[:, :, driven]) @ b_stepped):
            step += rise
            travelled += np.abs(rise)
            np.minimum(span.low, step, out=span.low)
            np.maximum(span.high, step, out=span.high)
        if time <= age < time + length:
            young = gains.copy()
        span.length += length
        time += length
        # An arc's last point is the next one's first, so it is weighed there.
        for point, weight in zip(points[:5], (left_over + length / 6, *[length / 6] * 4), strict=True):
            np.matmul(c @ (weight * point[:, driven]), b, out=response)
            gains += np.abs(response, out=response)
        left_over = length / 6
    error = chain.area * ((2 * len(driven) + 16) * EPSILON) + chain.last
    return _Near(gains, gains.copy() if young is None else young, spans, step, 0.0, error, 0.0)


def _by_basis(
    chain: ArcChain, b: Real, c: Real, driven: NDArray[np.bool_], stepped: NDArray[np.intp], age: float
) -> _Near:
    gains, young = np.zeros((2, len(c), b.shape[1]))
    time, products = 0.0, list[Products]()
    for stretch in chain.stretches:
        products.append(Products(stretch, b, c, driven, stepped))
        products[-1].add_gains(gains, young, age - time)
        time += float(stretch.lengths.sum())
    final, blur = (np.sum(x, axis=0) for x in zip(*(each.moved() for each in products), strict=True))
    spans = _Replayed([each.rises for each in products], final, gains[:, stepped])
    error = sum((each.error for each in products), exact(0.0))
    return _Near(gains, young, spans, final, blur, error, sum(each.floor for each in products))


class _Replayed(Sequence[Span]):
    """Works each span out when it is reached, from either end. All of them together would take gigabytes."""

    def __init__(self, rises: list[Rises], final: Real, travelled: Real) -> None:
        self._rises, self._final, self._travelled, time = rises, final, travelled, 0.0
        self._spans = list[tuple[float, list[tuple[Rises, int]]]]()
        for each in rises:
            for arc, length in enumerate(each.lengths):
                if not self._spans or time >= self._spans[-1][0] * _SPAN_GROWTH:
                    self._spans.append((time, []))
                self._spans[-1][1].append((each, arc))
                time += float(length)

    def of(self, rows: slice) -> _Replayed:
        return _Replayed([each.of(rows) for each in self._rises], self._final[rows], self._travelled[rows])

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        return next(islice(self, range(len(self))[index], None))

    def __iter__(self) -> Iterator[Span]:
        first = travelled = np.zeros_like(self._final)
        for start, arcs in self._spans:
            length, low, high, net, gross = self._alone(arcs)
            yield Span(start, first, travelled, first + low, first + high, length)
            first, travelled = first + net, travelled + gross

    def __reversed__(self) -> Iterator[Span]:
        first, travelled = self._final, self._travelled
        for start, arcs in reversed(self._spans):
            length, low, high, net, gross = self._alone(arcs)
            first, travelled = first - net, travelled - gross
            yield Span(start, first, travelled, first + low, first + high, length)

    def _alone(self, arcs: list[tuple[Rises, int]]) -> tuple[float, Real, Real, Real, Real]:
        """A span's length; and from its start, the least, most and last of its steps, and their variation."""
        low, high, net, gross = arcs[0][0].arc(arcs[0][1])
        for each, arc in arcs[1:]:
            least, most, last, varied = each.arc(arc)
            low, high = np.minimum(low, net + least), np.maximum(high, net + most)
            net, gross = net + last, gross + varied
        return sum(float(each.lengths[arc]) for each, arc in arcs), low, high, net, gross
