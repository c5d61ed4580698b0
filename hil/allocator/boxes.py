"""Sets of boxes as the checker takes them: rows of low and of high ends, every P and then every Q."""

from __future__ import annotations

from collections.abc import Iterable
from operator import le

import numpy as np

from hil.messaging.grants import Box
from plant.network import Real


def joined(boxes: Iterable[Box]) -> Real:
    return np.array(list(boxes), float).reshape(-1, 2, 2).transpose(2, 1, 0).reshape(2, -1)


def split(boxes: Real) -> list[Box]:
    return [Box(*row) for row in (boxes.reshape(2, 2, -1).transpose(2, 1, 0).reshape(-1, 4) + 0.0).tolist()]


def hull(one: Real, other: Real) -> Real:
    return np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


def meet(one: Real, other: Real) -> Real:
    return np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])


def inside(inner: Real, outer: Real) -> bool:
    """On so few numbers, lists are several times quicker than NumPy."""
    (low, high), (least, most) = inner.tolist(), outer.tolist()
    return all(map(le, least, low)) and all(map(le, high, most))
