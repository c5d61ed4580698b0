"""One inverter's sum-of-squares programs.

The search works with the depth V = (1 − B)/(1 − c), which is 0 at the operating point and 1 on the
boundary. The invariance condition −V' − λ·(1 − V) ≥ 0 is bilinear, so the steps alternate: one fixes V
and finds u* and the multipliers; the other fixes those and finds a larger set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plant.network import Real
from synthesis.paper.model import rates
from synthesis.paper.outline import NORMALS, Outline
from synthesis.paper.seed import sphere
from synthesis.paper.subsystem import ANGLE, OMEGA, POLICY_SHARE, VOLTAGE, Subsystem, Surroundings
from synthesis.sos import Polynomial, Program, Solution, Witness

FLOOR = 1e-6
LEAST_MARGIN = 0.01
"""The barrier rises at least this share of its typical rate, all over the boundary."""

_WANTED_MARGIN = 0.03
_SIGNS = (-1.0, 1.0)


@dataclass(frozen=True)
class Candidate:
    system: Subsystem
    depth: Polynomial
    outline: Outline
    pace: float
    """A typical rate of the depth on the boundary, in 1/s."""


@dataclass(frozen=True)
class Policy:
    inputs: list[Polynomial]
    """u*, for P and for Q."""
    margin: float
    solution: Solution
    invariance: list[Witness]
    ranges: list[Witness]


def sides(system: Subsystem) -> list[Polynomial]:
    """The linear functions that an outline bounds from above: along its normals, then −ω and ω."""
    angle, omega, voltage = map(Polynomial.variable, (ANGLE, OMEGA, VOLTAGE))
    slanted = [
        normal.imag * voltage + (0.0 if system.reference else normal.real) * angle for normal in NORMALS
    ]
    return [*slanted, -omega, omega]


def extents(outline: Outline) -> Real:
    """The outline's bounds on `sides`."""
    return np.concatenate([outline.offsets, np.abs(outline.band)])


def outline_step(system: Subsystem, scale: Real, depth: Polynomial) -> Outline | None:
    """The tightest outline that can be proven around the set."""
    program = Program(system.variables, FLOOR)
    bounds = [program.number() for _ in sides(system)]
    for bound, side in zip(bounds, sides(system), strict=True):
        program.positive(bound - side, inside=[1 - depth])
    solution = program.minimise(sum(bounds[1:], bounds[0]))
    if solution is None:
        return None
    *offsets, fall, rise = map(solution.number, bounds)
    return Outline.around(scale, np.array(offsets), np.array([-fall, rise]))


def policy_step(candidate: Candidate, around: Surroundings, least_effort: bool = False) -> Policy | None:
    """The affine policy with the widest margin; or, of those with just enough, the one of least effort."""
    system, inside = candidate.system, 1 - candidate.depth
    program = Program(system.variables, FLOOR)
    usable = system.usable(POLICY_SHARE)
    spans = np.diff(usable).ravel()
    inputs, margin = [program.polynomial(1) * span for span in spans], program.number()
    invariance = [
        program.positive(
            -rate - margin * candidate.pace, on=[inside], unit=candidate.pace, degree=_degree(inside)
        )
        for rate in rates(system, candidate.outline.scale, around, candidate.depth, inputs)
    ]
    ranges = [
        program.positive(sign * (edge - u), inside=[inside], unit=span)
        for u, edges, span in zip(inputs, usable, spans, strict=True)
        for sign, edge in zip(_SIGNS, edges, strict=True)
    ]
    cost = -margin
    if least_effort:
        program.at_least(margin, 0.9 * LEAST_MARGIN)
        efforts = [program.number(), program.number()]
        for u, effort, span in zip(inputs, efforts, spans, strict=True):
            for sign in _SIGNS:
                program.positive(effort + sign * u / span, inside=[inside])
        cost = efforts[0] + efforts[1]
    solution = program.minimise(cost)
    if solution is None:
        return None
    return Policy(
        list(map(solution.polynomial, inputs)), solution.number(margin), solution, invariance, ranges
    )


def barrier_step(
    candidate: Candidate, policy: Policy, allowed: Outline, around: Surroundings
) -> Polynomial | None:
    """The depth of the largest set within `allowed` that the policy and its multipliers still hold."""
    system, fixed = candidate.system, policy.solution.polynomial
    program = Program(system.variables, FLOOR)
    square = program.square(candidate.depth.degree, lowest=2)
    depth, margin = square.polynomial, program.number()
    program.at_least(_WANTED_MARGIN - margin, 0.0)
    # A share of the old depth's highest terms keeps the new one steep far from the set.
    program.equal(depth, program.square(depth.degree, lowest=2).polynomial + 0.05 * candidate.depth)
    # The policy stretches with the outline, or the set-point range would keep the set from growing.
    growth = np.ptp(allowed.extent, axis=1) / np.maximum(np.ptp(candidate.outline.extent, axis=1), 1e-300)
    inputs = [_stretched(u, np.maximum(growth, 1.0)) for u in policy.inputs]
    new_rates = rates(system, allowed.scale, around, depth, inputs)
    for rate, witness in zip(new_rates, policy.invariance, strict=True):
        program.positive((-rate - fixed(witness.on[0]) * (1 - depth)) / candidate.pace - margin)
    outside = [side - extent for side, extent in zip(sides(system), extents(allowed), strict=True)]
    for u, edges in zip(inputs, system.usable(POLICY_SHARE), strict=True):
        outside += [sign * (u - edge) / np.ptp(edges) for sign, edge in zip(_SIGNS, edges, strict=True)]
    for beyond in outside:
        if beyond.degree:
            program.positive(depth - 1 - program.square(0).polynomial * beyond)
    solution = program.minimise(depth.mean(_boundary(candidate)) - 10 * margin)
    return None if solution is None else solution.polynomial(depth)


def _stretched(p: Polynomial, factors: Real) -> Polynomial:
    return Polynomial.of({term: value / np.prod(factors**term) for term, value in p.terms(3).items()})


def _degree(inside: Polynomial) -> int:
    """Of the invariance identity: the field is cubic."""
    return inside.degree + 2


def _boundary(candidate: Candidate) -> Real:
    """Points near the set's boundary. A depth that is lower on them has a larger set."""
    rays = sphere(200)
    if candidate.system.reference:
        rays[:, ANGLE] = 0
    terms = candidate.depth.terms(3)
    powers, values = np.array(list(terms)), np.array(list(terms.values()))
    low, high = np.zeros(len(rays)), np.full(len(rays), 64.0)
    for _ in range(16):
        middle = (low + high) / 2
        within = ((rays * middle[:, None])[:, None, :] ** powers).prod(axis=2) @ values < 1
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    return rays * low[:, None]
