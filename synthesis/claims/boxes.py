"""What the certificates of `box`, `ramp`, `pooled` and `screened` say, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from filter import Claims
from plant.grid import Inverter
from plant.units.following import FollowingInverter
from plant.units.genset import Genset
from synthesis.check.interval import Interval, around
from synthesis.check.small_gain.boxes import BoxProof
from synthesis.problem import Problem

_PERSISTS = ", which is proven to persist"


def box(problem: Problem, data: Mapping[str, Any], proof: BoxProof) -> Claims:
    ratings = [unit.rating for unit in problem.grid.inverters if unit.connected]
    p, q = [
        abs(((side.hi - side.lo) / 2 / ratings).min() - problem.tolerance.set_point)
        for side in (proof.allowed.p_set, proof.allowed.q_set)
    ]
    proven = (
        "Any sequence of set-points inside the boxes, at any period and delay, keeps every inverter within "
        "its limits for all time on the nonlinear model. So does a dead agent's last set-point.",
        f"Voltage {_spans(problem, proof)}.",
        f"The narrowest boxes have half-widths of {p:.2%} of rating in P and {q:.2%} in Q.",
        *_angles(problem, proof),
        *_limiters(problem),
        *_at_rest(problem),
    )
    return Claims(proven, tuple(_judged_in_runs(problem)), tuple(_premises(problem, proof, "box")))


def ramp(problem: Problem, data: Mapping[str, Any], proof: BoxProof) -> Claims:
    proven = (
        "Any commands, slowed and cut by this filter, keep every inverter within its limits for all time on "
        "the nonlinear model. So do a dead agent's last set-point, and any set-points dropping to nominal "
        "at any time.",
        f"Voltage {_spans(problem, proof)}.",
        _pace(problem, data),
        *_angles(problem, proof),
        *_limiters(problem),
        *_at_rest(problem),
    )
    return Claims(proven, tuple(_judged_in_runs(problem)), _ramp_premises(problem, data, proof))


def pooled(problem: Problem, data: Mapping[str, Any], proof: BoxProof) -> Claims:
    """It says nothing of angles, which may be wider under a grant."""
    proven = (
        "Any commands, slowed and cut by this filter, keep every inverter within its limits for all time on "
        "the nonlinear model, in the certificate's boxes and in any that the checker passes as a grant. So "
        "do a dead agent's last set-point, and any set-points dropping to nominal at any time.",
        f"In the certificate's own boxes, voltage {_spans(problem, proof)}. A grant may go up to the limits.",
        _pace(problem, data),
        *_limiters(problem),
        *_at_rest(problem),
    )
    premise = (
        f"Every set-point in force in the last {data['settle_s']:g} s lies in the latest proven grant. "
        "That agents and allocator keep to this, whatever is lost, late or repeated, is tested, not proven."
    )
    return Claims(proven, tuple(_judged_in_runs(problem)), (*_ramp_premises(problem, data, proof), premise))


def screened(problem: Problem, data: Mapping[str, Any], facts: BoxProof) -> Claims:
    """Nothing is proven."""
    at_rest = " At rest, at the worst corners found, every inverter was within its continuous limits."
    simulated = (
        "Every limit is simulated, not proven. For the certificate's boxes and for each grant, the worst "
        "histories that the linearised grid gives for commands, drops to nominal and loads are replayed on "
        "the nonlinear model with mistuned gains. They kept every limit with a margin. A worse history may "
        "exist." + at_rest * bool(problem.limits.continuous),
        f"By those simulations, in the certificate's own boxes, voltage {_spans(problem, facts)}. A grant "
        "may go up to the limits, less the margin.",
        _pace(problem, data),
        *tuple(_judged_in_runs(problem)),
    )
    premise = (
        f"Every set-point in force in the last {data['settle_s']:g} s lies in the latest simulated grant. "
        "That agents and allocator keep to this, whatever is lost, late or repeated, is tested, not proven."
    )
    premises = (each.replace(_PERSISTS, "") for each in _ramp_premises(problem, data, facts))
    return Claims((), simulated, (*premises, premise))


def _spans(problem: Problem, proof: BoxProof) -> str:
    bounds = proof.bounds
    hertz = bounds.omega / around(math.tau, 1e-15) + problem.nominal_hz
    return (
        f"stays within {_span(bounds.voltage)} pu, frequency within {_span(hertz)} Hz, and current "
        f"at or below {_up(bounds.current.hi.max())} of rating"
    )


def _pace(problem: Problem, data: Mapping[str, Any]) -> str:
    units = [unit for unit in problem.grid.inverters if unit.connected]
    step, rate = (min(data["inverters"][x.name][key] / x.rating for x in units) for key in ("step", "rate"))
    return (
        f"Steps of up to {step:.1%} of rating may pass at once, and longer moves at "
        f"{rate:.1%} of rating a second."
    )


def _angles(problem: Problem, proof: BoxProof) -> Iterator[str]:
    if problem.limits.angle is not None:
        yield f"Angles to the reference inverter stay within {_up(proof.bounds.angle.size.max())} rad."


def _limiters(problem: Problem) -> Iterator[str]:
    if any(x.connected and (x.p_limit, x.q_limit) != (None, None) for x in problem.grid.inverters):
        yield "No inverter's output reaches its own p_limit_pu or q_limit_pu."
    gensets = [x for x in problem.grid.inverters if x.connected and isinstance(x, Genset)]
    if gensets and all(x.p_limits[0] >= 0 for x in gensets):
        yield "No genset falls below its minimum load, or takes reverse power."


def _at_rest(problem: Problem) -> Iterator[str]:
    if problem.limits.continuous:
        yield (
            "Wherever the bench comes to rest, with set-points in the boxes and loads in their ranges, "
            "every inverter is within its continuous limits. The claims for all time are of the peak limits."
        )


def _judged_in_runs(problem: Problem) -> Iterator[str]:
    if problem.limits.continuous:
        yield "That no continuous limit is passed for longer than its longest_s. Each run judges that."
    if any(unit.connected and unit.battery for unit in problem.grid.inverters):
        yield (
            "That a battery's state of charge stays in its range. Its agent guards it, but not during a "
            "fault, a stop or a switching. Each run judges it."
        )


def _site_premises(problem: Problem) -> Iterator[str]:
    units = [unit for unit in problem.grid.inverters if unit.connected]
    if all(type(unit) is Inverter for unit in units):
        yield "Every inverter follows the droop model, and takes its set-points from this filter."
        return
    yield (
        "Every unit follows the model of its kind, and takes its set-points from this filter. Inertias, "
        "exciters, dampers, voltage loops and phase-locked loops are exactly the bench's."
    )
    if any(isinstance(unit, Genset) for unit in units):
        yield (
            "No genset's engine or exciter saturates. Its limits on P are held at its terminal, and after a "
            "step the governor may ask the engine for more than that, or for less."
        )
    for unit in units:
        if isinstance(unit, FollowingInverter) and unit.available is not None:
            low, high = unit.available_range or (unit.available, unit.available)
            span = (
                f"within {low:.4g} to {high:.4g} pu, where it may change at any time"
                if low < high
                else f"at {low:.4g} pu"
            )
            yield f"The power available to {unit.name} stays {span}."


def _ramp_premises(problem: Problem, data: Mapping[str, Any], proof: BoxProof) -> tuple[str, ...]:
    return (
        *_premises(problem, proof, "one written"),
        f"Writes take effect in order, within {problem.link.delay:g} s of the start of their cycle, and "
        "before the revert timer of the one before runs out.",
        f"After a drop to nominal, and when it takes over a device, an agent waits {data['wait_s']:g} s "
        "before it moves the set-point.",
    )


def _premises(problem: Problem, proof: BoxProof, intended: str) -> Iterator[str]:
    """`intended` is what a set-point in force may differ from."""
    allowed, rounding = proof.allowed, problem.tolerance.set_point
    yield "The run starts at the droop equilibrium, and no line or inverter is switched."
    yield from _site_premises(problem)
    yield (
        f"Droop gains are within {allowed.droop * 100:g}% of the bench's, and time constants within "
        f"{allowed.tau * 100:g}%."
        if allowed.droop or allowed.tau
        else "Droop gains and time constants are exactly the bench's: no error in them is covered."
    )
    yield f"A set-point in force is within {rounding * 100:g}% of rating of the {intended}."
    if problem.grid.loads:
        loads = zip(problem.grid.loads, allowed.loads, strict=True)
        dwells = [f"{each.dwell:g} s at bus {load.bus}" for load, each in loads if each.dwell]
        yield "Each load stays within its declared range, where it may step at any time" + (
            f", but for a dwell between two steps of at least {', '.join(dwells)}." if dwells else "."
        )
    for tie in allowed.sources:
        low, high = (problem.nominal_hz + omega / math.tau for omega in tie.omega_range)
        yield (
            f"Source {tie.name} stays connected, within {tie.voltage_range[0]:g} to "
            f"{tie.voltage_range[1]:g} pu and {low:g} to {high:g} Hz. Both may step at any time, "
            "but its phase does not jump."
        )
    if any(load.model == "power" for load in problem.grid.loads):
        yield (
            f"Bus voltages stay on the power-flow solution that they start on{_PERSISTS}: "
            "they do not jump to a collapsed one."
        )


def _span(values: Interval) -> str:
    return f"{math.floor(values.lo.min() * 1000) / 1000:.3f} to {_up(values.hi.max())}"


def _up(value: float) -> str:
    return f"{math.ceil(value * 1000) / 1000:.3f}"
