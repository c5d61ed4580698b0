"""Looks for a state at which a condition fails. Floats suggest it, and rationals confirm it."""

from __future__ import annotations

import math

import numpy as np
from flint import fmpq_mpoly

from plant.network import Real
from synthesis.check.paper.entry import Entry, exact

_RAYS = 1500
_FARTHEST = 1e3


def counterexample(entry: Entry, positive: fmpq_mpoly, boundary: bool, nominal_hz: float) -> str | None:
    """A state of the set, or of its boundary, at which `positive` is negative."""
    rays = np.random.default_rng(0).normal(size=(_RAYS, 3)) * [not entry.reference, 1, 1]
    low, high = np.zeros((_RAYS, 1)), np.full((_RAYS, 1), _FARTHEST)
    inside = entry.inside
    with np.errstate(all="ignore"):
        for _ in range(45):
            middle = (low + high) / 2
            within = _values(inside, rays * middle)[:, None] > 0
            low, high = np.where(within, middle, low), np.where(within, high, middle)
        worst = int(_values(positive, rays * low).argmin())
    near, far = ([exact(y) for y in rays[worst] * radii[worst]] for radii in (low, high))
    if inside(*near) < 0 or positive(*near) >= 0 or (boundary and (inside(*far) > 0 or positive(*far) >= 0)):
        return None
    angle, omega, v = (float(c + s * y) for c, s, y in zip(entry.centre, entry.scale, near, strict=True))
    return f"angle {angle:.5f} rad, frequency {nominal_hz + omega / math.tau:.5f} Hz, voltage {v:.5f} pu"


def _values(p: fmpq_mpoly, points: Real) -> Real:
    total = np.zeros(len(points))
    for term, value in p.terms():
        total += float(value) * math.prod(points[:, k] ** int(power) for k, power in enumerate(term))
    return total
