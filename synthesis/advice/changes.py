"""The changes to a bench that could leave more room, each with its words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from synthesis.limit import amount, difference
from synthesis.problem import ContinuousLimits, Limits, LoadRange, Problem

_DWELL_S = 2.0
_PEAK, _PEAK_S = 1.25, 2.0
"""A peak rating to try, as a multiple of the current limit, and how long it may last."""


def changes(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """Each makes the proof's question easier. Only the user knows whether it is true of the bench."""
    if widest := widest_range(problem, 0.5):
        yield f"load ranges half as wide ({widest})", narrowed(problem, loads=0.5)
        if not all(allowed.dwell for allowed in problem.load_ranges):
            ranges = tuple(replace(x, dwell=x.dwell or _DWELL_S) for x in problem.load_ranges)
            words = f"dwell_s = {_DWELL_S:g} for each load, if it stands that long between steps"
            yield words, replace(problem, load_ranges=ranges)
    if problem.grid.ties():
        words = "the source's voltage_range_pu and frequency_range_hz half as wide"
        yield words, narrowed(problem, sources=0.5)
    if problem.tolerance.droop or problem.tolerance.tau:
        known = with_tolerances(problem, 0.5)
        keys = f"tolerance.droop = {known.tolerance.droop:g} and tolerance.tau = {known.tolerance.tau:g}"
        yield f"{keys}, if commissioning shows that", known
    if problem.limits.continuous is None:
        name = next(unit.name for unit in problem.grid.inverters if unit.connected)
        peak = amount(problem, "current", name, _PEAK * problem.limits.of(name).current)
        words = (
            f"today's limits as limits.continuous with longest_s = {_PEAK_S:g}, and a peak current "
            f"{_PEAK - 1:.0%} higher, which is {peak} for {name}, if the data sheets allow it"
        )
        yield words, replace(problem, limits=_with_peak(problem.limits))


def narrowed(problem: Problem, loads: float = 1.0, sources: float = 1.0) -> Problem:
    """With these shares of the loads' and of the sources' ranges, about their nominal values."""
    grid = problem.grid
    ranges = tuple(
        replace(x, p=_shrunk(x.p, load.power.real, loads), q=_shrunk(x.q, load.power.imag, loads))
        for load, x in zip(grid.loads, problem.load_ranges, strict=True)
    )
    ties = tuple(
        replace(
            x,
            voltage_range=_shrunk(x.voltage_range, x.voltage, sources),
            omega_range=_shrunk(x.omega_range, x.omega, sources),
        )
        for x in grid.sources
    )
    return replace(problem, load_ranges=ranges, grid=replace(grid, sources=ties))


def with_tolerances(problem: Problem, share: float) -> Problem:
    """With this share of the tolerances of the droop gains and of the time constants."""
    old = problem.tolerance
    return replace(problem, tolerance=replace(old, droop=old.droop * share, tau=old.tau * share))


def widest_range(problem: Problem, share: float) -> str | None:
    """What that share of its width leaves of the widest range of a load. None if no load varies."""

    def width(allowed: LoadRange, key: str) -> float:
        low, high = getattr(allowed, key)
        return float(high - low)

    ranges = problem.load_ranges
    _, index, key = max(((width(x, k), i, k) for i, x in enumerate(ranges) for k in "pq"), default=(0, 0, ""))
    if not key or not width(ranges[index], key):
        return None
    low, high = (
        difference(problem, "P" if key == "p" else "Q", "", end)
        for end in getattr(narrowed(problem, loads=share).load_ranges[index], key)
    )
    return f"{low.split()[0]} to {high} at bus {problem.grid.loads[index].bus}"


def _with_peak(limits: Limits) -> Limits:
    return replace(
        limits,
        current=_PEAK * limits.current,
        continuous=ContinuousLimits(limits.voltage, limits.omega, limits.current, _PEAK_S),
        own=tuple((name, _with_peak(own)) for name, own in limits.own),
    )


def _shrunk(ends: tuple[float, float], nominal: float, share: float) -> tuple[float, float]:
    return nominal + share * (ends[0] - nominal), nominal + share * (ends[1] - nominal)
