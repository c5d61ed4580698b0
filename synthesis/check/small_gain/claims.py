"""Puts into words what the small-gain argument has shown."""

from __future__ import annotations

import math

from filter import Claims
from synthesis.check.interval import Interval, around
from synthesis.check.proof import Proof, StateRange
from synthesis.check.small_gain.loop import StateBounds
from synthesis.check.small_gain.remainder import Freedom
from synthesis.problem import Problem


def conclude(
    problem: Problem,
    allowed: Freedom,
    bounds: StateBounds,
    own: tuple[str, ...],
    premises: tuple[str, ...] = (),
) -> Proof:
    """`own` and `premises` are the filter's own sentences, its main claim first."""
    hertz = bounds.omega / around(math.tau, 1e-15) + problem.nominal_hz
    units = [unit for unit in problem.grid.inverters if unit.connected]
    proven = [
        own[0],
        f"Voltage stays within {_span(bounds.voltage)} pu, frequency within {_span(hertz)} Hz, and current "
        f"at or below {_up(bounds.current.hi.max())} of rating.",
        *own[1:],
    ]
    if problem.limits.angle is not None:
        proven.append(f"Angles to the reference inverter stay within {_up(bounds.angle.size.max())} rad.")
    if any(unit.p_limit is not None or unit.q_limit is not None for unit in units):
        proven.append("No inverter's output reaches its own p_limit_pu or q_limit_pu.")
    assumes = [
        "The run starts at the droop equilibrium, and no line or inverter is switched.",
        "Every inverter follows the droop model, and takes its set-points from this filter.",
        f"Droop gains are within {allowed.droop * 100:g}% of the bench's, and time constants within "
        f"{allowed.tau * 100:g}%."
        if allowed.droop or allowed.tau
        else "Droop gains and time constants are exactly the bench's: no error in them is covered.",
        f"A set-point in force is within {problem.tolerance.set_point * 100:g}% of rating of the "
        + ("one written." if premises else "box."),
    ]
    if problem.grid.loads:
        assumes.append("Each load stays within its declared range, where it may step at any time.")
    for tie in allowed.sources:
        low, high = (problem.nominal_hz + omega / math.tau for omega in tie.omega_range)
        assumes.append(
            f"Source {tie.name} stays connected, within {tie.voltage_range[0]:g} to "
            f"{tie.voltage_range[1]:g} pu and {low:g} to {high:g} Hz. Both may step at any time, "
            "but its phase does not jump."
        )
    if any(load.model == "power" for load in problem.grid.loads):
        assumes.append(
            "Bus voltages stay on the power-flow solution that they start on, which is proven to persist: "
            "they do not jump to a collapsed one."
        )
    ranges = {
        unit.name: StateRange(_ends(bounds.voltage[k]), _ends(bounds.omega[k]), float(bounds.current.hi[k]))
        for k, unit in enumerate(units)
    }
    claims = Claims(proven=tuple(proven), assumes=(*assumes, *premises))
    exact_gains = not (allowed.droop or allowed.tau) and bool(
        problem.tolerance.droop or problem.tolerance.tau
    )
    return Proof(claims, problem.load_ranges, None, covers_mistuning=not exact_gains, ranges=ranges)


def _ends(values: Interval) -> tuple[float, float]:
    return float(values.lo), float(values.hi)


def _span(values: Interval) -> str:
    return f"{math.floor(values.lo.min() * 1000) / 1000:.3f} to {_up(values.hi.max())}"


def _up(value: float) -> str:
    return f"{math.ceil(value * 1000) / 1000:.3f}"
