"""Explains a bench that has no certificate: whether its loads or the proof's caution is the cause."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from plant.grid import GridError
from synthesis.advice import trials
from synthesis.advice.changes import changes
from synthesis.limit import amount, difference
from synthesis.problem import Problem


def explain_refusal(problem: Problem, certifies: Callable[[Problem], bool]) -> Iterator[str]:
    """Each change that it names was tried with `certifies`."""
    try:
        nominal, stepped = trials.resting(problem.grid), trials.after_load_steps(problem)
    except GridError:
        return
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
        yield f"{seen}, past {limit.level(problem)}. No filter of commands can prevent that."
    else:
        yield (
            f"{seen}. That leaves {difference(problem, limit.quantity, limit.inverter, gap)} to "
            f"{limit.level(problem)}, for repeated steps, the tolerances, commands and the proof's caution."
        )
    for words, changed in changes(problem):
        if certifies(changed):
            yield f"It can be certified with {words}."
