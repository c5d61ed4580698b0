"""What must be true before the first write. These checks only read."""

from __future__ import annotations

import asyncio
import math

from filter import Measurement
from hil.agent.limits import breaches
from hil.agent.proven import outside_proof
from hil.agent.setup import AgentSetup
from hil.devices.consistency import current_misfit
from hil.devices.device import Device, DeviceInfo
from hil.devices.set_point_error import set_point_misfit
from hil.errors import BenchFailure, InputError
from hil.telemetry.text import warn

_REQUESTS_PER_CYCLE = 3
"""One read, and up to two writes."""
_SERIAL_BYTES = 32
"""An emulated SunSpec inverter gives this much of its name as its serial number."""
_EVIDENT_Q = 0.2
"""Of rating: the least error in Q that is taken for a reversed sign."""
_RATING_SLACK = 0.01
_ROUNDING_VA = 1e-6
_VOLTAGE_SLACK = 0.06
"""Nameplates of one voltage class differ this much: 380 and 400 V, 460 and 480 V."""


async def check_before_arming(setup: AgentSetup, device: Device, info: DeviceInfo) -> None:
    reasons = [*info.cannot_arm, *_misfits(setup, info)]
    if setup.certified is not None:
        reasons += _too_coarse(setup, info)
    if reasons:
        raise InputError(f"{setup.name} cannot be armed: {'; '.join(reasons)}")
    await _wait_until_free(setup, device)
    if setup.inverter.connected and (unsafe := await _unsafe_state(setup, device)):
        raise BenchFailure(f"{setup.name} was not armed: {unsafe}")
    for doubt in info.unchecked if setup.name in setup.bench.hardware else ():
        warn(f"{setup.name}: not checked: {doubt}")


def sign_misfit(setup: AgentSetup, measured: Measurement) -> str | None:
    """At its nominal Qset, an inverter's voltage tells its Q. Says so if the reading is the opposite."""
    unit = setup.inverter
    source = unit.source_voltage(measured.v, measured.p, measured.q)
    expected = unit.q_set - (source - unit.v0) / unit.droop_q
    error = abs(measured.q - expected)
    if setup.name not in setup.bench.hardware or error < max(
        _EVIDENT_Q * unit.rating, 4 * abs(measured.q + expected)
    ):
        return None
    kilo = setup.base.power_va / 1e3
    return (
        f"it reads {measured.q * kilo:.3g} kvar where its voltage implies {expected * kilo:.3g}, so its "
        "var_sign looks reversed; `droopguard commission` can tell"
    )


def _misfits(setup: AgentSetup, info: DeviceInfo) -> list[str]:
    unit, base = setup.inverter, setup.base
    reasons = []
    asked_va = max(unit.rating, *map(abs, unit.p_range + unit.q_range)) * base.power_va
    if setup.name not in setup.bench.hardware:
        if not info.emulated:
            reasons.append("the bench calls it emulated, but what answers is not droopguard's emulator")
        elif info.serial and info.serial != setup.name.encode()[:_SERIAL_BYTES].decode(errors="ignore"):
            reasons.append(f"what answers is the emulated {info.serial}; --emulator takes the first port")
    elif info.rating_va is None:
        reasons.append("it reports no rating to check the bench's against")
    elif asked_va > info.rating_va * (1 + _RATING_SLACK):
        reasons.append(
            f"the bench asks up to {asked_va:.0f} VA of it, but it is rated {info.rating_va:.0f} VA"
        )
    channels = ("P", unit.p_range, "W"), ("Q", unit.q_range, "var")
    for (what, ends, symbol), (least, most) in zip(channels, info.reach, strict=True):
        low, high = (end * base.power_va for end in ends)
        if low < least - _ROUNDING_VA or high > most + _ROUNDING_VA:
            reasons.append(
                f"it takes {what} from {least + 0.0:g} to {most + 0.0:g} {symbol}, but the bench's range is "
                f"{low:g} to {high:g}; narrow its {what.lower()}_range"
            )
    if info.voltage_v and abs(info.voltage_v / base.voltage_v - 1) > _VOLTAGE_SLACK:
        reasons.append(
            f"the bench says {base.voltage_v:g} V, but its nominal voltage is {info.voltage_v:g} V"
        )
    if setup.bench.problem.link.period < _REQUESTS_PER_CYCLE * info.request_spacing_s:
        least_s = _REQUESTS_PER_CYCLE * info.request_spacing_s
        reasons.append(
            f"it takes a request every {info.request_spacing_s:g} s, so period_s must be {least_s:g} or more"
        )
    if setup.needs_angle and info.resolution.angle_rad is None:
        reasons.append(f"the {setup.filter} filter needs a voltage angle, which it does not report")
    return reasons


def _too_coarse(setup: AgentSetup, info: DeviceInfo) -> list[str]:
    """Rounding alone must stay within the tolerances that the certificate was proven for."""
    tolerance, rated_va = setup.bench.problem.tolerance, setup.inverter.rating * setup.base.power_va
    unit, steps = setup.inverter, []
    furthest = [max(map(abs, ends)) / unit.rating for ends in (unit.p_range, unit.q_range)]
    misfit = set_point_misfit(info, rated_va, furthest, tolerance.set_point, tolerance.droop)
    if setup.feedback:
        steps = [
            ("voltage", info.resolution.voltage_v or 0.0, tolerance.voltage * setup.base.voltage_v, "V"),
            ("frequency", info.resolution.frequency_hz or 0.0, tolerance.omega / math.tau, "Hz"),
            ("P", info.resolution.p_w or 0.0, tolerance.power * rated_va, "W"),
            ("Q", info.resolution.q_var or 0.0, tolerance.power * rated_va, "var"),
        ]
    return ([misfit] if misfit else []) + [
        f"its {what} moves in steps of {step:g} {symbol}, but [tolerance] allows an error of only {allowed:g}"
        for what, step, allowed, symbol in steps
        if step / 2 > allowed * (1 + 1e-9)
    ]


async def _wait_until_free(setup: AgentSetup, device: Device) -> None:
    """A dead agent's revert timer runs out; a living agent's never does."""
    most_s = setup.bench.problem.link.revert + 1.5
    for attempt in range(math.ceil(most_s / 0.1)):
        if not await device.in_use():
            return
        if attempt == 30:
            warn(f"{setup.name}: waiting up to {most_s:g} s for an earlier controller's revert timer to end")
        await asyncio.sleep(0.1)
    raise BenchFailure(f"{setup.name} was not armed: another controller keeps its revert timer running")


async def _unsafe_state(setup: AgentSetup, device: Device) -> str | None:
    reading = await device.read()
    if reading.alarm:
        return f"it reports an alarm ({reading.alarm})"
    if not reading.running:
        return "it is not running"
    converted = setup.per_unit(reading)
    if converted is None:
        return "it does not report all of voltage, frequency, P and Q"
    measured, current = converted
    if reading.current_a is not None:
        power, shown = math.hypot(measured.p, measured.q), abs(reading.current_a) / setup.base.current_a
        rating = setup.inverter.rating
        if misfit := current_misfit(shown / rating, power / rating, measured.v, setup.base.phases):
            return misfit
    for breach in breaches(setup.bench, setup.name, measured.v, measured.omega, current, measured.angle):
        return f"its {breach.cause} is {breach.value:.3f} {breach.unit}, outside the limits"
    if setup.certified and (reversed_sign := sign_misfit(setup, measured)):
        return reversed_sign
    if outside := outside_proof(setup, measured, current):
        return f"{outside}; check the loads against the bench's ranges"
    law = setup.law()
    law.reset(setup.inverter.p_set, setup.inverter.q_set)
    if law.bounds(measured).status:
        return "its state is outside the certificate's safe set; bring it to the bench's operating point"
    return None
