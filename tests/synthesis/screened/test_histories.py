from itertools import product

import numpy as np
import pytest

from benchmarks.second_plant import best_with_drop
from synthesis.check.screened.histories import Moves, load_histories, set_point_histories
from synthesis.check.screened.responses import output_of

AGES = np.linspace(0, 6, 120)


def response(rng, ages):
    """A steady gain, and two swings that fade."""
    swings = sum(
        rng.normal() * np.exp(-rng.uniform(1, 3) * ages) * np.cos(rng.uniform(0, 9) * ages) for _ in range(2)
    )
    return rng.normal() + np.append(swings[:-1], 0)


@pytest.mark.parametrize("apart", [1, 3, 20])
def test_a_loads_history_is_the_best_of_all_that_keep_its_dwell(apart):
    ages, rng = np.arange(10) / 4, np.random.default_rng(apart)
    every = np.array(list(product([-0.2, 0.5], repeat=10)))
    allowed = np.array([x for x in every if (np.diff(np.flatnonzero(np.diff(x))) >= apart).all()])
    steps, levels = np.array([response(rng, ages) for _ in range(20)]), np.empty((20, 10))
    load_histories(steps, ages, -0.2, 0.5, (apart > 1) * apart / 4, levels)
    assert output_of(steps, levels) == pytest.approx(output_of(steps[:, None], allowed).max(axis=1))


@pytest.mark.parametrize("seed", range(25))
def test_a_set_points_history_is_allowed_and_near_the_linear_programs_optimum(seed):
    rng = np.random.default_rng(seed)
    low, high = rng.choice([0, -0.1, -0.5]), rng.choice([0.1, 0.5])
    rate = rng.choice([0.1, 0.1, 1.0])
    burst, step, levels = 0.05 + rate * rng.choice([0.02, 0.5]), response(rng, AGES), np.empty((1, len(AGES)))
    set_point_histories(step[None], AGES, Moves(low, high, burst, rate, 0.0), True, levels)
    assert low <= levels.min() <= levels.max() <= high
    moves = np.abs(np.diff(levels[0]))
    if levels[0, 0] == 0 and moves.any():
        moves[np.flatnonzero(moves)[0]] = 0  # The drop.
    total = np.append(0, moves.cumsum())
    for young in range(len(moves)):
        assert (
            total[young + 1 :] - total[young] <= burst + rate * (AGES[young:-1] - AGES[young]) + 1e-9
        ).all()
    best, steady = (
        output_of(step, best_with_drop(step, AGES, low, high, burst, rate)),
        step[-1] * np.r_[low, high],
    )
    assert output_of(step, levels[0]) - steady.max() >= 0.85 * (best - steady.max()) - 1e-9
