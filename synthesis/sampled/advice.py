"""Says what would do when there is no certificate. What it says can be certified has been."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from plant.powerflow import OperatingPoint
from synthesis.check.sampled.channel import SIDES
from synthesis.check.sampled.power import PowerBounds
from synthesis.problem import Problem
from synthesis.sampled.barriers import TooSlow, holding, shortfall
from synthesis.sampled.design import GuardFailed, TooNarrow, all_channels, design
from synthesis.sampled.trial import TooLong
from synthesis.work import Progress

_SHORTEST_PERIOD = 0.001
_MOST_TRIALS = 3


def explain(
    problem: Problem, network: PowerBounds, start: OperatingPoint, failure: Exception, progress: Progress
) -> str:
    problem, narrow, changes = _with_wider_ranges(problem, network, start)
    trials = 0
    for changed, timing in _faster(problem, unchanged_too=bool(changes)):
        try:
            design(changed, network, start, progress)
        except GuardFailed:
            if (trials := trials + 1) == _MOST_TRIALS:
                break
        except TooLong:
            break
        except (TooSlow, TooNarrow):
            continue
        else:
            return f"{narrow or failure}. It can be certified with {'; '.join(changes + timing)}."
    needed = f"It needs {'; '.join(changes)}, and more: no" if changes else "No"
    return (
        f"{narrow or failure}. {needed} shorter period and delay that was tried would do. "
        "Move the limits further from the operating point, or narrow the loads' ranges."
    )


def _with_wider_ranges(
    problem: Problem, network: PowerBounds, start: OperatingPoint
) -> tuple[Problem, str, list[str]]:
    """The problem with ranges that hold every limit; the first limit that was not held; the changes."""
    grid, first, short = problem.grid, "", []
    for pair in all_channels(problem, network, start, 0.0).values():
        for channel in pair:
            ends = list(channel.range)
            for sign in SIDES.values():
                if shortfall(channel, sign) > 0:
                    ends[sign < 0] = _outward(holding(channel, sign), -sign)
                    first = first or (
                        f"{channel.describe(sign)} cannot be held: against the worst that the network can "
                        f"do, that takes a {channel.key.upper()} set-point of {ends[sign < 0]:g} pu, and "
                        f"its range ends at {channel.end(-sign):g} pu"
                    )
            if tuple(ends) != channel.range:
                unit, wider = grid.inverters[grid.index(channel.unit.name)], (ends[0], ends[1])
                unit = replace(unit, p_range=wider) if channel.key == "p" else replace(unit, q_range=wider)
                grid = grid.with_inverter(unit)
                short.append((channel.key, unit.name, wider))
    changes: dict[str, list[str]] = {}
    for key, name, (low, high) in short:
        changes.setdefault(f"{key}_range_pu = [{low:g}, {high:g}]", []).append(name)
    return (
        replace(problem, grid=grid),
        first,
        [f"{key} for {', '.join(names)}" for key, names in changes.items()],
    )


def _faster(problem: Problem, unchanged_too: bool) -> Iterator[tuple[Problem, list[str]]]:
    """Ever shorter timing, with the changes as they would be written in a bench file."""
    link, given_up = problem.link, []
    if unchanged_too:
        yield problem, []
    if link.survive_agent_loss:
        link, given_up = replace(link, survive_agent_loss=False), ["survive_agent_loss = false"]
        yield replace(problem, link=link), given_up
    while link.period > _SHORTEST_PERIOD or link.delay > _SHORTEST_PERIOD:
        longer = max(link.period, link.delay)
        period, delay = (
            min(time, max(_SHORTEST_PERIOD, float(f"{longer / 2:.2g}"))) for time in (link.period, link.delay)
        )
        link = replace(link, period=period, delay=delay)
        yield replace(problem, link=link), [*given_up, f"period_s = {period:g} and delay_s = {delay:g}"]


def _outward(value: float, sign: int) -> float:
    """Rounds to three digits, away from the range."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) + 1e-9)) - 2)
    return float(f"{sign * (math.floor(sign * value / unit) + 1) * unit:.4g}")
