"""Explains a bench that has no certificate: whether its loads or the proof's caution is the cause."""

from __future__ import annotations

from plant.grid import GridError
from synthesis.advice import trials
from synthesis.advice.changes import widest_range
from synthesis.limit import amount, difference
from synthesis.problem import Problem


def unsafe_at_nominal(problem: Problem) -> str | None:
    """The limit that the bench breaks at rest with its safe set-points, if it has a state of rest."""
    try:
        return trials.breach_at_rest(problem, trials.resting(problem.grid))
    except GridError:
        return None


def load_step(problem: Problem) -> str | None:
    """What a step of the loads does to the nearest limit. None if there is no such step."""
    if not (problem.grid.ties() or widest_range(problem, 1.0)):
        return None
    try:
        nominal, stepped = trials.resting(problem.grid), trials.after_load_steps(problem)
    except GridError:
        return None
    limit = trials.nearest(problem, stepped, at_rest=False)
    start, peak = (
        amount(problem, limit.quantity, limit.inverter, x.towards(limit)) for x in (nominal, stepped)
    )
    varying = "the loads and the source" if problem.grid.ties() else "the loads"
    seen = (
        f"In simulation, with no command, one step of {varying} across their ranges takes the "
        f"{limit.quantity} of {limit.inverter} from {start} to {peak}"
    )
    if (gap := stepped.gap(limit)) < 0:
        return f"{seen}, past {limit.level(problem)}. No filter of commands can prevent that."
    return (
        f"{seen}. That leaves {difference(problem, limit.quantity, limit.inverter, gap)} to "
        f"{limit.level(problem)}, for repeated steps, the tolerances, commands and the proof's caution."
    )
