"""Proves a `ramp` certificate: `box`'s argument, with the set-points' share bounded by `moves`.

The certificate holds nothing but the claim: each inverter's box, step and rate, and the wait after a drop.
`by_phasors` (`phasors`) and `traces_errors` (`loop`) each choose a tighter and slower bound. All are sound.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from synthesis.check.interval import Interval, exact, stack
from synthesis.check.proof import FalseCertificate, Proof
from synthesis.check.ramp.loop import RampLoop
from synthesis.check.ramp.moves import RateLimit
from synthesis.check.ramp.moving import MovingLoop
from synthesis.check.ramp.phasors import PhasorLoop
from synthesis.check.ramp.site import SiteLoop, is_site
from synthesis.check.small_gain.boxes import conclude, freedom, sides
from synthesis.check.small_gain.loop import Loop, StateBounds
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.problem import Problem

_LAW_ROUNDING = 1e-9
"""The law counts its tokens in floating point."""
_MOST_UNITS_KEPT = 8


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    wanted = boxes(problem, data)
    return proof(problem, ramp_loop(problem, data).prove(wanted, problem.limits)[0])


def proof(problem: Problem, bounds: StateBounds) -> Proof:
    return conclude(problem, at_nominal(problem), bounds, problem.link.period + problem.link.delay)


def ramp_loop(problem: Problem, data: Mapping[str, Any]) -> RampLoop:
    """A small bench's loop is kept, since one run checks its certificate and then judges grants with it."""
    slowed = rate_limit(problem, data)
    for key in ("by_phasors", "traces_errors"):
        if not isinstance(data[key], bool):
            raise FalseCertificate(f'"{key}" must be true or false')
    build = _kept_loop if len(slowed.step) <= _MOST_UNITS_KEPT else _kept_loop.__wrapped__
    return build(problem, slowed, data["by_phasors"], data["traces_errors"])


@lru_cache(4)
def _kept_loop(problem: Problem, slowed: RateLimit, by_phasors: bool, traces_errors: bool) -> RampLoop:
    return RampLoop(open_loop(problem, by_phasors), at_nominal(problem), slowed, traces_errors)


def moving_loop(problem: Problem, data: Mapping[str, Any]) -> MovingLoop:
    """For a certificate whose boxes move. It has two more numbers, `slack` and `settle_s`."""
    wanted, slack, settle_s = boxes(problem, data), positive(data, "slack"), positive(data, "settle_s")
    if slack < 1:
        raise FalseCertificate('"slack" must be 1 or more')
    return MovingLoop(ramp_loop(problem, data), problem.limits, wanted, slack, settle_s)


def open_loop(problem: Problem, by_phasors: bool) -> Loop:
    if is_site(problem.grid):
        return SiteLoop(problem.grid, stepped=True)
    return (PhasorLoop if by_phasors else Loop)(problem.grid, stepped=True)


def at_nominal(problem: Problem) -> Uncertainty:
    """All that varies while the set-points that are written stay nominal."""
    points = {unit.name: {"p": [unit.p_set] * 2, "q": [unit.q_set] * 2} for unit in problem.grid.inverters}
    return freedom(problem, {"covers_mistuning": True, "inverters": points})


def boxes(problem: Problem, data: Mapping[str, Any]) -> Interval:
    """Those of P and then of Q, measured from nominal."""
    units = [unit for unit in problem.grid.inverters if unit.connected]
    nominal = np.array([unit.p_set for unit in units] + [unit.q_set for unit in units])
    return stack(sides(problem, data, key) for key in "pq") - nominal


def rate_limit(problem: Problem, data: Mapping[str, Any]) -> RateLimit:
    link, period, wait = problem.link, positive(data, "period_s"), positive(data, "wait_s")
    if period != link.period:
        raise FalseCertificate(f"it counts periods of {period:g} s, but the bench's are {link.period:g} s")
    entries = [data["inverters"][unit.name] for unit in problem.grid.inverters if unit.connected]
    step, rate = (np.array([positive(entry, key) for entry in entries]) for key in ("step", "rate"))
    # A drop may land as late as any write. A new agent starts with a full bucket, which the wait must earn.
    settling = float((exact(wait) - link.delay).lo)
    if not settling >= (step / rate).max():
        raise FalseCertificate(
            f"the wait of {wait:g} s after a drop is shorter than the delay plus the time to earn a step"
        )
    return RateLimit(tuple(step + _LAW_ROUNDING), tuple(rate + _LAW_ROUNDING), link.delay, settling)


def positive(data: Mapping[str, Any], key: str) -> float:
    value = data[key]
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise FalseCertificate(f'"{key}" must be a positive number')
    return float(value)
