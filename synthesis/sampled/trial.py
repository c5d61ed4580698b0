"""Tries the overload guards in seeded simulations. That can reject a guard; it proves nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from plant.network import Complex, Real
from synthesis.problem import Problem
from synthesis.sampled.barriers import SMALL_STEP
from synthesis.sampled.loop import SampledRuns

TRUSTED_SHARE = 0.85
"""Of the current limit. A longer search finds higher peaks than the trial does, and needs the rest."""

_RUNS = 256
_MOST_STEPS = 6000
_LOAD_STEPS, _RESONANT_SHARE = 48, 0.25
_HOSTILE_TAUS, _SMALL_STEP_TAUS = 40, 3
_LEAST_SHARE = 0.4
_FAR = 1e9
_SHORT_PERIOD, _MOST_SHORT_PERIODS = 0.02, 8000
"""A trial steps through every period. This many are 16 time constants of 0.5 s, at 1 ms."""
_MOST_WORK = 200_000
"""In integration steps, at any period."""
_WRITES_PER_STEP = 10
"""About as many writes in flight cost as much as one integration step."""

_Progress = Callable[[int, int], None]


class TooLong(Exception):
    """A trial would take too long, and a shorter one would miss faults. The message says what to change."""


def _quiet(done: int, total: int) -> None:
    """For a caller that shows no progress."""


def unguarded(problem: Problem, data: Mapping[str, Any], progress: _Progress = _quiet) -> str | None:
    """Says which limit, if any, hostile dispatch with lost readings and dead agents comes too near."""
    limits, error = problem.limits, problem.tolerance
    for loop in hostile(problem, data, _RUNS, progress=progress):
        peaks = loop.stepped_current().max(axis=1)
        if not peaks.max() <= TRUSTED_SHARE * limits.current:
            return (
                f"{loop.units[int(peaks.argmax())].name}'s current limit of {limits.current:g} pu cannot be "
                f"guarded: simulated hostile dispatch and faults take it past {TRUSTED_SHARE:.0%} of that"
            )
        # The barriers hold these two only while every agent acts.
        for quantity, state, (low, high), margin in (
            ("voltage", loop.v, limits.voltage, error.voltage),
            ("frequency", loop.omega, limits.omega, error.omega),
        ):
            near = (loop.unattended & ((state < low + margin) | (state > high - margin))).any(axis=1)
            if near.any():
                return (
                    f"{loop.units[int(near.argmax())].name}'s {quantity} limit cannot be guarded: in "
                    "simulation it is reached after a lost reading or the death of an agent"
                )
    return None


def hindered(problem: Problem, data: Mapping[str, Any]) -> str | None:
    """The inverter, if any, whose command is changed when some make a small step from rest."""
    loop = SampledRuns(problem, data, _RUNS // 4, seed=0)
    shape = (2, len(loop.units), loop.runs)
    signs = np.where(_minority(loop), 1, loop.rng.choice([-1, 0, 1], (2, 1, loop.runs)))
    steps = SMALL_STEP * loop.rating * signs * loop.rng.choice([-1, 1], (2, 1, loop.runs))
    ranges = np.array([(unit.p_range, unit.q_range) for unit in loop.units]).T[..., None]
    commands = np.broadcast_to(np.clip(loop.set_points + steps, *ranges), shape)
    for _ in range(_ticks(loop, _SMALL_STEP_TAUS)):
        changed = (loop.write(commands) != commands).any(axis=(0, 2))
        if changed.any():
            return loop.units[int(changed.argmax())].name
        for _ in loop.wait():
            pass
    return None


def hostile(
    problem: Problem, data: Mapping[str, Any], runs: int, seed: int = 0, progress: _Progress = _quiet
) -> Iterator[SampledRuns]:
    """Yields the loop after each integration step."""
    loop = SampledRuns(problem, data, runs, seed)
    ticks = _ticks(loop, _HOSTILE_TAUS)
    _require_affordable(loop, ticks, data["delay"])
    # The guards let the frequency move only slowly, so some runs start near its limits.
    loop.shift_frequency(loop.rng.choice([0.0, 0.0, *_frequency_reach(loop, data)], runs))
    attack, faults, resonant = _Attack(loop, ticks), _Faults(loop, ticks), _ResonantLoads(loop)
    corners = loop.rng.integers(2, size=(2, 1, runs))
    for tick in range(ticks):
        progress(tick, ticks)
        commands, (pushes, ends) = attack.commands(tick, loop.power), resonant.at(loop.omega)
        commands[0] = np.where(resonant.pushing, pushes, commands[0])
        loop.write(commands, *faults.at(tick))
        if (tick + 1) % max(1, ticks // _LOAD_STEPS) == 0:
            corners = loop.rng.integers(2, size=corners.shape)
        loop.step_loads(np.where(resonant.runs, ends, corners[0]), corners[1])
        for _ in loop.wait():
            yield loop


class _Attack:
    """Square waves that set some inverters against the rest, and pushes that follow the power."""

    def __init__(self, loop: SampledRuns, ticks: int) -> None:
        rng, shape = loop.rng, (2, 1, loop.runs)
        # Behind by half a turn they pull against the rest; by a quarter, they are caught as the rest turn.
        self._phase = rng.random(shape) + _minority(loop) * rng.choice([0, 0.25, 0.5, 0.5, 0.5, 0.75], shape)
        self._ticks_per_turn = 4 * (ticks / 2) ** np.sqrt(rng.random(shape))
        self._kind = rng.choice(3, shape, p=[0.7, 0.15, 0.15])
        self._rating = loop.rating
        self._last = np.stack([loop.power.real, loop.power.imag]) / loop.rating

    def commands(self, tick: int, power: Complex) -> Real:
        now = np.stack([power.real, power.imag]) / self._rating
        wave = (tick / self._ticks_per_turn + self._phase) % 1 - 0.5
        resonant, self._last = now - self._last, now
        apart = now - now.mean(axis=1, keepdims=True)
        return np.where(np.choose(self._kind, [wave, resonant, apart]) > 0, _FAR, -_FAR)


class _ResonantLoads:
    """In some runs the loads, and mostly the commands too, step in time with a swing, so that it grows.

    They feed either all swings, or those of one inverter against the rest.
    """

    def __init__(self, loop: SampledRuns) -> None:
        rng, count = loop.rng, len(loop.units)
        self.runs = rng.random(loop.runs) < _RESONANT_SHARE
        self.pushing = self.runs & (rng.random(loop.runs) < 0.75)
        inertia = np.array([[unit.tau / unit.droop_p] for unit in loop.units])
        self._inertia, self._shares = inertia / inertia.sum(), loop.load_shares
        target = rng.integers(count + 1, size=loop.runs)
        self._targets = (np.arange(count)[:, None] == target) | (target == count)

    def at(self, omega: Real) -> tuple[Real, Any]:
        """The P commands, and which loads are at the top of their ranges."""
        ahead = (omega - (self._inertia * omega).sum(axis=0)) * self._targets
        ahead -= (self._inertia * ahead).sum(axis=0)
        return np.where(ahead > 0, _FAR, -_FAR), self._shares.T @ ahead < 0


class _Faults:
    """In half of the runs, some agents lose their readings or die, again and again."""

    def __init__(self, loop: SampledRuns, ticks: int) -> None:
        rng, link, runs = loop.rng, loop.problem.link, loop.runs
        few = _minority(loop)
        self._faulted = np.choose(rng.choice(3, runs), [few, ~few, True]) & (rng.random(runs) < 0.5)
        self._frozen = rng.choice([0, math.ceil(link.revert / link.period)], runs)
        self._over = self._frozen + np.ceil((ticks / 10) ** rng.random(runs))
        self._every = self._over + np.ceil(ticks * rng.uniform(0.03, 0.4, runs))
        self._first = rng.integers(self._every)

    def at(self, tick: int) -> tuple[Any, Any]:
        """Whose set-point is frozen, and whose is back at nominal."""
        since = (tick - self._first) % self._every
        faulted = self._faulted & (tick >= self._first) & (since < self._over)
        return faulted & (since < self._frozen), faulted & (since >= self._frozen)


def _minority(loop: SampledRuns) -> Any:
    """In each run, one inverter, a random half, or an area that is weakly tied to the rest."""
    count, rng = len(loop.units), loop.rng
    alone = np.arange(count)[:, None] == np.arange(loop.runs) % count
    half = rng.random(alone.shape) < 0.5
    # The slowest swing modes part the areas.
    ties = np.abs(loop.admittance)
    _, modes = np.linalg.eigh((np.diag(ties.sum(axis=1)) - ties) / np.sqrt(loop.rating * loop.rating.T))
    mode = (modes / np.sqrt(loop.rating))[:, np.minimum(rng.choice([1, 1, 2], loop.runs), count - 1)]
    area = mode * rng.choice([-1, 1], loop.runs) > 0.5 * rng.random(loop.runs) * np.abs(mode).max(axis=0)
    return np.choose(rng.choice(3, loop.runs, p=[0.5, 0.15, 0.35]), [alone, half, area])


def _frequency_reach(loop: SampledRuns, data: Mapping[str, Any]) -> list[float]:
    """Down and up to about where the guards stop the frequency."""
    start, ways = float(loop.plant.omega[loop.problem.grid.index(loop.units[0].name), 0]), []
    for unit in loop.units:
        guard = data["inverters"][unit.name]["guard"]["p"]
        ways.append([unit.droop_p * (end - unit.p_set) for end in guard["reach"][::2]])
        ways.append([0.8 * (guard[end] - start) for end in ("soft_min", "soft_max")])
    down, up = np.array(ways).T
    return [min(0.0, down.max()), max(0.0, up.min())]


def _ticks(loop: SampledRuns, taus: float) -> int:
    link = loop.problem.link
    tau = max(*(unit.tau for unit in loop.units), 5 * (link.period + link.delay))
    ticks = math.ceil(taus * tau / link.period)
    # A stiff bench is costly, but its set-points too must have the time to cross their reach and return.
    return max(min(ticks, _MOST_STEPS // loop.steps_per_tick), math.ceil(_LEAST_SHARE * ticks))


def _require_affordable(loop: SampledRuns, ticks: int, delay: float) -> None:
    period = loop.problem.link.period
    if period < _SHORT_PERIOD and ticks > _MOST_SHORT_PERIODS:
        enough = min(_SHORT_PERIOD, math.ceil(1e4 * period * ticks / _MOST_SHORT_PERIODS) / 1e4)
        raise TooLong(
            f"a period of {period:g} s is too short: the trial of the overload guard would take {ticks:,} "
            f"periods, and may take {_MOST_SHORT_PERIODS:,}. It needs period_s = {enough:g} or more."
        )
    if ticks * loop.steps_per_tick * (1 + delay / period / _WRITES_PER_STEP) > _MOST_WORK:
        raise TooLong(
            f"the trial of the overload guard would take too long: {ticks * loop.steps_per_tick:,} steps, "
            f"with {delay / period:.3g} periods of delay. "
            "Bring period_s, delay_s and tau_s closer together, or use ramp."
        )
