"""Puts barriers and guards together, with the widest `Allowances` that the bench bears."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from plant.powerflow import OperatingPoint
from synthesis.check.sampled.channel import SIDES, Channel, channels
from synthesis.check.sampled.power import PowerBounds, widened
from synthesis.problem import Problem
from synthesis.sampled.barriers import SMALL_STEP, Allowances, TooSlow, barriers, shortfall
from synthesis.sampled.guard import CAUTIONS, guards, swing_rate
from synthesis.sampled.trial import hindered, unguarded
from synthesis.work import Progress

Pairs = dict[str, tuple[Channel, Channel]]

_LATENESS = ((1.0, 3 * SMALL_STEP), (0.5, SMALL_STEP), (0.0, SMALL_STEP))
"""Periods by which a tick may be late, each with the step that the barriers must still pass."""
RESERVE = 0.2
_LOADS = ((0.5, RESERVE), (0.5, 0.0), (0.25, 0.0), (0.0, 0.0))
"""The spread of the loads, as in `widened`, and the reserve, as in `Allowances`."""


class TooNarrow(Exception):
    """A set-point range cannot hold a limit, at any timing."""


class GuardFailed(TooSlow):
    """The barriers hold, but no guard passed its trials."""


def all_channels(problem: Problem, network: PowerBounds, start: OperatingPoint, spread: float) -> Pairs:
    discs = network.discs(widened(problem, spread))
    return {name: channels(problem, name, disc, start) for name, disc in discs.items()}


def in_range(pair: tuple[Channel, Channel], reserve: float) -> bool:
    return all(shortfall(channel, sign, reserve) <= 0 for channel in pair for sign in SIDES.values())


def design(
    problem: Problem, network: PowerBounds, start: OperatingPoint, progress: Progress, *, tried: bool = True
) -> dict[str, Any]:
    """A certificate's data. Raises what failed with the narrowest `Allowances`.

    If not `tried`, it has the freest guards, which may be unsafe.
    """
    by_spread = {spread: all_channels(problem, network, start, spread) for spread in {s for s, _ in _LOADS}}
    failure: Exception = TooNarrow()
    for late, step in _LATENESS:
        delay = problem.link.delay + late * problem.link.period
        for spread, reserve in _LOADS:
            pairs = by_spread[spread]
            if not all(in_range(pair, reserve) for pair in pairs.values()):
                continue
            try:
                entries = {
                    name: barriers(pair, Allowances(delay, reserve, step)) for name, pair in pairs.items()
                }
                data = {"delay": delay, "spread": spread, "inverters": entries}
                if not tried:
                    return _guarded(problem, start, data, CAUTIONS[0])
                return add_guards(problem, start, data, progress)
            except GuardFailed as error:
                failure = error
                break  # The guard is sized for the declared loads, so a smaller spread would not help it.
            except TooSlow as error:
                failure = error
    raise failure


def add_guards(
    problem: Problem, start: OperatingPoint, data: Mapping[str, Any], progress: Progress
) -> dict[str, Any]:
    """Gives each entry that has no guard the freest one with which the whole bench passes its trials."""
    entries = data["inverters"]
    swing, period = swing_rate(problem), problem.link.period
    # A guard that lags by over a quarter of a swing's period amplifies it. A short trial can miss that.
    if swing * (data["delay"] + period / 2) > math.pi / 2:
        raise TooSlow(
            f"the current limit of {problem.limits.current:g} pu cannot be guarded: the inverters swing at "
            f"{swing / math.tau:.3g} Hz, which is too fast for this link"
        )
    cautions = CAUTIONS if any("guard" not in entry for entry in entries.values()) else CAUTIONS[:1]
    for place, caution in enumerate(cautions, 1):
        task = f"trying overload guard {place} at a period of {period:g} s and a delay of {data['delay']:g} s"
        guarded = _guarded(problem, start, data, caution)
        if failure := unguarded(problem, guarded, partial(progress, task)):
            continue
        if place > 1:  # The steps of caution are coarse, so the one between is worth a trial.
            freer = _guarded(problem, start, data, (cautions[place - 2] + caution) / 2)
            guarded = guarded if unguarded(problem, freer, partial(progress, f"{task}, once more")) else freer
        if name := hindered(problem, guarded):
            raise GuardFailed(
                f"to guard {name}'s current limit of {problem.limits.current:g} pu, the filter would have "
                f"to change set-points within {100 * SMALL_STEP:g}% of rating of the nominal one"
            )
        return guarded
    raise GuardFailed(failure)


def _guarded(
    problem: Problem, start: OperatingPoint, data: Mapping[str, Any], caution: float
) -> dict[str, Any]:
    found, entries = guards(problem, start, data, caution), data["inverters"]
    return {**data, "inverters": {name: {"guard": found[name], **entries[name]} for name in found}}
