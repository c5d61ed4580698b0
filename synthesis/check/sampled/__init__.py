"""Proves a `sampled` certificate: balls for the network and the exponentials, rationals for the law."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from filter.guard import CHANNEL_KEYS, GUARD_KEYS, NOMINAL_SLACK
from plant.grid import GridError
from plant.powerflow import equilibrium
from synthesis.check.proof import FalseCertificate, Proof
from synthesis.check.sampled.barrier import check_barrier, number, require
from synthesis.check.sampled.channel import Channel, channels
from synthesis.check.sampled.power import PowerBounds, widened
from synthesis.problem import Problem

MOST_MEMORY = 1000


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    delay, spread = check_terms(problem, data)
    try:
        start = equilibrium(problem.grid)
    except GridError as error:
        raise FalseCertificate(f"the bench has no droop equilibrium to start from: {error}") from None
    ranges = widened(problem, spread)
    for name, disc in PowerBounds(problem).discs(ranges).items():
        require(name in data["inverters"], f"it has no entry for {name}")
        index = problem.grid.index(name)
        current = math.hypot(start.p[index], start.q[index]) / float(start.v[index])
        require(disc.current > current, f"{name}'s current is over its limit at the droop equilibrium")
        check_inverter(channels(problem, name, disc, start), data["inverters"][name], delay)
    return Proof(
        load_ranges=ranges,
        longest_cycle=problem.link.period + delay,
        assumes_current=True,
        covers_mistuning=True,
        covers_sensor_errors=True,
        ranges={},
    )


def check_terms(problem: Problem, data: Mapping[str, Any]) -> tuple[float, float]:
    """The delay and the spread of the loads, for which every entry must hold."""
    delay, spread = (float(number(data.get(key), f"the {key}")) for key in ("delay", "spread"))
    require(
        delay >= problem.link.delay,
        f"it allows for a delay of {delay:g} s, and the bench has {problem.link.delay:g} s",
    )
    require(problem.tolerance.tau < 1, "the bench's tolerance lets a time constant be zero")
    require(spread >= 0, "the spread of the loads is negative")
    return delay, spread


def check_inverter(pair: tuple[Channel, Channel], numbers: Mapping[str, Any], delay: float) -> None:
    """Proves one inverter's entry. It depends on the others' limits, but not on their entries."""
    name, memory = pair[0].unit.name, numbers["memory"]
    needed = writes_in_flight(pair[0].problem.link.period, delay)
    require(
        type(memory) is int and needed <= memory <= MOST_MEMORY,
        f"{name} remembers {memory!r} writes, and must remember from {needed} to {MOST_MEMORY}",
    )
    carry = number(numbers["carry"], f"{name}'s carry")
    require(carry >= 0, f"{name}'s carry is negative")
    for channel in pair:
        check_barrier(channel, numbers[channel.key], carry, delay)
    _check_guard(name, numbers["guard"])
    for channel in pair:
        _check_reach(channel, numbers["guard"][channel.key])


def has_reach(guard: Mapping[str, Any]) -> bool:
    return all("reach" in guard[key] for key in "pq")


def writes_in_flight(period: float, delay: float) -> int:
    """How many of the latest writes may be in force, or yet to come, when a measurement is taken."""
    return max(1, math.ceil(Fraction(delay) / Fraction(period)))


def _check_guard(name: str, numbers: Mapping[str, Any]) -> None:
    """The guard can only narrow the proven bounds. Its own must be finite and in order."""
    cap, cos, sin = (number(numbers[key], f"the {key} of {name}'s guard") for key in GUARD_KEYS)
    sane = cap > 0 and abs(cos * cos + sin * sin - 1) < 1e-6
    for channel in "pq":
        found = {key: number(numbers[channel][key], f"the {key} of {name}'s guard") for key in CHANNEL_KEYS}
        sane &= min(found[key] for key in ("droop", "step", "ease", "gain")) > 1 / Fraction(10**12)
        sane &= 0 < found["follow"] <= 1 and 0 < found["smoothing"] <= 1
        sane &= min(found["damping"], found["floor"]) >= 0 and found["soft_min"] <= found["soft_max"]
    require(sane, f"{name}'s overload guard has a number out of its range")


def _check_reach(channel: Channel, numbers: Mapping[str, Any]) -> None:
    """The guard always allows the middle of its reach, so that must be the nominal set-point."""
    if "reach" not in numbers and "pace" not in numbers:
        return
    what = f"{channel.unit.name}'s overload guard"
    low, nominal, high = (number(end, f"the reach of {what}") for end in numbers["reach"])
    require(
        low <= nominal <= high and abs(nominal - Fraction(channel.nominal)) < NOMINAL_SLACK / 2,
        f"the reach of {what} is not about the nominal {channel.key.upper()} set-point",
    )
    require(number(numbers["pace"], f"the pace of {what}") >= 0, f"the pace of {what} is negative")
