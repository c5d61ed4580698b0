"""Sizes the overload guards from the bench's network, inverters and timing.

Against a network of stiffness K, a push on Pset accelerates the power by K·λp/τ, and a push on Qset moves
it at the rate K·λq/τ. The gains are as high as the loop's lag allows in the stiffest mode. An inverter at
its cap follows the others only by going over it, by (their rate of change)·τ/(λ·gain); so all share one
limit on that rate.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from plant.grid import Inverter
from plant.network import Complex, Real, reduce
from plant.powerflow import OperatingPoint
from synthesis.check.sampled.channel import SIDES
from synthesis.problem import Problem
from synthesis.sampled.barriers import SMALL_STEP

CAUTIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
"""From the freest guard to one that passes little more than a small step."""

_CAP, _CAP_AND_JUMP = 0.63, 0.73
"""Of the current limit, at no caution: the most for the cap, and for the cap with a load step on top."""
_LEAST_REACH = 1.2 * SMALL_STEP
"""Of rating, at full caution."""
_TAUS_PER_STEP = 2.0
"""A swing dies down by the factor e in two time constants, and the next step waits as long."""
_BRAKE = 0.5
"""Of rating: what is kept back of the Pset range on a purely resistive network."""
_FREE_STEP = 0.18
"""Of rating, at no caution."""
_FOLLOWING = 0.15
"""Of the way from cap to limit: how far over its cap an inverter goes to follow the others."""
_FORCED = 0.7
"""Of the cap: the most power that a barrier forces on its inverter at the soft limits."""
_NOISE = 0.15
"""Of rating: the most that sensor noise moves a bound through the damping."""
_SWING_PHASE, _RATE_PHASE = 1.0, 0.5
"""Crossover frequency times lag, in the loops on Pset and on Qset. Each is unstable from about π/2."""
_SPRING = 0.22
"""A mode is critically damped at a quarter."""
_MEMORY = 2.5
"""In time constants: the least by which the slow copy of the state trails it."""
_LEAST_GAIN, _MOST_GAIN = 0.6, 2.5
_MOST_DAMPING = 2.0
"""In time constants."""


def guards(
    problem: Problem, start: OperatingPoint, data: Mapping[str, Any], caution: float
) -> dict[str, dict[str, Any]]:
    """A guard for each connected inverter, given the barriers in `data`."""
    on = [index for index, unit in enumerate(problem.grid.inverters) if unit.connected]
    units = [problem.grid.inverters[index] for index in on]
    far = reach(problem, start, caution)
    if len(units) == 1:
        return {units[0].name: with_reach(problem, units[0], _idle(units[0]), far)}
    reduction = reduce(problem.grid)
    stiffness, softest = _stiffness(reduction.y[np.ix_(on, on)])
    jumps = _load_jumps(problem)

    found = []
    for index, unit, stiff in zip(on, units, stiffness, strict=True):
        guard: dict[str, Any] = _loops(problem, unit, float(stiff), softest, data["delay"])
        turn = cmath.rect(1, math.pi / 2 + cmath.phase(reduction.y[index, index]))
        turned = turn * complex(start.p[index], start.q[index])
        resting, jump = abs(turned) / float(start.v[index]), float(jumps[index])
        guard.update(cap=_cap(problem, unit, resting, jump, guard["p"]["gain"], caution))
        guard.update(cos=turn.real, sin=turn.imag)
        for key, share in (("p", turned.real), ("q", turned.imag)):
            guard[key]["floor"] = abs(share) + 2 * SMALL_STEP * unit.rating
        found.append(guard)
    for key in "pq":
        _limit_rates(problem, units, found, key, caution)
        _limit_softly([data["inverters"][unit.name][key] for unit in units], found, key)
    _keep_range_to_stop(units, start.omega, found)
    return {unit.name: with_reach(problem, unit, one, far) for unit, one in zip(units, found, strict=True)}


def reach(problem: Problem, start: OperatingPoint, caution: float) -> float:
    """The share of rating by which set-points may leave the nominal ones.

    When some jump back, each inverter's power moves by its droop share of the jump, and swings as far again.
    """
    on = [index for index, unit in enumerate(problem.grid.inverters) if unit.connected]
    units = [problem.grid.inverters[index] for index in on]
    rating, share = np.array([(unit.rating, 1 / unit.droop_p) for unit in units]).T
    share /= share.sum()
    resting = np.hypot(start.p, start.q) / start.v + _load_jumps(problem)
    room = problem.limits.current * rating - resting[on]
    swing = 1e-9 + 2 * np.maximum(share * (rating.sum() - rating), (1 - share) * rating)
    widest = max(np.ptp([unit.p_range, unit.q_range], axis=1).max() / unit.rating for unit in units)
    free = max(min(float((room / swing).min()), widest), _LEAST_REACH)
    return float(free * (_LEAST_REACH / free) ** caution)


def with_reach(problem: Problem, unit: Inverter, guard: Mapping[str, Any], share: float) -> dict[str, Any]:
    """The guard, kept within that share of rating of the nominal set-points."""
    far, bounded = share * unit.rating, dict(guard)
    for key, nominal, (low, high) in (("p", unit.p_set, unit.p_range), ("q", unit.q_set, unit.q_range)):
        ends = [max(low, nominal - far), nominal, min(high, nominal + far)]
        pace = guard[key]["step"] * problem.link.period / (_TAUS_PER_STEP * unit.tau)
        bounded[key] = {**guard[key], "reach": ends, "pace": pace}
    return bounded


def _load_jumps(problem: Problem) -> Real:
    """The most that the declared load steps add to each inverter's current at once."""
    steps = np.array([complex(span.p[1] - span.p[0], span.q[1] - span.q[0]) for span in problem.load_ranges])
    return np.asarray(np.abs(reduce(problem.grid).h) @ np.abs(steps))


def swing_rate(problem: Problem) -> float:
    """Of the fastest mode in which inverters swing against each other, in rad/s."""
    units = problem.grid.inverters
    if sum(unit.connected for unit in units) == 1:
        return 0.0
    scale = np.sqrt([unit.connected * unit.droop_p / unit.tau for unit in units])
    return math.sqrt(np.linalg.norm(scale[:, None] * reduce(problem.grid).y * scale, 2))


def _idle(unit: Inverter) -> dict[str, Any]:
    """Alone on its island, an inverter carries the loads whatever is commanded. This guard never acts."""
    far = 1e4
    channel = {"step": far, "ease": far, "floor": far, "soft_min": -far, "soft_max": far}
    channel |= {"follow": 1.0, "gain": 1.0, "damping": 0.0, "smoothing": 1.0}
    p, q = {"centre": 0.0, "droop": unit.droop_p}, {"centre": unit.v0, "droop": unit.droop_q}
    return {"cap": far, "cos": 1.0, "sin": 0.0, "p": channel | p, "q": channel | q}


def _stiffness(y: Complex) -> tuple[Real, float]:
    """Each inverter's stiffness in the stiffest mode, and what share of that the softest mode has."""
    own = np.abs(y.diagonal()) + 1e-9
    # The last mode is that in which all move together.
    modes = np.linalg.svd(y / np.sqrt(np.outer(own, own)), compute_uv=False)
    return np.asarray(modes[0] * own), float(modes[-2] / modes[0])


def _loops(
    problem: Problem, unit: Inverter, stiffness: float, softest: float, delay: float
) -> dict[str, dict[str, float]]:
    """The gains of one inverter's two loops."""
    period = problem.link.period
    lag = delay + period / 2
    swing, rate = stiffness * unit.droop_p / unit.tau, stiffness * unit.droop_q / unit.tau
    # Power is differenced over `window`: long enough for the noise, whose share falls as the window grows.
    noise = 2 * problem.tolerance.power / _NOISE
    wanted = math.sqrt(lag**2 / 4 + noise * _SWING_PHASE / swing) - lag / 2
    window = max(period / 0.7, min(wanted, noise * _MOST_DAMPING * unit.tau))
    damping = min(_SWING_PHASE / (swing * (lag + window - period / 2)), _MOST_DAMPING * unit.tau)
    ease = 0.3 * unit.tau / max(lag, unit.tau / 20)
    # The lag in `rest` acts as more damping. With this gain, a mode midway is about critically damped.
    gain = min(max(_SPRING * swing * math.sqrt(softest) * (damping + lag) ** 2, _LEAST_GAIN), _MOST_GAIN)
    p = {"centre": 0.0, "droop": unit.droop_p, "gain": gain, "damping": damping / period}
    q = {"centre": unit.v0, "droop": unit.droop_q, "gain": min(_RATE_PHASE / (rate * lag), _MOST_GAIN)}
    return {
        "p": {**p, "smoothing": period / window, "ease": ease / unit.droop_p},
        "q": {**q, "damping": 0.0, "smoothing": 1.0, "ease": ease / unit.droop_q},
    }


def _cap(problem: Problem, unit: Inverter, resting: float, jump: float, gain: float, caution: float) -> float:
    """`jump` is the most that the declared load steps add to the current at once."""
    limit, small = problem.limits.current * unit.rating, SMALL_STEP * unit.rating
    free = min(_CAP * limit, _CAP_AND_JUMP * limit - jump)
    # At the least, a small step and the sensors' noise must find room.
    room = min(2 * small + (2 * small + _NOISE * unit.rating) / gain, free - resting)
    least = resting + max(room, 4 * small, jump / 2)
    return max(least, free + caution * (least - free))


def _limit_rates(problem: Problem, units: list[Inverter], found: list[Any], key: str, caution: float) -> None:
    """A push of `step` moves the state by λ·step/τ a second at first, and by λ·step/(τ + memory) for long."""
    error, period = problem.tolerance, problem.link.period
    # The push with which each answers, once it is at its current limit.
    answers = [
        max(problem.limits.current * unit.rating - guard["cap"], 0.1 * unit.rating) * guard[key]["gain"]
        for unit, guard in zip(units, found, strict=True)
    ]
    slowest = min(
        answer * guard[key]["droop"] / unit.tau
        for unit, guard, answer in zip(units, found, answers, strict=True)
    )
    rate = slowest * _FOLLOWING * (1 - caution / 2)
    for unit, guard, answer in zip(units, found, answers, strict=True):
        droop, least = guard[key]["droop"], 1.8 * SMALL_STEP * unit.rating
        free = max(least, min(_FREE_STEP * unit.rating, 2 * _FOLLOWING * answer))
        unseen = error.power * unit.rating + (error.omega if key == "p" else error.voltage) / droop
        step = free + caution * (least - free) + unseen
        guard[key].update(
            step=step, follow=period / max(step * droop / rate - unit.tau, _MEMORY * unit.tau, period)
        )


def _limit_softly(barriers: list[Any], found: list[Any], key: str) -> None:
    """Near its limit a barrier forces power on its inverter. All stop pushing before the first one does."""
    soft = []
    for name, sign in SIDES.items():
        states = []
        for barrier, guard in zip(barriers, found, strict=True):
            side, centre, droop = barrier[name], guard[key]["centre"], guard[key]["droop"]
            forced = sign * _FORCED * guard["cap"]
            sloped = (side["offset"] + forced + centre / droop) / (side["gain"] + 1 / droop)
            held = centre + droop * (side["hold"] + forced)
            states.append(max(sign * sloped, sign * held))
        soft.append(sign * min(states))
    for guard in found:
        guard[key].update(soft_min=min(soft), soft_max=max(soft))


def _keep_range_to_stop(units: list[Inverter], omega: float, found: list[Any]) -> None:
    """Keeps the frequency where every inverter has some of its Pset range left to stop its angle with.

    Through a reactance, a slipping angle changes P and so stops itself. Through a resistance it does not.
    """
    for name, sign, closer in (("soft_min", -1, max), ("soft_max", 1, min)):
        reaches = []
        for unit, guard in zip(units, found, strict=True):
            spare = sign * (unit.p_range[sign > 0] - unit.p_set) - _BRAKE * guard["sin"] ** 2 * unit.rating
            if guard["sin"] ** 2 > 0.5:
                reaches.append(omega + sign * unit.droop_p * max(spare, 3 * SMALL_STEP * unit.rating))
        for guard in found:
            guard["p"][name] = closer([guard["p"][name], *reaches])
    for guard in found:
        guard["p"]["soft_max"] = max(guard["p"]["soft_min"], guard["p"]["soft_max"])
