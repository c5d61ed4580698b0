"""The bounds on slowed set-points hold the worst that a linear program can do to the linear part."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog

from synthesis.check.interval import between, exact, stack
from synthesis.check.ramp import at_nominal, open_loop
from synthesis.check.ramp.loop import RampLoop
from synthesis.check.ramp.moves import Moves, RateLimit
from synthesis.check.small_gain.linear import LinearResponse
from tests.synthesis.ramp.benches import BENCHES

TICK, TICKS, LOW, HIGH = 0.02, 30, -0.1, 0.3
STEP, RATE, DELAY = 0.05, 0.1, 0.2


def step_responses(system):
    """By age in ticks, signal and set-point."""
    a, b, c, d = system.a.mid, system.b.mid[:, system.set_points], system.c.mid, system.d.mid
    rest = np.linalg.solve(a, b)
    final = d[:, system.set_points] - c @ rest
    return np.array([final + c @ expm(a * TICK * k) @ rest for k in range(TICKS)]), final


def worst(steps, final, dropped_at):
    """The highest signal. Unknowns: the first set-point, and then each tick's rise and fall, oldest first."""
    ages = np.arange(TICKS)[::-1][: TICKS - dropped_at]
    gain = np.hstack([final, steps[ages], -steps[ages]]) - (dropped_at > 0) * steps[
        dropped_at - 1
    ] * np.hstack([1, np.ones(len(ages)), -np.ones(len(ages))])
    sums = np.tril(np.ones((len(ages), len(ages))))
    level = np.hstack([np.ones((len(ages), 1)), sums, -sums])
    first, last = np.triu_indices(len(ages))
    window = sums[last] - sums[first] + np.eye(len(ages))[first]
    rows = sparse.csr_array(np.vstack([level, -level, np.hstack([window[:, :1] * 0, window, window])]))
    most = np.hstack([[HIGH] * len(ages), [-LOW] * len(ages), STEP + RATE * ((last - first) * TICK + DELAY)])
    return -linprog(-gain, rows, most, bounds=[(LOW, HIGH)] + [(0, None)] * (2 * len(ages))).fun


@pytest.mark.parametrize("name", ["pair", "gridkit"])
def test_no_slowed_set_point_passes_the_bound_and_some_come_near(name):
    loop, rng = open_loop(BENCHES[name](), True), np.random.default_rng(0)
    ones = np.ones(len(loop.circuit.units))
    moves = Moves(loop.response, exact(np.tile(ones, 2)), RateLimit(STEP * ones, RATE * ones, DELAY, 5.0))
    bound = moves(between(LOW * np.tile(ones, 2), HIGH * np.tile(ones, 2)))
    steps, final = step_responses(loop.response.system)
    shares = []
    for row, column in rng.permutation(np.argwhere(bound.size > 1e-3))[:8]:
        for sign, end in ((1, bound.hi), (-1, bound.lo)):
            reached = max(
                worst(sign * steps[:, row, column], sign * final[row, column], k) for k in (0, 1, 5)
            )
            assert reached <= sign * end[row, column] + 1e-9
            shares.append(reached / max(sign * end[row, column], 1e-9))
    assert np.median(shares) > 0.6


@pytest.mark.parametrize("name", ["pair", "gridkit"])
def test_traced_errors_hold_the_linear_part_with_those_errors_in_it(name):
    problem, rng = BENCHES[name](), np.random.default_rng(0)
    loop = open_loop(problem, True)
    system, count = loop.response.system, len(loop.circuit.units)
    slow = RampLoop(loop, at_nominal(problem), RateLimit(np.ones(count), np.ones(count), 0.1, 5.0), True)
    w = np.zeros(loop.response.inputs)
    w[system.set_points] = 1e-3
    turn, inputs = slow.turn(exact(np.zeros(2 * count))), between(-np.zeros(slow.size), np.zeros(slow.size))
    slow._offset = slow._offset * 0.0
    for _ in range(30):
        signals, needed = turn(stack([between(-w, w), inputs[len(w) :]]))
        inputs = needed
    bound, nominal, passed = stack(signals).size, loop.response.peak @ w, False
    rows = np.hstack([x.start + np.arange(count) for x in system.rows[1:5]])
    for _ in range(4):
        k = np.zeros(system.d.lo.T.shape)
        np.add.at(
            k,
            (np.append(system.set_points, range(2 * count)), rows),
            slow._errors * rng.choice([-1, 1], 4 * count),
        )
        a, b, c, d = (x.mid for x in (system.a, system.b, system.c, system.d))
        through = np.linalg.inv(np.eye(len(k)) - k @ d)
        closed = (a + b @ through @ k @ c, b @ through, c + d @ through @ k @ c, d @ through)
        reached = (
            LinearResponse(replace(system, **dict(zip("abcd", map(exact, closed), strict=True)))).peak @ w
        )
        assert (reached <= bound * 1.002 + 1e-6).all()
        passed |= (reached > 1.02 * nominal + 1e-6).any()
    assert passed, "the errors matter"
