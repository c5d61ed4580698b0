"""Boxes that the planner gives for hostile wishes, for campaigns to attack.

The agents are taken at their worst: each rides every edge of its box, and may die there. So the boxes are
safe for any commands, and one sequence serves a whole batch of runs.
"""

from __future__ import annotations

import math

import numpy as np

from filter import Certificate
from hil.allocator.boxes import hull
from hil.allocator.planner import Planner
from plant.network import Real
from synthesis.pool import Pool
from synthesis.problem import Problem

_WISH_S = (3.0, 14.0)


def moving_boxes(problem: Problem, certificate: Certificate, seed: int, periods: int) -> Real:
    """Shape (periods, connected inverters, 4): the least and most P, and the least and most Q."""
    pool, link = Pool(problem, certificate, compiled=True), problem.link
    random = np.random.default_rng(seed)
    units = [unit for unit in problem.grid.inverters if unit.connected]
    rating = np.tile([unit.rating for unit in units], 2)
    retreat = np.tile([certificate.data["inverters"][unit.name]["rate"] for unit in units], 2) * link.period
    linger = math.ceil((pool.settle_s + link.delay + link.revert) / link.period) + 1
    # The last row of `visited` is how far out a set-point can be. It starts at nominal.
    visited = np.zeros((linger + periods, *pool.fixed.shape))
    boxes, nobody = np.empty((periods, *pool.fixed.shape)), np.zeros(len(rating))
    planner, wanted, change_s = Planner(pool, rating, visited[0]), np.zeros(len(rating)), 0.0
    for index in range(periods):
        now, recent = index * link.period, visited[index : index + linger]
        if now >= change_s:
            wanted, change_s = _wish(random, wanted, rating), now + random.uniform(*_WISH_S)
        reserved = hull(planner.boxes, np.array([recent[:, 0].min(axis=0), recent[:, 1].max(axis=0)]))
        if index == 0:  # Nobody has moved yet, so the first boxes need not wait for the certificate's own.
            planner.plan(now, wanted, reserved, nobody, confirmed=True)
            reserved = planner.boxes
        planner.plan(now, wanted, reserved, nobody, confirmed=True)
        boxes[index] = planner.boxes
        visited[index + linger] = hull(planner.boxes, recent[-1] + np.array([retreat, -retreat]))
    nominal = np.array([unit.p_set for unit in units] + [unit.q_set for unit in units])
    ranges = np.array([unit.p_range for unit in units] + [unit.q_range for unit in units]).T
    absolute = np.clip(boxes + nominal, *ranges)
    return np.asarray(absolute.reshape(periods, 2, 2, -1).transpose(0, 3, 2, 1).reshape(periods, -1, 4))


def _wish(random: np.random.Generator, before: Real, rating: Real) -> Real:
    """The opposite of the last, a corner, or one wild set-point."""
    corner, kind = random.choice([-2.0, 2.0], len(rating)) * rating, random.integers(4)
    if kind == 0 and before.any():
        return -before
    if kind == 1:
        return np.asarray(corner * (np.arange(len(rating)) == random.integers(len(rating))))
    return np.asarray(corner * (random.random(len(rating)) if kind == 2 else 1.0))
