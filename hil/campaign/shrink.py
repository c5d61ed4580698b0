"""Cuts a failing script down to a short one that still breaks the same limit.

Each round simulates many single edits in one batch, then combinations of those that kept the failure
in another, and goes on from the simplest script that still fails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hil.campaign.batch import batch_size, simulate
from hil.campaign.envelope import Envelope
from hil.campaign.peaks import ceilings
from hil.campaign.script import Columns, Script
from hil.campaign.search import WorstRun

_MOST_ROUNDS = 15
_MOST_EDITS = 200
_MOST_COMBINATIONS = 60
_CUSHION = 0.02
"""The short script still passes the limit by this share of the room, or by half as much as the long one."""

_Edit = Callable[[Script], None]


@dataclass(frozen=True)
class Shrunk:
    script: Script
    peak: float
    inverter: int


def shrink(envelope: Envelope, limit: int, worst_run: WorstRun) -> Shrunk:
    ceiling = float(ceilings(envelope.problem)[limit])
    excess = worst_run.peak - ceiling
    goal = ceiling + excess * min(0.5, _CUSHION / max(worst_run.room_used - 1, 1e-12))
    attempt = partial(_attempt, envelope, limit, goal)
    script = worst_run.script
    best = Shrunk(
        replace(script, signals=script.signals[: worst_run.tick + 1]), worst_run.peak, worst_run.inverter
    )
    best = attempt(best.script, [[]])[0] or best
    rng = np.random.default_rng(worst_run.run)
    for _ in range(_MOST_ROUNDS):
        size = batch_size(envelope, len(best.script.signals))
        edits = _choose_edits(rng, best.script, envelope.columns, min(size, _MOST_EDITS))
        tried = zip(attempt(best.script, [[edit] for edit in edits]), edits, strict=True)
        kept = [(found, edit) for found, edit in tried if found and _cost(found) < _cost(best)]
        if not kept:
            break
        kept.sort(key=lambda pair: _cost(pair[0]))
        mixes = _mixes(rng, [edit for _, edit in kept], min(size, _MOST_COMBINATIONS))
        best = min((kept[0][0], *filter(None, attempt(best.script, mixes))), key=_cost)
    return best


def _attempt(
    envelope: Envelope, limit: int, goal: float, script: Script, trials: Sequence[Sequence[_Edit]]
) -> list[Shrunk | None]:
    """For each list of edits, the edited script up to the period in which it passes `goal`, if it does."""
    if not trials:
        return []
    scripts = [_edited(script, edits) for edits in trials]
    outcome = simulate(envelope, scripts)
    found: list[Shrunk | None] = []
    for run, peaks in enumerate(outcome.history[:, limit].T):
        tick = int(np.searchsorted(peaks, goal, side="right"))
        short = replace(scripts[run], signals=outcome.signals[: tick + 1, :, run].copy())
        inverter = int(outcome.peaks[limit, :, run].argmax())
        found.append(Shrunk(short, float(peaks[tick]), inverter) if tick < len(peaks) else None)
    return found


def _edited(script: Script, edits: Sequence[_Edit]) -> Script:
    copy = replace(script, signals=script.signals.copy(), traits=script.traits.copy())
    for edit in edits:
        edit(copy)
    return copy


def _cost(shrunk: Shrunk) -> tuple[int, int]:
    """How many values a reader has to follow, and then for how long."""
    signals = shrunk.script.signals
    changes = np.count_nonzero(np.diff(signals, axis=0, prepend=0))
    return int(changes + np.count_nonzero(shrunk.script.traits)), len(signals)


def _mixes(rng: np.random.Generator, edits: list[_Edit], count: int) -> list[list[_Edit]]:
    """The best few edits together, and then the best with random shares of the others."""
    lengths = np.unique(np.geomspace(2, max(len(edits), 2), count // 3 + 1).astype(int))
    mixes = [edits[:length] for length in lengths]
    for share in np.geomspace(0.03, 0.7, max(count - len(mixes), 0)):
        mixes.append([edits[0], *(edit for edit in edits[1:] if rng.random() < share)])
    return mixes


def _choose_edits(rng: np.random.Generator, script: Script, columns: Columns, count: int) -> list[_Edit]:
    """All sweeping edits, and as many of the fine ones as fit."""
    sweeping, fine = list(_sweeping_edits(script, columns)), list(_fine_edits(script))
    return [*sweeping, *(fine[index] for index in rng.permutation(len(fine))[:count])][:count]


def _sweeping_edits(script: Script, columns: Columns) -> Iterator[_Edit]:
    ticks, units = len(script.signals), columns.inverters
    yield partial(_usual_traits, slice(None))
    for parts in (1, 2, 4, 8):
        for part in range(parts):
            start, end = ticks * part // parts, ticks * (part + 1) // parts
            if start < end:
                yield partial(_skip, start, end)
            groups = (
                columns.offsets,
                columns.undelayed,
                columns.dropouts,
                columns.demands,
                slice(units),
                slice(units, 2 * units),
            )
            for group in groups if parts < 8 else ():
                if script.signals[start:end, group].any():
                    yield partial(_hold, group, start, end)
    for left in np.unique(np.geomspace(1, ticks, 12).astype(int))[:-1]:
        yield partial(_skip, 0, ticks - left)
        for group in (columns.offsets, columns.demands, columns.commands):
            yield partial(_anticipate, group, ticks - left)


def _fine_edits(script: Script) -> Iterator[_Edit]:
    signals, ticks = script.signals, len(script.signals)
    for place in np.argwhere(script.traits):
        yield partial(_usual_traits, tuple(place))
    changes = np.diff(signals, axis=0, prepend=0) != 0
    for column in np.flatnonzero(changes.any(axis=0)).tolist():
        yield partial(_hold, column, 0, ticks)
        moments = [*np.flatnonzero(changes[:, column]), ticks]
        stride = max(len(moments) // 4, 1)
        for index in range(0, len(moments) - 1, stride):
            end = moments[min(index + stride, len(moments) - 1)]
            yield partial(_hold, column, moments[index], end)
            yield partial(_anticipate, column, end - 1)
    for start in np.flatnonzero(changes.any(axis=1))[:20]:
        yield partial(_skip, 0, start)


def _usual_traits(where: slice | tuple[int, ...], script: Script) -> None:
    script.traits[where] = 0


def _hold(columns: slice | int, start: int, end: int, script: Script) -> None:
    """Nothing changes from `start` to `end`."""
    script.signals[start:end, columns] = script.signals[start - 1, columns] if start else 0


def _anticipate(columns: slice | int, tick: int, script: Script) -> None:
    """What stands at `tick` stands from the start."""
    script.signals[:tick, columns] = script.signals[tick, columns]


def _skip(start: int, end: int, script: Script) -> None:
    """Cuts those ticks out, and holds the last row for as long."""
    ticks = np.arange(len(script.signals))
    script.signals[start:] = script.signals[np.minimum(ticks[start:] + end - start, ticks[-1])]
