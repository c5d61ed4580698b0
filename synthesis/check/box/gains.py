"""Upper bounds on the peak gains ∫|C·exp(At)·B| dt, for every A, B and C within given intervals.

X(t) is a continuous chain of quintic Bézier arcs that starts at the identity, follows exp(At) closely
and is cut off once it is tiny. How the arcs were chosen plays no part in the proof. With P the integral of
|X' − A·X| plus the size of the cut, and N = ∫|exp(At)| dt, variation of constants gives

    N ≤ ∫|X| + N·P        ∫|C·exp(At)·B| ≤ ∫|C·X·B| + |C|·N·P·|B|

so that ‖P‖ < 1 also proves that A is stable. The integral of an arc's magnitude is at most its length times
the mean magnitude of its control points. No eigenvector is used, so repeated eigenvalues do no harm.

∫C·X·B up to t stands for the step response. It is a chain of sextic arcs, so it lies within their control
points, and what it leaves out is a system whose peak gain is the last term above.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from plant.network import Real
from synthesis.check.box.interval import EPSILON, Interval, exact
from synthesis.check.proof import FalseCertificate

MOST_ARCS = 20_000
_ARC_DEFECT = 3e-5
_CUT = 1e-4
_NEGLIGIBLE = 1e-30
_CURE = "A lower droop_p or tau_s, or more coupling reactance, usually adds damping"
SUMS = 1 + 8 * MOST_ARCS * EPSILON
"""Covers the rounding of a running sum of positive terms, six to an arc."""
_SPAN_GROWTH = 1.1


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


@dataclass(frozen=True)
class Steps:
    """The step responses of a system near the true one. They are constant after the last span."""

    spans: list[Span]
    final: Real
    blur: Real
    """The largest rounding error in those."""
    slack: Real
    """The peak gain of the difference from the true system."""


class Gains(NamedTuple):
    peak: Real
    faded: Real
    """The peak gains from inputs that are older than a given age."""
    steps: Steps


def peak_gains(a: Interval, b: Interval, c: Interval) -> Real:
    return responses(a, b, c, np.arange(0)).peak


def responses(a: Interval, b: Interval, c: Interval, stepped: NDArray[np.intp], age: float = 0.0) -> Gains:
    """The gains from all inputs, and the step responses from those in `stepped`."""
    # No input drives an angle directly, so a third of B is only rounding, and is left to the slack.
    driven = b.size.max(axis=1) > _NEGLIGIBLE
    b_mid, c_mid = b.mid[driven], c.mid
    b_radius = np.where(driven[:, None], b.radius, b.size)
    gains = np.zeros((len(c_mid), b_mid.shape[1]))
    response, young = np.empty_like(gains), gains
    area, defect, points_sum = np.zeros((3, *a.lo.shape))
    left_over = time = 0.0
    b_stepped, spans = b_mid[:, stepped], list[Span]()
    step, travelled = np.zeros((2, len(c_mid), len(stepped)))
    for length, points, arc_defect in _arcs(a.mid):
        if not spans or time >= spans[-1].start * _SPAN_GROWTH:
            spans.append(span := Span(time, step.copy(), travelled.copy(), step.copy(), step.copy()))
        for rise in c_mid @ ((length / 6 * points[:, :, driven]) @ b_stepped):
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
            np.matmul(c_mid @ (weight * point[:, driven]), b_mid, out=response)
            gains += np.abs(response, out=response)
            area += weight * np.abs(point)
        left_over, cut = length / 6, np.abs(points[5])
        defect += arc_defect
        points_sum += np.abs(points).sum(axis=0)

    rounding = (2 * len(area) + 16) * EPSILON
    last = exact(cut) * left_over * SUMS
    whole = exact(area) * SUMS + last
    misfit = (exact(defect) + cut + exact(points_sum) * (16 * EPSILON)) * SUMS
    misfit += (exact(a.size) * rounding + a.radius) @ whole
    ones = np.ones((len(area), 1))
    norm = exact((misfit @ ones).hi.max())
    if not norm.hi < 1:
        raise FalseCertificate("the droop equilibrium cannot be shown to be stable")
    true_area = whole + whole @ ones * norm / (1 - norm)
    slack = exact(c.size) @ (true_area @ misfit + whole * rounding + last) + c.radius @ whole
    slack = slack @ b.size + c.size @ whole @ b_radius
    bound = (exact(gains) * SUMS + slack).hi
    blur = bound[:, stepped] * (2 * (SUMS - 1))
    faded = (bound - exact(young) / SUMS).hi
    return Gains(bound, faded, Steps(spans, step, blur, slack.hi[:, stepped]))


def _arcs(a: Real) -> Iterator[tuple[float, Real, Real]]:
    """Each arc's length, its six control points, and its ∫|X' − A·X| but for rounding."""
    poles = np.linalg.eigvals(a)
    slowest = complex(poles[poles.real.argmax()])
    mode = f"{abs(slowest.imag) / (2 * np.pi):.3g} Hz"
    if not slowest.real < 0:
        raise FalseCertificate(
            f"the droop equilibrium is unstable: a mode at {mode} grows at {slowest.real:.3g}/s. {_CURE}"
        )
    flow = cache(lambda length: expm(a * length))
    length, start = 0.25 / float(np.abs(poles).max()), np.eye(len(a))
    for _ in range(MOST_ARCS):
        end = flow(length) @ start
        points = _hermite(a * length, start, end)
        defect = _defect(a * length, points)
        worst = defect.sum(axis=1).max()
        if worst > _ARC_DEFECT:
            length /= 2
            continue
        yield length, points, defect
        if np.abs(end).sum(axis=1).max() < _CUT:
            return
        start = end
        if worst < _ARC_DEFECT / 100:
            length *= 2
    raise FalseCertificate(
        f"the droop equilibrium is too lightly damped: a mode at {mode} decays at only "
        f"{-slowest.real:.3g}/s. {_CURE}"
    )


def _hermite(step: Real, start: Real, end: Real) -> Real:
    """The arc that has the flow's value and first two derivatives at both ends."""
    leave, arrive = step @ start / 5, step @ end / 5
    return np.stack(
        [
            start,
            start + leave,
            start + 2 * leave + step @ leave / 4,
            end - 2 * arrive + step @ arrive / 4,
            end - arrive,
            end,
        ]
    )


def _defect(step: Real, points: Real) -> Real:
    """X' − A·X is itself a quintic arc. These are its control points, times the length."""
    residual = -(step @ points)
    rises = np.diff(points, axis=0)
    order = np.arange(1.0, 6.0)[:, None, None]
    residual[1:] += order * rises
    residual[:-1] += order[::-1] * rises
    return np.asarray(np.abs(residual).sum(axis=0) / 6)
