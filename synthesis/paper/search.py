"""Finds the `paper` certificate: sizes first sets, grows them by alternation, and records the witnesses."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from plant.network import Real
from plant.powerflow import OperatingPoint, equilibrium
from synthesis.paper import growth
from synthesis.paper.coupling import Coupling
from synthesis.paper.obstacles import explain, refuse_tight_limits
from synthesis.paper.record import record
from synthesis.paper.sizing import Obstacle, Sizing
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

_LOAD_SHARES = (1.0, 0.5, 0.25, 0.1)
_FAIR_PRICE = 0.5
"""Covering load steps may shrink the sets to this share of their extent, and no further."""


def search(problem: Problem, work: Work) -> dict[str, Any]:
    point = equilibrium(problem.grid)
    refuse_tight_limits(problem, point)
    coupling, sizes = _size(problem, point, work)
    for shrink in (1.0, 0.85, 0.6):
        sets = growth.start(
            coupling, Sizing(coupling, problem.paper.degree).seeds(sizes + np.log(shrink)), work
        )
        if isinstance(sets, growth.Sets):
            break
    if isinstance(sets, Obstacle):
        raise NoCertificate(explain(problem, point, sets))
    sets = growth.grow(coupling, sets, problem.paper.degree, work)
    finish = partial(record, options=problem.paper)
    records = growth.each(
        work, "least-effort policies", finish, sets.candidates, sets.policies, sets.surroundings
    )
    return {
        "neighbours": problem.paper.neighbours,
        "load_share": coupling.load_share,
        "inverters": {
            each.unit.name: found for each, found in zip(coupling.subsystems, records, strict=True)
        },
    }


def _size(problem: Problem, point: OperatingPoint, work: Work) -> tuple[Coupling, Real]:
    """Covers as much of the declared load ranges as it can without shrinking the sets much."""
    work.progress("sizing the sets", 0, 1)
    nominal = Coupling(problem, point, 0.0)
    largest = Sizing(nominal, problem.paper.degree).best()
    if isinstance(largest, Obstacle):
        raise NoCertificate(explain(problem, point, largest))
    for share in _LOAD_SHARES:
        try:
            coupling = Coupling(problem, point, share)
            sizes = Sizing(coupling, problem.paper.degree).best()
        except NoCertificate:
            continue  # Loads this heavy cannot be bounded; a smaller share may be.
        if not isinstance(sizes, Obstacle) and np.exp((sizes - largest).mean()) >= _FAIR_PRICE:
            return coupling, sizes
    return nominal, largest
