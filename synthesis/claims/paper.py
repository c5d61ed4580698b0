"""What a proven `paper` certificate says, in sentences."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from filter import Claims
from synthesis.check.paper import PaperProof
from synthesis.check.paper.entry import Entry
from synthesis.problem import Problem


def share_of_limits(problem: Problem, entry: Entry) -> dict[str, tuple[float, float]]:
    """How far the set's outline goes from its centre towards each lower and upper limit, as a share."""
    limits = problem.limits
    angles = None if limits.angle is None or entry.reference else (-limits.angle, limits.angle)
    states = zip(
        ("angle", "frequency", "voltage"),
        entry.centre,
        entry.extent,
        (angles, limits.omega, limits.voltage),
        strict=True,
    )
    return {
        state: (
            float(low - centre) / (edges[0] - float(centre)),
            float(high - centre) / (edges[1] - float(centre)),
        )
        for state, centre, (low, high), edges in states
        if edges is not None
    }


def claims(problem: Problem, data: Mapping[str, Any], proof: PaperProof) -> Claims:
    entries, currents = proof.entries, proof.currents
    limited = (
        "voltage, frequency and current"
        if problem.limits.angle is None
        else "voltage, frequency, current and angle"
    )
    degree = max(entry.barrier.total_degree() for entry in entries)
    bounded = "their barrier sets" if data["neighbours"] == "barrier" else "plain norm bounds"
    proven = (
        "In continuous time, from the operating point or any other state of the sets, no set-points "
        f"within the bounds take an inverter out of its set; so {limited} stay within their limits.",
        f"This holds for the trigonometric power flow, with barriers of degree {degree}, neighbours "
        f"bounded by {bounded}, and any β ≥ 0 and γ ≥ 0. "
        "Within a set the bounds are never empty.",
        *(_set(problem, entry, current) for entry, current in zip(entries, currents, strict=True)),
    )
    guarded = (
        _timing(problem, data["measured_cycle_s"], any(entry.gamma > 0 for entry in entries)),
        "Outside its set an inverter is steered back by u* + β·gᵀ∇B/2, and a safety event is raised.",
    )
    assumes = (
        "The bounds act at every instant, with no delay. No period above zero is proven.",
        "Angle, frequency and voltage are measured exactly, set-points take effect exactly, and droop gains, "
        "time constants and impedances are the bench's. The bench's tolerances are not covered.",
        _loads(data["load_share"]) if problem.grid.loads else "There are no loads.",
        f"Every connected inverter runs this filter, with its angle taken from {entries[0].unit.name}. "
        "No line or inverter is switched.",
    )
    return Claims(proven, guarded, assumes)


def _set(problem: Problem, entry: Entry, current: float) -> str:
    (least_angle, most_angle), omega, v = ([float(end) for end in ends] for ends in entry.extent)
    low_hz, high_hz = (problem.nominal_hz + end / math.tau for end in omega)
    spans = {"voltage": f"{v[0]:.3f} to {v[1]:.3f} pu", "frequency": f"{low_hz:.3f} to {high_hz:.3f} Hz"}
    if not entry.reference:
        spans["angle"] = f"{least_angle:.3f} to {most_angle:.3f} rad"
    for state, (down, up) in share_of_limits(problem, entry).items():
        spans[state] += f" ({down:.0%} and {up:.0%} of the way to its limits)"
    return (
        f"{entry.unit.name} stays within {', '.join(spans.values())} and {current:.0%} of its current limit. "
        f"Its level c is {float(entry.level):.3g}, γ is {float(entry.gamma):.3g} and "
        f"β is {float(entry.beta):.3g}; "
        f"up to β = {float(entry.largest_beta):.3g}, u* + β·gᵀ∇B is within the set-point range."
    )


def _timing(problem: Problem, measured: float, relaxed: bool) -> str:
    cycle = problem.link.period + problem.link.delay
    found = (
        f"hostile simulation left no set at a period plus delay of {1000 * measured:.3g} ms"
        if measured
        else "hostile simulation left a set at every period tried"
    )
    return (
        f"Measured when the certificate was found, not proven and not checked: {found}. "
        f"The bench's period plus delay is {1000 * cycle:.3g} ms."
        + (
            " A smaller gamma under [paper] may tolerate a slower loop."
            if measured < cycle and relaxed
            else ""
        )
    )


def _loads(share: float) -> str:
    if share == 1:
        return "Each load stays within its declared range, and may step at any time."
    if share == 0:
        return "Each load stays at its nominal value: none of its declared range is covered."
    return f"Each load stays within {share:.0%} of the way from nominal to the edges of its declared range."
