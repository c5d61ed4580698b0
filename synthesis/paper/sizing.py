"""Chooses how large the first sets are, for the alternation to start from.

Three sizes are shared: the extent in angle, the reference's band of ω, and the extent in voltage. They
compete, since each inverter's extent is its neighbours' disturbance, so their product is maximised.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from plant.network import Real
from synthesis.paper.coupling import Coupling
from synthesis.paper.outline import Outline
from synthesis.paper.seed import MOST_SKEW, Seed, Shape, fit
from synthesis.paper.subsystem import ANGLE, VOLTAGE, Subsystem, Surroundings

MOST_CURRENT = 0.997
"""Of its limit."""

_MARGIN = 0.04
_MOVES = [np.ones(3), *np.eye(3), *map(np.array, itertools.permutations((1.0, -0.6, 0.0)))]
_shape = lru_cache(maxsize=1024)(Shape)


@dataclass(frozen=True)
class Obstacle:
    """Why some sets do not do."""

    system: Subsystem
    state: int | None
    """The state that cannot be held, or None for the current."""
    shortfall: float


class Sizing:
    """Sizes are the logarithms of the three extents."""

    def __init__(self, coupling: Coupling, degree: int) -> None:
        self._coupling, self._systems, self._degree = coupling, coupling.subsystems, degree
        rooms = np.abs([system.room for system in self._systems])
        self._rooms, self._voltage_rooms = rooms.min(axis=2), rooms[:, VOLTAGE]
        self._rooms[:, VOLTAGE] = np.minimum(
            self._voltage_rooms.max(axis=1), MOST_SKEW[degree] * self._rooms[:, VOLTAGE]
        )
        self._largest = np.log(self._rooms.max(axis=0))
        self._order = list(range(len(self._systems)))

    def first(self) -> Real | Obstacle:
        """Some sizes that do, from a coarse grid; or the nearest miss."""
        misses = []
        for halvings in sorted(itertools.product(range(0, 11, 2), range(1, 10), range(0, 9, 2)), key=sum):
            sizes: Real = self._largest - np.log(2) * np.array(halvings)
            obstacle = self._obstacle(sizes)
            if obstacle is None:
                return sizes
            misses.append(obstacle)
        # The current is to blame only if even the smallest sets carry too much.
        return min(misses, key=lambda miss: (miss.state is None, miss.shortfall))

    def best(self) -> Real | Obstacle:
        """The sizes with the largest product that a pattern search finds to do; or the nearest miss."""
        sizes = self.first()
        if isinstance(sizes, Obstacle):
            return sizes
        for step in (0.8, 0.4, 0.2, 0.1, 0.05):
            moved = True
            while moved:
                moved = False
                for move in _MOVES:
                    trial: Real = np.minimum(sizes + step * move, self._largest)
                    if trial.sum() > sizes.sum() + 1e-3 and self._obstacle(trial) is None:
                        sizes, moved = trial, True
        return sizes

    def seeds(self, sizes: Real) -> list[Seed]:
        return list(map(fit, self._systems, *self._sets(sizes)))

    def _obstacle(self, sizes: Real) -> Obstacle | None:
        shapes, scales, surroundings = self._sets(sizes)
        loaded = int(np.argmax([around.current for around in surroundings]))
        if surroundings[loaded].current > MOST_CURRENT:
            return Obstacle(self._systems[loaded], None, surroundings[loaded].current - 1)
        for index in self._order:
            seed = fit(self._systems[index], shapes[index], scales[index], surroundings[index])
            if not seed.margin >= _MARGIN:
                self._order.remove(index)
                self._order.insert(0, index)  # It is the likeliest to fail next time too.
                return Obstacle(self._systems[index], seed.weakest, _MARGIN - seed.margin)
        return None

    def _sets(self, sizes: Real) -> tuple[list[Shape], list[Real], list[Surroundings]]:
        scales = np.minimum(np.exp(sizes), self._rooms)
        scales[0, ANGLE] = 0.0
        ends = np.minimum(self._voltage_rooms / scales[:, [VOLTAGE]], 1.0).tolist()
        shapes = [_shape(self._degree, fall, rise, place == 0) for place, (fall, rise) in enumerate(ends)]
        band = np.array([-1.0, 1.0])
        outlines = [
            Outline.around(scale, shape.offsets, band) for scale, shape in zip(scales, shapes, strict=True)
        ]
        return shapes, list(scales), self._coupling.surroundings(outlines)
