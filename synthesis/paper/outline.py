"""Polygons around sets: an inverter's own in the plane of angle and voltage, and any from its sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plant.network import Complex, Real
from synthesis.paper.subsystem import ANGLE, OMEGA, VOLTAGE

SIDES = 12
NORMALS: Complex = np.exp(2j * np.pi * np.arange(SIDES) / SIDES).round(15)
"""Of an outline's sides, as scaled angle + j · scaled voltage."""

_PAD = 2e-3


def corners(normals: Complex, offsets: Real) -> Complex:
    """Of the polygons Re(conj(normal)·z) ≤ offset, along the last axis. Side k starts at corner k."""
    before, offset_before = np.roll(normals, 1, axis=-1), np.roll(offsets, 1, axis=-1)
    found: Complex = 1j * (offsets * before - offset_before * normals) / (before.conj() * normals).imag
    return found


@dataclass(frozen=True)
class Outline:
    """Holds a set, in the variables y = (state − centre) / scale."""

    scale: Real
    offsets: Real
    """Along `NORMALS`."""
    band: Real
    """The lowest and highest scaled ω."""

    @staticmethod
    def around(scale: Real, offsets: Real, band: Real) -> Outline:
        """A little wider than these tight bounds, which leaves room for a proof."""
        return Outline(scale, offsets + _PAD, band + np.array([-_PAD, _PAD]))

    @property
    def corners(self) -> Complex:
        return corners(NORMALS, self.offsets)

    @property
    def extent(self) -> Real:
        """Shape (3, 2): how far angle, ω and v fall and rise, not scaled."""
        right, up, left, down = self.offsets[:: SIDES // 4]
        return np.asarray(self.scale[:, None] * [[-left, right], self.band, [-down, up]])

    def grown(self, factors: Real, room: Real) -> Outline:
        """Stretched by a factor for each state, as far as `room` allows."""
        limit = room / np.where(self.scale > 0, self.scale, 1.0)[:, None] - np.array([-_PAD, _PAD])
        points = np.clip(factors[ANGLE] * self.corners.real, *limit[ANGLE]) + 1j * np.clip(
            factors[VOLTAGE] * self.corners.imag, *limit[VOLTAGE]
        )
        offsets = (NORMALS.conj()[:, None] * points).real.max(axis=1)
        return Outline(self.scale, offsets, np.clip(factors[OMEGA] * self.band, *limit[OMEGA]))
