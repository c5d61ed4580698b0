"""Proves a `box` certificate by a small-gain argument on peaks, in interval arithmetic.

The certificate holds nothing but the claim: each inverter's box, and whether errors of λ and τ are covered.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from plant.grid import Inverter
from synthesis.check.box.circuit import ties
from synthesis.check.box.claims import conclude
from synthesis.check.box.interval import Interval, around, between, exact
from synthesis.check.box.loop import Loop
from synthesis.check.box.remainder import Freedom
from synthesis.check.proof import FalseCertificate, Proof
from synthesis.problem import Problem


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    allowed = freedom(problem, data)
    reach = Loop(problem.grid).prove(allowed, problem.limits)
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
    return conclude(problem, allowed, reach, proven)


def freedom(problem: Problem, data: Mapping[str, Any]) -> Freedom:
    """All that the certificate lets vary."""
    tolerance, covered = problem.tolerance, data["covers_mistuning"]
    if not isinstance(covered, bool):
        raise FalseCertificate('"covers_mistuning" must be true or false')
    for load, allowed in zip(problem.grid.loads, problem.load_ranges, strict=True):
        if not allowed.holds(load.power):
            raise FalseCertificate(f"the load at bus {load.bus} starts outside its declared range")
    for tie in (sources := ties(problem.grid)):
        (least, most), (slowest, fastest) = tie.voltage_range, tie.omega_range
        if not (least <= tie.voltage <= most and slowest <= tie.omega <= fastest):
            raise FalseCertificate(f"source {tie.name} starts outside its declared ranges")
    units = [unit for unit in problem.grid.inverters if unit.connected]
    rounding = around(0.0, (exact(np.array([unit.rating for unit in units])) * tolerance.set_point).hi)

    p, q = (sides(problem, data, key) + rounding for key in "pq")
    droop, tau = (tolerance.droop, tolerance.tau) if covered else (0.0, 0.0)
    return Freedom(p, q, problem.load_ranges, droop, tau, sources)


def sides(problem: Problem, data: Mapping[str, Any], key: str) -> Interval:
    """The connected inverters' boxes of "p" or of "q"."""
    ends = (_side(data, unit, key) for unit in problem.grid.inverters if unit.connected)
    return between(*zip(*ends, strict=True))


def _side(data: Mapping[str, Any], unit: Inverter, key: str) -> tuple[float, float]:
    low, high = data["inverters"][unit.name][key]
    nominal, (least, most) = (unit.p_set, unit.p_range) if key == "p" else (unit.q_set, unit.q_range)
    if not all(type(end) in (int, float) and math.isfinite(end) for end in (low, high)):
        raise FalseCertificate(f"the {key.upper()} box of {unit.name} must be two finite numbers")
    if not least <= low <= nominal <= high <= most:
        raise FalseCertificate(
            f"the {key.upper()} box of {unit.name}, {low:.6g} to {high:.6g} pu, must hold the nominal "
            f"set-point {nominal:.6g} and lie within the set-point range, {least:.6g} to {most:.6g}"
        )
    return low, high
