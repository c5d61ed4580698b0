"""Finds the widest box that `synthesis.check.box` can prove.

Every inverter gets the same half-widths as shares of its rating. The widest box in P alone and the widest in
Q alone fix their proportion; where the two trade off along a line, that gives the largest area.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from synthesis.advice.changes import narrowed, widest_range
from synthesis.check.proof import FalseCertificate
from synthesis.check.small_gain.boxes import freedom
from synthesis.check.small_gain.loop import Loop
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

NARROWEST = 0.001
"""The least half-width worth a certificate, as a share of rating."""
_SPARE = 0.995
"""Leaves room for the last digits of another machine's power flow."""
_FAIR_PRICE = 0.75
"""Errors of λ and τ are covered if this much of the width is left."""
_TASK = "finding the box"


def find(problem: Problem, work: Work) -> dict[str, Any]:
    work.progress(_TASK, 0, 3)
    try:
        freedom(problem, _box(problem, 0, 0))
        loop = Loop(problem.grid)
    except FalseCertificate as error:
        raise NoCertificate(str(error)) from None

    def holds(p: float, q: float, mistuned: bool = False) -> bool:
        return _obstacle(loop, problem, _box(problem, p, q, mistuned)) is None

    def narrowest(changed: Problem) -> str | None:
        return _obstacle(loop, changed, _box(problem, NARROWEST, NARROWEST))

    if obstacle := narrowest(problem):
        raise NoCertificate(advice(problem, obstacle, narrowest))
    work.progress(_TASK, 1, 3)
    units = [unit for unit in problem.grid.inverters if unit.connected]
    whole_p = max((unit.p_range[1] - unit.p_range[0]) / unit.rating for unit in units)
    whole_q = max((unit.q_range[1] - unit.q_range[0]) / unit.rating for unit in units)
    p = largest(lambda p: holds(p, NARROWEST), NARROWEST, whole_p, within=1.05)
    q = largest(lambda q: holds(NARROWEST, q), NARROWEST, whole_q, within=1.05)
    work.progress(_TASK, 2, 3)

    def widths(scale: float) -> tuple[float, float]:
        return max(scale * p, NARROWEST), max(scale * q, NARROWEST)

    scale = largest(lambda scale: holds(*widths(scale)), NARROWEST / max(p, q), 1.05)
    if mistuned := holds(*widths(_FAIR_PRICE * scale), True):
        scale = largest(lambda scale: holds(*widths(scale), True), _FAIR_PRICE * scale, scale)
    work.progress(_TASK, 3, 3)
    return _box(problem, *widths(_SPARE * scale), mistuned)


def _box(problem: Problem, p: float, q: float, mistuned: bool = False) -> dict[str, Any]:
    def side(nominal: float, half: float, allowed: tuple[float, float]) -> list[float]:
        return [max(nominal - half, allowed[0]), min(nominal + half, allowed[1])]

    boxes = {
        unit.name: {
            "p": side(unit.p_set, p * unit.rating, unit.p_range),
            "q": side(unit.q_set, q * unit.rating, unit.q_range),
        }
        for unit in problem.grid.inverters
        if unit.connected
    }
    return {"covers_mistuning": mistuned, "inverters": boxes}


def _obstacle(loop: Loop, problem: Problem, data: dict[str, Any]) -> str | None:
    try:
        loop.prove(freedom(problem, data), problem.limits)
    except FalseCertificate as error:
        return error.words(problem)
    return None


def largest(holds: Callable[[float], bool], low: float, high: float, within: float = 1.005) -> float:
    """Bisects by ratio. `low` is known to hold."""
    if high > low and holds(high):
        return high
    while high > low * within:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def advice(
    problem: Problem, obstacle: str, narrowest: Callable[[Problem], str | None], mistuned: bool = False
) -> str:
    """Tries the `narrowest` box again with less of each load's range, and of a source's."""

    def with_loads(share: float) -> str | None:
        return narrowest(narrowed(problem, share, share))

    varying, keys = "loads", "p_range_pu and q_range_pu"
    if problem.grid.ties():
        varying, keys = (
            "loads and source",
            f"{keys}, and the source's voltage_range_pu and frequency_range_hz",
        )
    if steady := with_loads(0.001):
        return (
            f"even with steady {varying} and a box of ±{NARROWEST:.1%} of rating, {steady}. Widen the "
            "limits, move the nominal set-points away from them, or lower tolerance.set_point"
            + (", tolerance.droop and tolerance.tau" if mistuned else "")
        )
    share = largest(lambda share: with_loads(share) is None, 0.001, 1.0, within=1.02)
    example = f" (such as {widest})" if (widest := widest_range(problem, share * 0.95)) else ""
    return (
        f"with the {varying} stepping anywhere in their declared ranges, {obstacle}. A box exists if each "
        f"range is cut to {share * 95:.2g}% of its width{example}, and it grows as they are cut further: "
        f"lower tolerance.load, or narrow the loads' {keys}"
    )
