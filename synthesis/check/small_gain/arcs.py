"""A continuous chain X(t) of quintic Bézier arcs that starts at the identity, follows exp(At) closely and is
cut off once it is tiny. How the arcs were chosen plays no part in the proof.

With P the integral of |X' − A·X| plus the size of the cut, and N = ∫|exp(At)| dt, variation of constants
gives, for every A within the given intervals,

    N ≤ ∫|X| + N·P        ∫|exp(At) − X| ≤ N·P

so that ‖P‖ < 1 also proves that A is stable. The integral of an arc's magnitude is at most its length times
the mean magnitude of its control points. No eigenvector is used, so repeated eigenvalues do no harm.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from plant.network import Real
from synthesis.check.interval import EPSILON, Interval, exact
from synthesis.check.proof import FalseCertificate
from synthesis.check.small_gain.basis import Stretch, fitted

MOST_ARCS = 20_000
SUMS = 1 + 8 * MOST_ARCS * EPSILON
"""Covers the rounding of a running sum of positive terms, six to an arc, and of a few steps more."""
_ARC_DEFECT = 3e-5
_CUT = 1e-4
_HALF = np.array([[1, 0, 0], [1, 1 / 5, 0], [1, 2 / 5, 1 / 20]])
_HERMITE = np.block([[_HALF, 0 * _HALF], [0 * _HALF, _HALF[::-1] * [1, -1, 1]]])
"""An arc's control points, from the value and the first two derivatives at its two ends."""
_SLOPE = np.diag([5.0, 4, 3, 2, 1], 1) + np.diag([-5.0, -3, -1, 1, 3, 5]) - np.diag([1.0, 2, 3, 4, 5], -1)
"""The control points of X' as a quintic arc, times the length, from those of X."""
_CURE = "A lower droop_p or tau_s, or more coupling reactance, usually adds damping"


class ArcChain:
    """The bounds are there once it has been gone through."""

    area: Interval
    """Above ∫|X|."""
    last: Interval
    """The part of that which the last control point stands for."""
    error: Interval
    """Above ∫|exp(At) − X|."""

    def __init__(self, a: Interval) -> None:
        self.a, self.poles = a, np.linalg.eigvals(a.mid)

    def __iter__(self) -> Iterator[tuple[float, Real]]:
        """Each arc's length and its six control points, which the next arc overwrites."""
        a, left_over = self.a, 0.0
        area, defect, points_sum = np.zeros((3, *a.lo.shape))
        for length, points, arc_defect in self._arcs():
            yield length, points
            sizes = np.abs(points)
            inner = sizes[:5].sum(axis=0)
            area += left_over * sizes[0] + length / 6 * inner
            left_over, cut = length / 6, sizes[5]
            defect += arc_defect
            points_sum += inner + cut
        self.last = exact(cut) * left_over * SUMS
        self.area = whole = exact(area) * SUMS + self.last
        misfit = (exact(defect) + cut + exact(points_sum) * (16 * EPSILON)) * SUMS
        misfit += (exact(a.size) * ((2 * len(area) + 16) * EPSILON) + a.radius) @ whole
        ones = np.ones((len(area), 1))
        norm = exact((misfit @ ones).hi.max())
        if not norm.hi < 1:
            raise FalseCertificate("the droop equilibrium cannot be shown to be stable")
        self.error = (whole + whole @ ones * norm / (1 - norm)) @ misfit

    @cached_property
    def stretches(self) -> list[Stretch]:
        """All the arcs, in a short form that is kept."""
        return list(fitted(self, len(self.poles)))

    def _arcs(self) -> Iterator[tuple[float, Real, Real]]:
        """Also gives each arc's ∫|X' − A·X|, but for rounding. X' − A·X is itself a quintic arc."""
        a, slowest = self.a.mid, complex(self.poles[self.poles.real.argmax()])
        mode = f"{abs(slowest.imag) / (2 * np.pi):.3g} Hz"
        if not slowest.real < 0:
            raise FalseCertificate(
                f"the droop equilibrium is unstable: a mode at {mode} grows at {slowest.real:.3g}/s. {_CURE}"
            )
        length, flows = 0.25 / float(np.abs(self.poles).max()), dict[float, Real]()
        ends, both = np.empty((6, *a.shape)), np.empty((12, *a.shape))
        ends[:3] = np.eye(len(a)), a, a @ a
        for _ in range(MOST_ARCS):
            np.matmul(_flow(a, length, flows), ends[0], out=ends[3])
            for k in (3, 4):
                np.matmul(a, ends[k], out=ends[k + 1])
            points = both[:6]
            _mix(_HERMITE * length ** np.array([0, 1, 2] * 2), ends, points)
            both[6], both[11] = ends[1], ends[4]
            np.matmul(a, points[1:5], out=both[7:11])
            residual = _mix(np.hstack([_SLOPE, -length * np.eye(6)]), both, np.empty_like(points))
            defect = np.abs(residual, out=residual).sum(axis=0) / 6
            worst = defect.sum(axis=1).max()
            if worst > _ARC_DEFECT:
                length /= 2
                continue
            yield length, points, defect
            if np.abs(ends[3]).sum(axis=1).max() < _CUT:
                return
            ends[:3] = ends[3:]
            if worst < _ARC_DEFECT / 100:
                length *= 2
        raise FalseCertificate(
            f"the droop equilibrium is too lightly damped: a mode at {mode} decays at only "
            f"{-slowest.real:.3g}/s. {_CURE}"
        )


def _flow(a: Real, length: float, known: dict[float, Real]) -> Real:
    """About exp(A·length): the square of that for half the length, down to where a short series will do.

    Each length costs one product so. SciPy would start anew for each, and adds 0.2 s to an agent's start.
    """
    if length not in known:
        if np.abs(a).sum(axis=1).max() * length > 0.25:
            half = _flow(a, length / 2, known)
            known[length] = half @ half
        else:
            total = unit = np.eye(len(a))
            for order in range(10, 0, -1):
                total = unit + a @ total * (length / order)
            known[length] = total
    return known[length]


def _mix(weights: Real, matrices: Real, out: Real) -> Real:
    np.matmul(weights, matrices.reshape(len(matrices), -1), out=out.reshape(len(out), -1))
    return out
