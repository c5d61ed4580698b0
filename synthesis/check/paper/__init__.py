"""Proves a `paper` certificate for the trigonometric model, with no solver and none of the search.

1. Each set lies within its outline, and each outline within the limits.
2. While all are within their outlines, each inverter's network current N lies in its polygon, and its
   current within its limit (`network`, in balls).
3. At every corner of that polygon, u* makes the barrier rise strictly on the set's boundary
   (`conditions`, in rationals). There the law's bounds only add β·|gᵀ∇B|² ≥ 0 to that rate.

So no set can be the first to be left, and all hold for ever.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from plant.grid import GridError
from plant.powerflow import equilibrium
from synthesis.check.paper import conditions, network
from synthesis.check.paper.entry import Entry, number, read_entry
from synthesis.check.proof import FalseCertificate, Proof
from synthesis.problem import Problem


@dataclass(frozen=True, kw_only=True)
class PaperProof(Proof):
    entries: Sequence[Entry]
    """Of the connected inverters, the reference first."""
    currents: Sequence[float]
    """The most that each carries, as a share of its limit."""


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    if data["neighbours"] not in ("barrier", "norm"):
        raise ValueError('"neighbours" must be "barrier" or "norm"')
    number(data["measured_cycle_s"], least=0)
    load_ranges = network.covered_loads(problem, float(number(data["load_share"], least=0, most=1)))
    try:
        point = equilibrium(problem.grid)
    except GridError as error:
        raise FalseCertificate(f"the bench has no operating point: {error}") from None
    on = [index for index, unit in enumerate(problem.grid.inverters) if unit.connected]
    entries = [read_entry(problem.grid, index, data["inverters"], index == on[0]) for index in on]
    for entry in entries:
        conditions.prove_set(problem, entry, (point.angle[entry.index], point.omega, point.v[entry.index]))
    currents = network.prove(problem, point, entries, load_ranges, data["neighbours"] == "norm")
    for entry in entries:
        conditions.prove_policy(problem, entry, entries[0])
    return PaperProof(
        load_ranges=load_ranges,
        longest_cycle=0.0,
        assumes_current=False,
        covers_mistuning=False,
        covers_sensor_errors=False,
        ranges={},
        entries=entries,
        currents=currents,
    )
