"""Proves a `pooled` certificate with `ramp`'s checker: its own boxes, as boxes that may move.

Every other set of boxes is proven when it is granted, by the same `MovingLoop`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from synthesis.check import ramp
from synthesis.check.proof import Proof
from synthesis.problem import Problem


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    return ramp.proof(problem, ramp.moving_loop(problem, data).prove(ramp.boxes(problem, data)))
