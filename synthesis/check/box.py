"""Proves a `box` certificate by a small-gain argument on peaks, in interval arithmetic.

The certificate holds nothing but the claim: each inverter's box, and whether errors of λ and τ are covered.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from synthesis.check.proof import Proof
from synthesis.check.small_gain.boxes import conclude, freedom
from synthesis.check.small_gain.loop import Loop
from synthesis.problem import Problem


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    # This proof makes no use of a dwell, so it covers loads that change in any way.
    problem = replace(problem, load_ranges=tuple(replace(x, dwell=0.0) for x in problem.load_ranges))
    allowed = freedom(problem, data)
    return conclude(problem, allowed, Loop(problem.grid).prove(allowed, problem.limits), longest_cycle=None)
