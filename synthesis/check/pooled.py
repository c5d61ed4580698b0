"""Proves a `pooled` certificate with `ramp`'s checker: its own boxes, as boxes that may move.

Every other set of boxes is proven when it is granted, by the same `MovingLoop`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from synthesis.check import ramp
from synthesis.check.proof import Proof, StateRange
from synthesis.check.small_gain.loop import StateBounds
from synthesis.problem import Problem


@dataclass(frozen=True)
class PooledProof(Proof):
    """`ranges` is empty, since each grant has its own."""

    at_start: Mapping[str, StateRange] = field(default_factory=dict)
    """The ranges for the certificate's own boxes."""


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    fixed = ramp.proof(problem, data, ramp.moving_loop(problem, data).prove(ramp.boxes(problem, data)))
    _, spans, *rest = fixed.claims.proven
    proven = (
        "Any commands, slowed and cut by this filter, keep every inverter within its limits for all time on "
        "the nonlinear model, in the certificate's boxes and in any that the checker passes as a grant. So "
        "do a dead agent's last set-point, and any set-points dropping to nominal at any time.",
        f"In the certificate's own boxes, {spans[0].lower()}{spans[1:]} A grant may go up to the limits.",
        # What else ramp's sentences bound may be wider under a grant.
        *(sentence for sentence in rest if not sentence.startswith("Angles")),
    )
    premise = (
        f"Every set-point in force in the last {data['settle_s']:g} s lies in the latest proven grant. "
        "That agents and allocator keep to this, whatever is lost, late or repeated, is tested, not proven."
    )
    claims = replace(fixed.claims, proven=proven, assumes=(*fixed.claims.assumes, premise))
    return PooledProof(**{**vars(fixed), "claims": claims, "ranges": {}}, at_start=fixed.ranges)


def ranges(bounds: StateBounds) -> list[StateRange]:
    """Of each connected inverter, under one grant."""
    v, omega = bounds.voltage, bounds.omega
    columns = (x.tolist() for x in (v.lo, v.hi, omega.lo, omega.hi, bounds.current.hi))
    return [StateRange((a, b), (c, d), current) for a, b, c, d, current in zip(*columns, strict=True)]
