"""One inverter's first barrier, judged at sample points with no solver.

Its depth is V = k(z₀² + z₁²) + q(y), where the state's distances from the operating point are

    δ = angle·z₀     ω = width·(−tilt·z₀ + √(1 − tilt²)·z₁)     v = voltage·y

No input acts on δ. The tilt makes ω turn the angle back wherever the inputs do not affect the barrier.
At degree 2, k(s) = s and q(y) = y². At degree 4, q may reach up to twice as far one way as the other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial as Curve

from plant.network import Real
from synthesis.paper.outline import NORMALS
from synthesis.paper.subsystem import OMEGA, POLICY_SHARE, VOLTAGE, Subsystem, Surroundings
from synthesis.sos import Polynomial

MOST_SKEW = {2: 1.0, 4: 2.0}

_QUARTIC = 0.15
"""The share of the quartic terms at which q is convex for every skew up to 2."""
_WIDTHS, _TILTS = (
    grid.reshape(-1, 1) for grid in np.meshgrid(0.7 ** np.arange(14), [0.25, 0.45, 0.6, 0.72, 0.85])
)


def sphere(count: int) -> Real:
    """Points spread evenly over the unit sphere, one to a row, with the poles of the last axis among them."""
    height, turn = np.linspace(-1, 1, count), np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=1)


_SPHERE = sphere(240).T
_TURNS = np.linspace(0, 2 * np.pi, 97)
_CIRCLE = np.stack([0 * _TURNS, np.cos(_TURNS), np.sin(_TURNS)])


@dataclass(frozen=True)
class Shape:
    """The set reaches from y = −fall to y = rise, and the larger of the two is 1."""

    degree: int
    fall: float
    rise: float
    reference: bool

    @property
    def quartic(self) -> float:
        """k(s) = (1 − quartic)·s + quartic·s²."""
        return _QUARTIC if self.degree == 4 else 0.0

    @cached_property
    def q(self) -> Curve:
        ends, top = np.array([-self.fall, self.rise]), self.quartic / min(self.fall, self.rise) ** 4
        lower = np.linalg.solve(ends[:, None] ** [2, 3], 1 - top * ends**4)
        return Curve([0, 0, *lower, top][: self.degree + 1])

    @cached_property
    def boundary(self) -> tuple[Real, Real]:
        """Points (z₀, z₁, y) of the boundary along the first axis, and half the gradient of V at each."""
        points = self._onto_boundary(_CIRCLE if self.reference else _SPHERE)
        steepness = 1 - self.quartic + 2 * self.quartic * (points[:2] ** 2).sum(axis=0)
        return points, np.vstack([steepness * points[:2], self.q.deriv()(points[2]) / 2])

    @cached_property
    def offsets(self) -> Real:
        """Of the set's outline."""
        _, across, up = self._onto_boundary(_CIRCLE)
        points = (not self.reference) * across + 1j * up
        return np.asarray((NORMALS.conj()[:, None] * points).real.max(axis=1))

    def _onto_boundary(self, directions: Real) -> Real:
        """Unit vectors d become points where k = d₀² + d₁² and q = d₂²."""
        y, linear = np.linspace(-self.fall, self.rise, 201), 1 - self.quartic
        share = 1 - directions[2] ** 2
        stretch = np.sqrt(2 / (linear + np.sqrt(linear**2 + 4 * self.quartic * share)))
        signed_root = np.sign(y) * np.sqrt(np.abs(self.q(y)))
        return np.vstack([stretch * directions[:2], np.interp(directions[2], signed_root, y)])


@dataclass(frozen=True)
class Seed:
    shape: Shape
    scale: Real
    tilt: float
    pace: float
    """A typical rate at which the depth falls on the boundary, in 1/s."""
    margin: float
    """The least such rate, as a share of `pace`."""
    weakest: int
    """The state that is hardest to hold."""

    @property
    def depth(self) -> Polynomial:
        """V, in the variables (state − centre) / scale."""
        angle, omega = map(Polynomial.variable, range(2))
        sliding, quartic = omega + self.tilt * angle, self.shape.quartic
        s = omega * omega if self.shape.reference else angle * angle + sliding * sliding / (1 - self.tilt**2)
        q = Polynomial.of(
            {(0, 0, power): value for power, value in enumerate(self.shape.q.coef.astype(float))}
        )
        return (1 - quartic) * s + quartic * s * s + q


def fit(system: Subsystem, shape: Shape, scale: Real, around: Surroundings) -> Seed:
    """The best of some widths and tilts, under inputs that push straight against z₁ and y.

    The reference keeps the width that `scale` gives it.
    """
    unit, (angle, band, voltage), (z, normal) = system.unit, scale, shape.boundary
    widest = np.abs(system.room[OMEGA]).min()
    width, tilt = (np.array([[band]]), np.zeros((1, 1))) if system.reference else (widest * _WIDTHS, _TILTS)
    across = width * np.sqrt(1 - tilt**2)
    omega, v = across * z[1] - width * tilt * z[0], system.centre[VOLTAGE] + voltage * z[2]
    power = v * np.conj(system.admittance * v + np.exp(-1j * angle * z[0]) * around.corners[:, None])
    push_p, push_q = np.abs(system.usable(POLICY_SHARE)).min(axis=1)
    rate_omega = unit.droop_p * (unit.p_set - push_p * z[1] - power.real) - system.centre[OMEGA]
    rate_v = unit.droop_q * (unit.q_set - push_q * z[2] - power.imag) + unit.v0 - v
    by_corner = (rate_omega * normal[1])[:, None, :] / across + (rate_v * normal[2] / voltage)[:, None, :]
    outward = (by_corner.max(axis=0) - omega * normal[1] / across) / unit.tau
    if not system.reference:
        slope = (normal[0] + normal[1] * width * tilt / across) / angle
        outward += slope * omega + np.abs(slope) * around.reference_omega[1]
    pace = np.abs(outward).mean(axis=1)
    margins = -outward.max(axis=1) / pace
    best = int(margins.argmax())
    weakest = int(np.abs(z[:, outward[best].argmax()]).argmax())
    scale = np.array([angle, width[best, 0], voltage])
    return Seed(shape, scale, float(tilt[best, 0]), 2 * float(pace[best]), float(margins[best]), weakest)
