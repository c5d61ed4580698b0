"""Works out where the bench, as it was read, will rest once the inverters have their safe set-points.

The readings say where it rests now. The bench's power flow, solved at the set-points that were found and at
the safe ones, says how far each quantity moves between the two. So the loads need not be what the bench says.
On an island without losses this comes to Δω = (ΣPset − ΣP) ÷ Σ(1/λp).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from filter import Measurement
from hil.agent import arming
from hil.agent.arming import Survey
from hil.agent.limits import breaches, breaches_at_rest
from hil.agent.proven import outside_proof
from hil.agent.setup import AgentSetup, Seen
from hil.bench.bench import Bench
from hil.devices.device import Device, DeviceInfo
from hil.errors import BenchFailure, InputError
from plant.grid import GridError
from plant.powerflow import equilibrium
from plant.units.genset import Genset

_LOAD_SLACK = 0.05
"""Of the inverters' rating, for losses and for loads that follow the voltage."""


async def check_before_arming(setup: AgentSetup, device: Device, info: DeviceInfo) -> None:
    """For one inverter that is armed by itself. It only reads, and raises the refusal."""
    if refused := refusal([await arming.survey(setup, device, info)]):
        raise refused


def refusal(surveys: Sequence[Survey]) -> InputError | BenchFailure | None:
    """Why these inverters may not be armed, if they may not. Any others are taken to stay as they are."""
    for survey in surveys:
        if survey.misfit:
            return InputError(f"{survey.setup.name} cannot be armed: {survey.misfit}")
    for survey in surveys:
        if survey.obstacle:
            return BenchFailure(f"{survey.setup.name} was not armed: {survey.obstacle}")
    try:
        rests = rest_after_arming(surveys)
    except GridError as error:
        return BenchFailure(
            f"nothing was armed: the step to the safe set-points cannot be predicted, since at the "
            f"set-points that were found {error}. Bring the inverters nearer to the bench's set-points first"
        )
    for survey in surveys:
        if survey.seen and (unsafe := _unsafe(survey, rests[survey.setup.name])):
            return BenchFailure(
                f"{survey.setup.name} was not armed: {unsafe}. {_likely_cause(survey, surveys)}"
            )
    return None


def rest_after_arming(surveys: Sequence[Survey]) -> dict[str, Seen]:
    """Of each inverter that was read. Raises `GridError`."""
    now = {survey.setup.name: survey.seen for survey in surveys if survey.seen}
    if not any(survey.distance for survey in surveys):
        return now
    grid = found = surveys[0].setup.bench.problem.grid
    for survey in surveys:
        grid = grid.with_inverter(survey.unit)
        found = found.with_inverter(replace(survey.unit, p_set=survey.found[0], q_set=survey.found[1]))
    before, after = equilibrium(found), equilibrium(grid)
    rests = {}
    for name, (measured, _) in now.items():
        index = grid.index(name)
        v, p, q, angle = (
            float(getattr(after, key)[index] - getattr(before, key)[index])
            for key in ("v", "p", "q", "angle")
        )
        rest = Measurement(
            measured.v + v,
            measured.omega + after.omega - before.omega,
            measured.p + p,
            measured.q + q,
            None if measured.angle is None else measured.angle + angle,
        )
        rests[name] = rest, math.hypot(rest.p, rest.q) / max(rest.v, 1e-3) / grid.inverters[index].rating
    return rests


def _unsafe(survey: Survey, rest: Seen) -> str | None:
    assert survey.seen is not None
    setup, (measured, current) = survey.setup, rest
    if outside := outside_limits(setup, survey.seen):
        return f"its {outside[0]} is {outside[1]}, outside the limits"
    when = "at the safe set-points " if rest != survey.seen else ""
    if outside := outside_limits(setup, rest):
        return f"{when}its {outside[0]} would come to {outside[1]}, outside the limits"
    for found in breaches_at_rest(setup.bench, setup.name, measured.v, measured.omega, current):
        return (
            f"{when}its {found.cause} would stay at {found.value:.3f} {found.unit}, past the continuous "
            f"limit of {found.limit:g} {found.unit}"
        )
    unit, kilo = setup.inverter, setup.base.power_va / 1e3
    error = setup.bench.problem.tolerance.power * unit.rating
    if isinstance(unit, Genset) and measured.p < unit.p_limits[0] - error:
        return (
            f"{when}it {'would give' if when else 'gives'} {measured.p * kilo:.3g} kW, below its minimum "
            f"load of {unit.p_limits[0] * kilo:g} kW"
        )
    p, q = (
        min(max(power, low), high) if low - error <= power <= high + error else power
        for power, (low, high) in ((measured.p, unit.p_limits), (measured.q, unit.q_limits))
    )
    if beyond := unit.past_limiter(p, q):
        return f"{when}its {beyond.replace(' is ', ' would be ', bool(when))}"
    if beyond := outside_proof(setup, measured, current):
        return when + beyond.replace(" is ", " would be ", bool(when))
    law = setup.law()
    law.reset(setup.inverter.p_set, setup.inverter.q_set)
    if law.bounds(measured).status:
        return f"{when}its state {'would be' if when else 'is'} outside the certificate's safe set"
    return None


def outside_limits(setup: AgentSetup, seen: Seen) -> tuple[str, str] | None:
    """The first quantity that is past a limit, and its value in words."""
    measured, current = seen
    for breach in breaches(setup.bench, setup.name, measured.v, measured.omega, current, measured.angle):
        return breach.cause, f"{breach.value:.3f} {breach.unit}"
    return None


def _likely_cause(survey: Survey, surveys: Sequence[Survey]) -> str:
    assert survey.seen is not None
    bench, measured = survey.setup.bench, survey.seen[0]
    grid, tolerance = bench.problem.grid, bench.problem.tolerance
    for source in (grid.sources[index] for index in grid.ties()):
        low, high = source.omega_range
        if not low - tolerance.omega <= measured.omega <= high + tolerance.omega:
            return (
                f"The frequency is {bench.hertz(measured.omega):.2f} Hz, but source {source.name} should "
                f"hold {bench.hertz(low):g} to {bench.hertz(high):g} Hz: check that source and its breaker"
            )
    read = [each.seen[0] for each in surveys if each.seen]
    whole = len(read) == sum(unit.connected for unit in grid.inverters)
    if whole and not grid.ties() and (odd := _loads_unlike_bench(bench, read)):
        return odd
    rest, index, kilo = equilibrium(grid), grid.index(survey.setup.name), bench.base.power_va / 1e3
    return (
        f"It delivers {measured.p * kilo:.3g} kW and {measured.q * kilo:.3g} kvar, where the bench expects "
        f"{rest.p[index] * kilo:.3g} and {rest.q[index] * kilo:.3g}: check the loads against the "
        "bench's ranges, then the breakers, the sources and the droop settings"
    )


def _loads_unlike_bench(bench: Bench, read: Sequence[Measurement]) -> str | None:
    kilo = bench.base.power_va / 1e3
    slack = _LOAD_SLACK * sum(unit.rating for unit in bench.problem.grid.inverters if unit.connected)
    # The lines draw reactive power too, so Q has to be further off before it points at the loads.
    for key, symbol, allowed in (("p", "kW", slack), ("q", "kvar", 2 * slack)):
        total = sum(getattr(measured, key) for measured in read)
        low, high = (sum(getattr(each, key)[end] for each in bench.problem.load_ranges) for end in (0, 1))
        if not low - allowed <= total <= high + allowed:
            drawn = f"{low * kilo:.4g}" + (f" to {high * kilo:.4g}" if high > low else "")
            return (
                f"The inverters deliver {round(total * kilo, 1) + 0.0:g} {symbol}, but the bench's loads "
                f"draw {drawn} {symbol}: switch the loads as the bench says, or correct the bench"
            )
    return None
