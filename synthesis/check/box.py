"""Proves a `box` certificate by a small-gain argument on peaks, in interval arithmetic.

The certificate holds nothing but the claim: each inverter's box, and whether errors of λ and τ are covered.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from synthesis.check.proof import Proof
from synthesis.check.small_gain.boxes import freedom
from synthesis.check.small_gain.claims import conclude
from synthesis.check.small_gain.loop import Loop
from synthesis.problem import Problem


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    allowed = freedom(problem, data)
    bounds = Loop(problem.grid).prove(allowed, problem.limits)
    ratings = [unit.rating for unit in problem.grid.inverters if unit.connected]
    p, q = [
        abs(((side.hi - side.lo) / 2 / ratings).min() - problem.tolerance.set_point)
        for side in (allowed.p_set, allowed.q_set)
    ]
    proven = (
        "Any sequence of set-points inside the boxes, at any period and delay, keeps every inverter within "
        "its limits for all time on the nonlinear model. So does a dead agent's last set-point.",
        f"The narrowest boxes have half-widths of {p:.2%} of rating in P and {q:.2%} in Q.",
    )
    return conclude(problem, allowed, bounds, proven)
