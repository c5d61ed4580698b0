"""The history of one input that drives one output of a linear plant furthest at a given instant.

Time runs backwards from that instant, as an age. `response[k]` is the step response at `ages[k]`, and its
last entry is the steady gain G. A history is `levels`: the input moves to `levels[k]` at `ages[k]`, and has
stood at the last level for ever. The output is then

    G·levels[0] + Σ (levels[k] − levels[k + 1])·(response[k] − G)

numba compiles these loops. They use nothing of another file, so its cache is always up to date.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from plant.network import Real
from synthesis.compile import compiled

_FIRST_MOVES = 5
"""A thorough search tries each of this many of the youngest turns of the response for the youngest move."""


class Moves(NamedTuple):
    """What one set-point may do.

    It stays from `low` to `high`, and moves by at most burst + rate·t in any time t.
    It may also drop to within `error` of 0 at any age, and then stays there.
    """

    low: float
    high: float
    burst: float
    rate: float
    error: float


@compiled
def load_histories(responses: Real, ages: Real, low: float, high: float, dwell: float, levels: Real) -> None:
    """Fills a row of `levels` for each row of `responses`. The input stands for `dwell` between steps.

    It is the exact optimum on these ages, by dynamic programming from the oldest.
    """
    count, older = len(ages), np.empty(len(ages), np.intp)
    for k in range(count):
        older[k] = k + 1
        while older[k] + 1 < count and ages[older[k] + 1] <= ages[k] + dwell:
            older[k] += 1
    gain = np.zeros((count + 1, 2))
    for row in range(len(responses)):
        response, steady = responses[row], responses[row, -1]
        for k in range(count - 1, -1, -1):
            up = (high - low) * (response[k] - steady)
            gain[k, 0] = max(gain[k + 1, 0], gain[older[k], 1] - up)
            gain[k, 1] = max(gain[k + 1, 1], gain[older[k], 0] + up)
        side, free = int(steady * high + gain[0, 1] > steady * low + gain[0, 0]), 0
        for k in range(count):
            levels[row, k] = high if side else low
            if k >= free and gain[k, side] > gain[k + 1, side]:
                side, free = 1 - side, older[k]


@compiled
def set_point_histories(responses: Real, ages: Real, moves: Moves, thorough: bool, levels: Real) -> None:
    """Fills a row of `levels` for each row of `responses`.

    It is the best of some strategies, and not the exact optimum. A `thorough` search tries more.
    """
    count, (low, high, burst, rate, error) = len(ages), moves
    all_turns, reserves, tried = np.empty(count, np.intp), np.empty(count), np.empty(count)
    for row in range(len(responses)):
        response, best = responses[row], -np.inf
        turns = all_turns[: _find_turns(response, ages, moves, all_turns, reserves)]
        # The best strategy: the ages of its drop and of its moves, its youngest level, and its two rules.
        kept = -1, 0, 0, 0.0, False, False
        for drop in (-1, int(np.argmin(response)), int(np.argmax(response))):
            at_drop = response[drop] if drop >= 0 else 0.0
            gain, start = response[-1] - at_drop, int(np.searchsorted(turns, drop + 1))
            edge, inwards = (high, -1) if gain > 0 else (low, 1)
            crossing = (
                drop + 1
            )  # Until this age the response has the wrong sign, so a move off the edge gains.
            while crossing < count - 1 and (response[crossing] - at_drop) * gain <= 0:
                crossing += 1
            for away in (0.0, burst, burst + rate * (ages[min(crossing, count - 1)] - ages[max(drop, 0)])):
                youngest = edge + inwards * min(away, high - low)
                held = gain * youngest + abs(at_drop) * error
                for first in range(start, min(start + _FIRST_MOVES * thorough, len(turns)) + 1):
                    for rule in range(4 if thorough else 2):
                        by_slope, saving = rule in (1, 2), rule in (0, 2)
                        added, last = _follow(
                            response, ages, moves, turns, reserves, first, youngest, by_slope, saving, tried
                        )
                        if held + added > best:
                            best, kept = held + added, (drop, first, last, youngest, by_slope, saving)
        drop, first, last, level, by_slope, saving = kept
        _follow(response, ages, moves, turns, reserves, first, level, by_slope, saving, tried)
        for k in range(count):
            levels[row, k] = level if k > drop else error * np.sign(response[drop])
            if first < last and k == turns[first]:
                level, first = tried[first], first + 1


@compiled
def _find_turns(response: Real, ages: Real, moves: Moves, turns: np.ndarray, reserves: Real) -> int:
    """The ages at which a move may pay: where the response turns, and often enough to keep the bucket in use.

    A turn's reserve is what must stay in the bucket, so that it is full at the next turn that gains more.
    Returns the number of turns.
    """
    found, steady = 0, response[-1]
    for k in range(len(ages) - 1):
        turned = k == 0 or (response[k] - response[k - 1]) * (response[k + 1] - response[k]) < 0
        if turned or (ages[k + 1] - ages[turns[found - 1]]) * moves.rate > moves.burst / 4:
            turns[found], found = k, found + 1
    for n in range(found):
        reserves[n] = 0.0
        for m in range(n + 1, found):
            needed = moves.burst - moves.rate * (ages[turns[m]] - ages[turns[n]])
            if needed <= 0 or abs(response[turns[m]] - steady) > abs(response[turns[n]] - steady):
                reserves[n] = max(needed, 0.0)
                break
    return found


@compiled
def _follow(
    response: Real,
    ages: Real,
    moves: Moves,
    turns: np.ndarray,
    reserves: Real,
    first: int,
    level: float,
    by_slope: bool,
    saving: bool,
    before: Real,
) -> tuple[float, int]:
    """Goes back in time from `level`, and moves as far as it may at each turn from `first` on.

    A move is upwards where the response is above its steady value; or, `by_slope`, where it then falls.
    Fills `before` with the level before each move.
    Returns the most that the moves add, and where to stop for that.
    """
    tokens, added, most, last = moves.burst, 0.0, 0.0, first
    for n in range(first, len(turns)):
        k = turns[n]
        if n > first:
            tokens = min(moves.burst, tokens + moves.rate * (ages[k] - ages[turns[n - 1]]))
        spent, upwards = (
            max(tokens - saving * reserves[n], 0.0),
            response[k] > response[k + 1 if by_slope else -1],
        )
        before[n] = max(moves.low, level - spent) if upwards else min(moves.high, level + spent)
        added += (level - before[n]) * (response[k] - response[-1])
        tokens, level = tokens - abs(level - before[n]), before[n]
        if added > most:
            most, last = added, n + 1
    return most, last
