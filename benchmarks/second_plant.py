"""Attacks `screened`'s widest grants on a second plant, with an aim of its own.

The plant is the tests' unreduced model, which shares no code with `plant` or with the judge. Its own step
responses, with gains at a random corner of their tolerances, give the worst history of each set-point by a
linear program. `python -m benchmarks.second_plant FIRST LAST` tries those benches of the random population.
"""

from __future__ import annotations

import math
import sys
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.population import draw
from filter import Certificate
from hil.certificates.obtain import obtain_filter
from hil.errors import InputError
from plant.network import Real
from synthesis.pool import Pool
from synthesis.problem import Problem
from tests.plant.reference import Reference

_AGES, _DIRECTIONS = 80, 24


def best_history(step: Real, ages: Real, low: float, high: float, burst: float, rate: float) -> Real:
    """The levels, by age, that take an output with this step response highest under a token bucket."""
    count = len(step) - 1
    one, moves = sparse.eye(count), sparse.eye(count, count + 1) - sparse.eye(count, count + 1, 1)
    # The unknowns are the levels, the size of each move, and the tokens that are left after it.
    rows = [[moves, -one, None], [-moves, -one, None], [None, one, one]]
    rows.append([None, one, one - sparse.eye(count, count, -1)])
    most = np.r_[np.zeros(2 * count), np.full(count + 1, burst), rate * np.diff(ages)[: count - 1]]
    worth = np.r_[np.diff(step, prepend=0), np.zeros(2 * count)]
    bounds = [(low, high)] * (count + 1) + [(0, None)] * (2 * count)
    return linprog(-worth, sparse.bmat(rows), most, bounds=bounds).x[: count + 1]


def best_with_drop(step: Real, ages: Real, *bucket: float) -> Real:
    """The set-point may also have dropped to nominal, where the response is highest or lowest."""
    histories = [best_history(step, ages, *bucket)]
    for drop in {int(step.argmin()), int(step.argmax())} - {len(step) - 1, len(step) - 2}:
        older = best_history(step[drop + 1 :] - step[drop], ages[drop + 1 :], *bucket)
        histories.append(np.r_[np.zeros(drop + 1), older])
    return max(histories, key=lambda levels: np.diff(step, prepend=0) @ levels)


def _best_disturbance(step: Real, low: float, high: float, dwells: bool) -> Real:
    if not dwells:
        return np.where(np.diff(step, prepend=0) > 0, high, low)
    age = np.arange(len(step))
    ups, downs = np.where(age <= step.argmax(), high, low), np.where(age <= step.argmin(), low, high)
    return max(ups, downs, key=lambda levels: np.diff(step, prepend=0) @ levels)


class _Plant:
    """Inputs, from nominal: every Pset, every Qset, each load's P and Q, and each source's ω and voltage."""

    def __init__(self, problem: Problem, rng: np.random.Generator, settle_s: float) -> None:
        grid, allowed = problem.grid, problem.tolerance
        errors = 1 + rng.choice([-1, 1], (len(grid.inverters), 3)) * [
            allowed.droop,
            allowed.droop,
            allowed.tau,
        ]
        units = tuple(
            replace(unit, droop_p=unit.droop_p * p, droop_q=unit.droop_q * q, tau=unit.tau * tau)
            for unit, (p, q, tau) in zip(grid.inverters, errors, strict=True)
        )
        self._grid, count = replace(grid, inverters=units), len(units)
        self.model = Reference(self._grid, [[0.0] * count] * 2 + [[1.0] * count], [0.0] * len(grid.sources))
        self.disturbances = [
            (ends[0] - nominal, ends[1] - nominal, span.dwell > 0)
            for load, span in zip(grid.loads, problem.load_ranges, strict=True)
            for ends, nominal in ((span.p, load.power.real), (span.q, load.power.imag))
        ] + [
            (ends[0] - nominal, ends[1] - nominal, False)
            for tie in grid.sources
            for ends, nominal in ((tie.omega_range, tie.omega), (tie.voltage_range, tie.voltage))
        ]
        self.rest = self.follow(np.zeros(2 * count + len(self.disturbances)), np.array([1.5 * settle_s]))[-1]

    def follow(self, inputs: Real, times: Real) -> Real:
        """By time: each inverter's angle, ω, v, P and Q."""
        grid, count = self._grid, len(self._grid.inverters)
        pairs = iter(inputs[2 * count :].reshape(-1, 2))
        loads = tuple(replace(load, power=load.power + complex(*next(pairs))) for load in grid.loads)
        sources = tuple(
            replace(tie, omega=tie.omega + omega, voltage=tie.voltage + voltage)
            for tie, (omega, voltage) in zip(grid.sources, pairs, strict=True)
        )
        self.model.grid = replace(grid, loads=loads, sources=sources)
        nominal = np.array([(unit.p_set, unit.q_set) for unit in grid.inverters]).T
        return np.array(self.model.follow(*nominal + inputs[: 2 * count].reshape(2, count), times))


def _excesses(problem: Problem, measured: Real) -> Real:
    """Along the last axis, each limit's quantity less that limit. The current has one for each direction."""
    columns = []
    for index, unit in enumerate(problem.grid.inverters):
        (angle, omega, v, p, q), own = np.moveaxis(measured[..., index], -1, 0), problem.limits.of(unit.name)
        columns += [own.voltage[0] - v, v - own.voltage[1], own.omega[0] - omega, omega - own.omega[1]]
        for turn in np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS:
            columns.append((math.cos(turn) * p + math.sin(turn) * q) / v / unit.rating - own.current)
        for value, most in ((angle - measured[..., 0, 0], own.angle), (p, unit.p_limit), (q, unit.q_limit)):
            columns += [] if most is None else [value - most, -value - most]
    return np.stack(columns, axis=-1)


def attack(problem: Problem, certificate: Certificate, boxes: Real, seed: int, replays: int = 2) -> float:
    """The largest share that a history inside these boxes uses of the room between rest and a peak limit."""
    settle_s, units = certificate.data["settle_s"], problem.grid.inverters
    plant, ages = (
        _Plant(problem, np.random.default_rng(seed), settle_s),
        np.linspace(0, 1, _AGES) ** 1.5 * settle_s,
    )
    start, inputs = _excesses(problem, plant.rest), len(boxes.T) + len(plant.disturbances)
    steps = np.array(
        [(_excesses(problem, deepcopy(plant).follow(x, ages)) - start) / 0.01 for x in 0.01 * np.eye(inputs)]
    ).transpose(2, 0, 1)
    entries = [certificate.data["inverters"][unit.name] for unit in units] * 2
    buckets = [(x["step"] + x["rate"] * problem.link.delay, x["rate"]) for x in entries]

    def history(responses: Real, exact: bool) -> Real:
        set_points = [
            best_with_drop(step, ages, *box, *bucket) if exact else _best_disturbance(step, *box, True)
            for step, box, bucket in zip(responses, boxes.T, buckets, strict=False)
        ]
        others = zip(responses[len(buckets) :], plant.disturbances, strict=True)
        return np.array([*set_points, *(_best_disturbance(step, *ends) for step, ends in others)])

    def estimate(output: int, exact: bool) -> float:
        return float(
            (np.diff(steps[output], prepend=0) * history(steps[output], exact)).sum() / -start[output]
        )

    likely = sorted(range(len(start)), key=lambda output: -estimate(output, False))[:10]
    used = 0.0
    for output in sorted(likely, key=lambda output: -estimate(output, True))[:replays]:
        levels, replayed = history(steps[output], True), deepcopy(plant)
        moments = [
            k for k in reversed(range(_AGES - 1)) if np.abs(levels[:, k] - levels[:, k + 1]).max() > 1e-9
        ]
        ends = [*-ages[moments], 0.1 * settle_s]
        replayed.follow(levels[:, -1], np.array([settle_s]))
        for k, span in zip(moments, np.diff(ends), strict=True):
            seen = _excesses(
                problem, replayed.follow(levels[:, k], np.linspace(0, span, 2 + int(400 * span / settle_s)))
            )
            used = max(used, float((1 - seen / start).max()))
        used = max(
            used,
            float(
                (1 - _excesses(problem, replayed.follow(levels[:, 0], np.array([settle_s]))) / start).max()
            ),
        )
    return used


def widest_grant(problem: Problem, certificate: Certificate, seed: int) -> Real:
    """For commands far out in random directions."""
    ratings = np.tile([unit.rating for unit in problem.grid.inverters], 2)
    wanted = np.random.default_rng(seed).uniform(-2, 2, len(ratings)) * ratings
    return Pool(problem, certificate).share(np.array([wanted, wanted]), np.zeros((2, len(wanted)))).boxes


def main() -> int:
    used = []
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        with TemporaryDirectory() as folder:
            bench = draw(seed, "screened", Path(folder))
        try:
            certificate = obtain_filter(bench, "screened").certificate
        except InputError:
            print(f"{seed} refused", flush=True)
            continue
        used.append(attack(bench.problem, certificate, widest_grant(bench.problem, certificate, seed), seed))
        print(f"{seed} used {used[-1]:.1%} of the room to a limit", flush=True)
    print(
        f"{len(used)} certified, {sum(x > 1 for x in used)} broken; the worst used {max(used, default=0):.1%}"
    )
    return int(max(used, default=0) > 1)


if __name__ == "__main__":
    sys.exit(main())
