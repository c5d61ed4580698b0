"""The search: variations on the runs that have come nearest to each limit.

Most changes fall just before a run's worst moment, since only they can make that moment worse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from hil.campaign.attacks import Attacker, corners, log_uniform, random_traits, sign
from hil.campaign.script import FULL, Columns, Levels, Script

SEARCH = "search"


@dataclass(frozen=True)
class WorstRun:
    """A run that came near one limit."""

    run: int
    peak: float
    room_used: float
    """The share that it used of the room between the start and the limit."""
    tick: int
    inverter: int
    script: Script


def vary(rng: Generator, worst_runs: Sequence[WorstRun], attacker: Attacker) -> Script:
    """`worst_runs` are one limit's, worst first."""
    columns, memory = attacker.columns, attacker.linear.memory
    worst_run, mate = (worst_runs[(rng.geometric(0.25) - 1) % len(worst_runs)] for _ in range(2))
    signals, traits = worst_run.script.signals.copy(), worst_run.script.traits.copy()
    if mate is not worst_run and rng.random() < 0.5:
        _cross(rng, signals, worst_run.tick, mate, columns)
    # After a drop an agent takes no command for a while, so a second attempt would not be like the first.
    dropped = signals[: worst_run.tick + 1, columns.dropouts].any()
    for moment in [worst_run.tick] if dropped else _repeat(rng, signals, worst_run.tick, memory):
        if rng.random() < 0.3:
            _warp(rng, signals, moment, memory)
        for _ in range(rng.geometric(0.5)):
            _change(rng, signals, _some_columns(rng, columns, worst_run.inverter), moment, memory)
    if rng.random() < 0.3:
        _disturb(rng, signals, worst_run.tick, attacker)
    if rng.random() < 0.4:
        chosen = rng.random(traits.shape) < 0.3
        other = random_traits(rng, columns.inverters) if mate is worst_run else mate.script.traits
        traits[chosen] = other[chosen]
    return Script(SEARCH, worst_run.script.ancestor, signals, traits)


def _disturb(rng: Generator, signals: Levels, moment: int, attacker: Attacker) -> None:
    """Bunches the writes before the worst moment, or changes when and where set-points drop."""
    columns, kind = attacker.columns, rng.random()
    dropouts = signals[:, columns.dropouts]
    tick = max(moment + 1 - attacker.lag - int(log_uniform(rng, 1, attacker.linear.memory)), 0)
    if kind < 0.15:
        signals[tick, columns.undelayed] = 0
        signals[tick + 1 : tick + 1 + max(attacker.lag, 1), columns.undelayed] = FULL
    elif kind < 0.4 or not dropouts.any():
        dropouts[:] = 0
        attacker.dropout(rng, signals, tick)
    elif kind < 0.7:
        shift = sign(rng) * int(log_uniform(rng, 1, attacker.linear.memory / 8 + 2))
        dropouts[:] = dropouts[_shifted(0, len(dropouts), shift, len(dropouts) - 1)]
    else:
        one, other = rng.integers(columns.inverters, size=2)
        dropouts[:, one] = dropouts[:, other] * (one != other)


def _cross(rng: Generator, signals: Levels, moment: int, mate: WorstRun, columns: Columns) -> None:
    """Takes some groups of signals from another run, shifted so that the two worst moments coincide."""
    source = _shifted(0, len(signals), mate.tick - moment, len(signals) - 1)
    units = columns.inverters
    for group in (
        slice(units),
        slice(units, 2 * units),
        columns.demands,
        columns.offsets,
        columns.undelayed,
        columns.dropouts,
    ):
        if rng.random() < 0.4:
            signals[:, group] = mate.script.signals[source, group]


def _repeat(rng: Generator, signals: Levels, moment: int, memory: int) -> range:
    """Copies the lead-up to the worst moment as often as it fits, so that one run makes several attempts."""
    lead_up = min(moment + 1, int(memory * log_uniform(rng, 0.3, 1.5)) + 1)
    spacing = lead_up + lead_up // 8 + 1
    pattern = signals[moment + 1 - lead_up :][:spacing].copy()
    moments = range(moment % spacing, len(signals), spacing)
    for copy in moments:
        start = copy + 1 - lead_up
        if start >= 0 and (copy > moment or rng.random() < 0.3):
            target = signals[start : start + len(pattern)]
            target[:] = pattern[: len(target)]
    return moments


def _warp(rng: Generator, signals: Levels, moment: int, memory: int) -> None:
    """Moves all that comes before some tick of the lead-up a little earlier or later."""
    start = max(moment - 2 * memory, 0)
    end = max(moment + 1 - int(log_uniform(rng, 1, memory)), start)
    shift = sign(rng) * int(log_uniform(rng, 1, memory / 4 + 2))
    signals[start:end] = signals[_shifted(start, end, shift, max(end - 1, 0))]


def _some_columns(rng: Generator, columns: Columns, target: int) -> np.ndarray:
    """Commands, loads or sensor errors: one quantity or all; of the target, the rest, any one, or all."""
    kind = rng.random()
    loads = columns.loads > 0 and kind < 0.2
    group = columns.demands if loads else columns.offsets if kind > 0.85 else columns.commands
    members = columns.loads if loads else columns.inverters
    row = int(rng.integers((group.stop - group.start) // members)) if rng.random() < 0.7 else None
    anyone, whose = int(rng.integers(members)), int(rng.integers(4))
    return _columns(
        group.start, group.stop, members, row, (target, target, anyone, -1)[whose], whose % 2 == 0
    )


@lru_cache(4096)
def _columns(start: int, stop: int, members: int, row: int | None, member: int, alone: bool) -> np.ndarray:
    """Of one member, or of all but that one."""
    table = np.arange(start, stop).reshape(-1, members)
    table = table if row is None else table[row][None]
    chosen = (np.arange(members) == member) == alone
    return (table[:, chosen] if chosen.any() else table).ravel()


def _shifted(start: int, end: int, shift: int, last: int) -> np.ndarray:
    """The ticks from `start` to `end`, moved, and kept from 0 to `last`."""
    return np.minimum(np.maximum(np.arange(start + shift, end + shift), 0), last)


def _change(rng: Generator, signals: Levels, chosen: np.ndarray, moment: int, memory: int) -> None:
    start = max(moment + 1 - int(log_uniform(rng, 1, 2 * memory)), 0)
    end = min(start + int(log_uniform(rng, 1, 4 * memory)), moment + memory // 4 + 2, len(signals))
    kind = rng.integers(8)
    if kind == 0:
        signals[start:end, chosen] = FULL * sign(rng)
    elif kind == 1:
        signals[start:end, chosen] = corners(rng, 1, 1, len(chosen))
    elif kind == 2:
        signals[start:end, chosen] *= -1
    elif kind == 3:
        signals[start:end, chosen] = signals[max(start - 1, 0), chosen]
    elif kind == 4:
        signals[start:end, chosen] = rng.integers(-FULL, FULL + 1)
    elif kind == 5:
        # A blow: lean one way for long, and jump to the other just before the worst moment.
        level, jump = FULL * sign(rng), max(moment + 1 - int(log_uniform(rng, 1, memory / 2)), 0)
        signals[max(jump - int(log_uniform(rng, memory / 8, memory)), 0) : jump, chosen] = -level
        signals[jump : moment + memory // 8 + 1, chosen] = level
    else:
        shift = sign(rng) * int(log_uniform(rng, 1, memory / 4 + 2))
        source = _shifted(start, end, shift, len(signals) - 1)
        signals[start:end, chosen] = signals[source[:, None], chosen]
