"""Reads the boxes of a certificate, and states what the argument has shown of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plant.grid import Inverter
from synthesis.check.interval import Interval, around, between, exact
from synthesis.check.proof import FalseCertificate, Proof, StateRange
from synthesis.check.small_gain.circuit import ties
from synthesis.check.small_gain.loop import StateBounds
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.problem import Problem


@dataclass(frozen=True, kw_only=True)
class BoxProof(Proof):
    allowed: Uncertainty = field(compare=False)
    bounds: StateBounds = field(compare=False)


def conclude(
    problem: Problem, allowed: Uncertainty, bounds: StateBounds, longest_cycle: float | None
) -> BoxProof:
    tolerance, names = problem.tolerance, [unit.name for unit in problem.grid.inverters if unit.connected]
    return BoxProof(
        load_ranges=problem.load_ranges,
        longest_cycle=longest_cycle,
        assumes_current=False,
        covers_mistuning=(allowed.droop, allowed.tau) == (tolerance.droop, tolerance.tau),
        covers_sensor_errors=True,
        ranges=dict(zip(names, ranges(bounds), strict=True)),
        allowed=allowed,
        bounds=bounds,
    )


def ranges(bounds: StateBounds) -> list[StateRange]:
    """Of each connected inverter."""
    v, omega = bounds.voltage, bounds.omega
    columns = (x.tolist() for x in (v.lo, v.hi, omega.lo, omega.hi, bounds.current.hi))
    return [StateRange((a, b), (c, d), current) for a, b, c, d, current in zip(*columns, strict=True)]


def freedom(problem: Problem, data: Mapping[str, Any]) -> Uncertainty:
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
    return Uncertainty(p, q, problem.load_ranges, droop, tau, sources)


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
