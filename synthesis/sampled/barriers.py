"""The widest barriers that a bench's timing allows, in closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from flint import arb

from filter import FLOATS
from filter.sampled import Barrier
from synthesis.check.sampled import MOST_MEMORY, writes_in_flight
from synthesis.check.sampled.channel import SIDES, Channel, hold_time

SMALL_STEP = 0.05
"""A step of this share of rating from the nominal set-point must pass untouched."""

_MARGIN = 1e-6
"""Share of rating that is left between a bound and what the checker can prove."""


class TooSlow(Exception):
    """A shorter period or delay would help. The message says what fails."""


@dataclass(frozen=True)
class Allowances:
    """What a certificate allows for, beyond what the bench declares."""

    delay: float
    reserve: float
    """Share of rating added to the network's bound, so that an entry outlasts small changes to it."""
    step: float
    """Share of rating by which a set-point may step from the nominal one without meeting a barrier."""


def holding(channel: Channel, sign: int, reserve: float = 0.0, inner: float | None = None) -> float:
    """The set-point nearest that side which the network cannot carry over its limit.

    With `inner`, the network may do whatever it can between that state and the limit.
    """
    unit, tolerance = channel.unit, channel.problem.tolerance
    limit = channel.limit(sign)
    inner = limit if inner is None else inner
    highest = max(inner, limit) if channel.key == "q" else channel.problem.limits.voltage[1]
    pressure = min(
        float(channel.pressure(sign, arb(inner))) + reserve * unit.rating,
        highest * float(channel.disc.current),
    )
    slip = (tolerance.set_point + _MARGIN) * unit.rating
    return (limit - channel.centre) / (channel.droop * (1 + tolerance.droop)) - sign * (pressure + slip)


def shortfall(channel: Channel, sign: int, reserve: float = 0.0) -> float:
    """By how much the set-point range is too narrow to hold that limit. No timing can make up for it."""
    return sign * (channel.end(-sign) - holding(channel, sign, reserve))


def barriers(pair: tuple[Channel, Channel], terms: Allowances) -> dict[str, Any]:
    """One inverter's entry, but for its guard. No `shortfall` may be positive."""
    problem, unit = pair[0].problem, pair[0].unit
    tau = unit.tau * (1 - problem.tolerance.tau)
    memory = writes_in_flight(problem.link.period, terms.delay)
    if memory > MOST_MEMORY:
        raise TooSlow(f"more than {MOST_MEMORY} writes would be in flight at once")
    # Past 30 time constants nothing is left of the state, and less memory of it would round to none.
    hold, delay = min(hold_time(problem) / tau, 30), terms.delay / tau
    carry = -math.expm1(-delay) / math.expm1(hold) * (1 + 1e-9) + 1e-12
    entry: dict[str, Any] = {"memory": memory, "carry": carry}
    for channel in pair:
        gain = 1 / (channel.droop * (1 + problem.tolerance.droop) * math.expm1(min(hold + delay, 30)))
        sides = {key: _side(channel, sign, gain, terms.reserve) for key, sign in SIDES.items()}
        entry[channel.key] = {"range": list(channel.range), "limits": list(channel.limits), **sides}
        require_useful(channel, entry, terms.step)
        _require_never_empty(channel, entry)
    return entry


def require_useful(channel: Channel, entry: dict[str, Any], share: float) -> None:
    """At rest, a step of that share of rating must pass, wherever it moves the state."""
    barrier = Barrier(entry[channel.key], entry["carry"], 1, FLOATS)
    for sign in SIDES.values():
        step = min(share * channel.unit.rating, sign * (channel.end(sign) - channel.nominal))
        measured = channel.start + sign * (channel.error + channel.droop * step)
        allowed = barrier.interval(measured)[sign > 0]
        if sign * (allowed - channel.nominal) < step - 1e-12 or sign * (measured - channel.limit(sign)) >= 0:
            raise TooSlow(
                f"to hold {channel.describe(sign)}, the filter would have to change set-points "
                f"within {100 * share:g}% of rating of the nominal one"
            )


def _side(channel: Channel, sign: int, gain: float, reserve: float) -> dict[str, float]:
    """The bound meets `holding` at the limit, and widens by `gain` for each unit of distance from it."""
    low, high = channel.limits
    inner = channel.limit(-sign)
    # Each pass narrows the layer in which the bound acts, and so what the network can do there.
    for _ in range(4):
        offset = holding(channel, sign, reserve, inner) + gain * (channel.limit(sign) - sign * channel.error)
        inner = min(high, max(low, (offset - channel.end(sign)) / gain + sign * channel.error))
    hold = min(channel.range[1], max(channel.range[0], holding(channel, sign, reserve)))
    return {"offset": offset, "gain": gain, "hold": hold}


def _require_never_empty(channel: Channel, entry: dict[str, Any]) -> None:
    numbers, carry = entry[channel.key], entry["carry"]
    barrier = Barrier(numbers, carry, 2, FLOATS)
    barrier.written.extend(channel.range)
    for key, sign in SIDES.items():
        side, end = numbers[key], channel.end(sign)
        for bend in (side["hold"], end):
            low, high = barrier.interval((side["offset"] - (bend + carry * end) / (1 + carry)) / side["gain"])
            if low > high + 1e-12:
                raise TooSlow(
                    f"{channel.describe(sign)} and its opposite cannot both be held: within one period "
                    "and delay, the network could push the inverter to either"
                )
