"""What must be true before the first write. These checks only read."""

from __future__ import annotations

import asyncio
import math
from dataclasses import dataclass, replace

from filter import Measurement
from hil.agent.control_law import ControlLaw, ImpliedSetPoint
from hil.agent.limits import charge_range
from hil.agent.ownership import DISPLAY_LAG_S
from hil.agent.setup import AgentSetup, Seen
from hil.devices.consistency import current_misfit
from hil.devices.device import Device, DeviceInfo, Reading, SetPoint
from hil.devices.set_point_error import set_point_misfit
from hil.telemetry.text import warn
from plant.grid import Inverter
from plant.units.following import FollowingInverter

FEEDING_CURRENT = 0.05
"""Of rated: an inverter that carries more is on the grid."""
_AGREEMENT = 0.1
"""Of rating: how far the set-point in a device's registers may be from what its readings imply."""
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


@dataclass(frozen=True)
class Survey:
    """One inverter as it was read before arming."""

    setup: AgentSetup
    found: tuple[float, float]
    """The set-point that it follows. It is the safe one unless the readings show otherwise."""
    seen: Seen | None = None
    """None if it is off the grid, or was not measured."""
    misfit: str | None = None
    """Why the device does not suit the bench."""
    obstacle: str | None = None
    """Why it may not be armed as it stands."""
    available: float | None = None
    """The P that its sun or wind is taken to give, where that is not simply the bench's."""

    @property
    def unit(self) -> Inverter:
        """The bench's, under the sun or wind that was found."""
        unit = self.setup.inverter
        if self.available is None or not isinstance(unit, FollowingInverter):
            return unit
        return replace(unit, available=self.available)

    @property
    def distance(self) -> float:
        """From `found` to the safe set-point, as a share of rating: the larger of P and Q."""
        unit = self.setup.inverter
        return max(abs(self.found[0] - unit.p_set), abs(self.found[1] - unit.q_set)) / unit.rating


async def survey(setup: AgentSetup, device: Device, info: DeviceInfo) -> Survey:
    """`hil.agent.prediction.refusal` judges the result, together with that of the other inverters."""
    reasons = [*info.cannot_arm, *_misfits(setup, info)]
    if setup.certified is not None:
        reasons += _too_coarse(setup, info)
    unit, is_hardware = setup.inverter, setup.name in setup.bench.hardware
    result = Survey(setup, (unit.p_set, unit.q_set), misfit="; ".join(reasons) or None)
    if reasons and setup.armed:
        return result
    taken = not reasons and await _is_taken(setup, device)
    reading = await device.read()
    seen = setup.per_unit(reading)
    obstacle = (
        "another controller keeps its revert timer running" if taken else _unfit_state(setup, reading, seen)
    )
    if seen is None or not unit.connected:
        return replace(result, obstacle=obstacle)
    if is_hardware and not (obstacle or reasons):
        available = None if reading.available_w is None else reading.available_w / setup.base.power_va
        found = _found_set_point(setup, info, seen[0], await device.set_point_in_force(), available)
        most = _most_available(setup, seen[0], found[0]) if available is None else available
        result = replace(result, found=found, available=most)
        if setup.certified and info.set_point_ranges[1] == (0, 0):
            obstacle = _own_reactive_power(setup, seen[0])
    if not (setup.armed and setup.certified) and (reversed_sign := sign_misfit(setup, seen[0])):
        warn(f"{setup.name}: {reversed_sign}")
    for doubt in info.unchecked if is_hardware and setup.armed else ():
        warn(f"{setup.name}: not checked: {doubt}")
    return replace(result, seen=seen, obstacle=obstacle)


def sign_misfit(setup: AgentSetup, measured: Measurement) -> str | None:
    """At its nominal Qset, an inverter's voltage tells its Q. Says so if the reading is the opposite."""
    unit, law = setup.inverter, ControlLaw(setup.bench.problem, setup.inverter)
    expected = unit.q_set - law.states(measured)[1] / law.q.gain
    if law.limited(measured)[1] * (expected - measured.q) > 0:  # Its limiter keeps it from there.
        return None
    if law.q.free_range[1] < math.inf:
        expected = min(max(expected, unit.q_limits[0]), unit.q_limits[1])
    error = abs(measured.q - expected)
    if setup.name not in setup.bench.hardware or error < max(
        _EVIDENT_Q * unit.rating, 4 * abs(measured.q + expected)
    ):
        return None
    kilo = setup.base.power_va / 1e3
    return (
        f"it reads {measured.q * kilo:.3g} kvar where its voltage implies {expected * kilo:.3g}, so its "
        "var_sign looks reversed; the commission command can tell"
    )


def _own_reactive_power(setup: AgentSetup, measured: Measurement) -> str | None:
    """For a device that takes no Q set-point. The certificate takes its Q to be the bench's."""
    implied = ControlLaw(setup.bench.problem, setup.inverter).implied(measured)[1]
    if implied.low <= 0 <= implied.high:
        return None
    kilo = setup.base.power_va / 1e3
    return (
        f"it takes no Q set-point, and gives {measured.q * kilo:.3g} kvar where the bench expects "
        f"{(measured.q - implied.value) * kilo + 0.0:.3g}; set it to unity power factor, give the bench its "
        "volt_var, or raise tolerance.power"
    )


def _cap_misfit(setup: AgentSetup, info: DeviceInfo) -> str | None:
    """A dead agent's cap is lifted, so the safe set-point must be no cap either."""
    unit, kilo = setup.inverter, setup.base.power_va / 1e3
    if info.uncapped_w is None or not isinstance(unit, FollowingInverter):
        return None
    most = min(info.uncapped_w / setup.base.power_va, (unit.available_range or (0, math.inf))[1])
    if unit.p_set >= most - _ROUNDING_VA / setup.base.power_va:
        return None
    return (
        f"its revert timer only lifts the cap, and it may then give {most * kilo:g} kW, so it cannot keep a "
        f"safe set-point of {unit.p_set * kilo:g} kW; give it p_set_kw = {most * kilo:g}"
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
    for (what, ends, symbol), (least, most) in zip(channels, info.set_point_ranges, strict=True):
        low, high = (end * base.power_va for end in ends)
        if least == most == 0 and (low or high):
            reasons.append(
                f"it takes only a cap on P, but the bench's range of Q is {low:g} to {high:g} var; give it "
                "q_range_kvar = [0, 0]"
            )
        elif low < least - _ROUNDING_VA or high > most + _ROUNDING_VA:
            reasons.append(
                f"it takes {what} from {least + 0.0:g} to {most + 0.0:g} {symbol}, but the bench's range is "
                f"{low:g} to {high:g}; narrow its {what.lower()}_range"
            )
    if cap_misfit := _cap_misfit(setup, info):
        reasons.append(cap_misfit)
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


async def _is_taken(setup: AgentSetup, device: Device) -> bool:
    """A dead agent's revert timer runs out; a living agent's never does. Shadow runs do not wait."""
    most_s = setup.bench.problem.link.revert + DISPLAY_LAG_S
    for attempt in range(math.ceil(most_s / 0.1) if setup.armed else 1):
        if not await device.in_use():
            return False
        if attempt == 30:
            warn(f"{setup.name}: waiting up to {most_s:g} s for an earlier controller's revert timer to end")
        await asyncio.sleep(0.1)
    return True


def _unfit_state(setup: AgentSetup, reading: Reading, seen: Seen | None) -> str | None:
    if not setup.inverter.connected:
        feeding = seen is not None and seen[1] > FEEDING_CURRENT
        return "the bench says connected = false, but it carries current" if feeding else None
    if reading.alarm:
        return f"it reports an alarm ({reading.alarm})"
    if not reading.running:
        return "it is not running"
    if seen is None:
        return "it does not report all of voltage, frequency, P and Q"
    band, charge = charge_range(setup.inverter), reading.soc_percent
    if (
        band
        and charge is not None
        and setup.name in setup.bench.hardware
        and not band[0] <= charge <= band[1]
    ):
        return (
            f"its state of charge is {charge:g}%, outside its soc_range_percent of {band[0]:g} to {band[1]:g}"
        )
    measured = seen[0]
    if reading.current_a is not None:
        power, shown = math.hypot(measured.p, measured.q), abs(reading.current_a) / setup.base.current_a
        rating = setup.inverter.rating
        if misfit := current_misfit(shown / rating, power / rating, measured.v, setup.base.phases):
            return misfit
    return sign_misfit(setup, measured) if setup.certified else None


def _found_set_point(
    setup: AgentSetup, info: DeviceInfo, measured: Measurement, held: SetPoint | None, available: float | None
) -> tuple[float, float]:
    """At rest the control law gives the set-points from the readings. `held` is what its registers say.

    The registers are exact, so they count where they are the safe set-point, or agree with the readings.
    """
    unit, law = setup.inverter, ControlLaw(setup.bench.problem, setup.inverter)
    safe, (p, q) = (unit.p_set, unit.q_set), law.implied(measured)
    if held:
        in_force = [each / setup.base.power_va for each in held]
        rounding, slack = 2 * setup.bench.problem.tolerance.set_point * unit.rating, _AGREEMENT * unit.rating
        if p.low - slack <= in_force[0] <= p.high + slack or math.dist(in_force, safe) <= rounding:
            p, q = (ImpliedSetPoint(each, each - rounding, each + rounding) for each in in_force)
    if law.p.falls_short and p.high == math.inf and not info.uncapped_w:
        # Unless the device says that the sun holds it down, a set-point of its own may be doing so.
        sunlit = available is not None and measured.p >= available - 2 * law.power_error
        p = p if sunlit else p._replace(high=2 * p.value - p.low)
    found_p, found_q = (
        wanted
        if implied.low <= wanted <= implied.high
        else min(max(implied.value, low / setup.base.power_va), high / setup.base.power_va)
        for implied, wanted, (low, high) in zip((p, q), safe, info.set_point_ranges, strict=True)
    )
    return found_p, found_q


def _most_available(setup: AgentSetup, measured: Measurement, found_p: float) -> float | None:
    """What it delivers if that is less than its set-point, and otherwise the most that the bench allows."""
    unit = setup.inverter
    if not isinstance(unit, FollowingInverter) or unit.available_range is None:
        return None
    implied = ControlLaw(setup.bench.problem, unit).implied(measured)[0]
    falls_short = found_p - implied.value > implied.value - implied.low
    return max(measured.p, implied.value) if falls_short else max(unit.available_range[1], found_p)
