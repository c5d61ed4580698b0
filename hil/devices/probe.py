"""Finds out what a device is and how fast it answers. It only reads."""

from __future__ import annotations

import asyncio
import json
import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from hil.devices.connect import Describe, Devices
from hil.devices.connection import RECONNECT_PAUSE_S
from hil.devices.consistency import current_misfit
from hil.devices.device import DeviceError, DeviceInfo, Reading
from hil.devices.driver import Driver
from hil.devices.layout import Layout, Quirks, Role
from hil.devices.maps.describe import describe_mapped
from hil.devices.maps.read import load_map
from hil.devices.meter import LINE_PER_PHASE, PHASE_CURRENTS, PHASE_VOLTAGES, mean_of, present, unwired
from hil.devices.obstacles import bench_phases, wiring
from hil.devices.poll import Values, read_values
from hil.devices.port import ILLEGAL_ADDRESS, Refused, Unreachable
from hil.devices.registers import READ_HOLDING
from hil.devices.search import Search
from hil.devices.sunspec.describe import WordOrder, describe
from hil.devices.sunspec.scan import BASES
from hil.devices.tcp import WrongTransaction

FORMAT = 1
_TIMEOUT_S = 2.0
_PAUSE_S = 0.01
_ENOUGH_CHANGES = 20
_MOST_OVERLOAD, _POSSIBLE_HZ = 5, (10, 1000)
_UNKNOWN_KEYS = {
    "bus": "where it is connected",
    "droop_p_percent": "from its data sheet; the commission command checks it",
    "droop_q_percent": "likewise",
    "tau_s": "likewise",
    "coupling_x_percent": "between the measured terminal and the bus",
}
_UNKNOWN_FOLLOWING_KEYS = {
    "bus": _UNKNOWN_KEYS["bus"],
    "tau_s": "the time constant with which it follows a command",
    "available_kw": "what its sun or wind gives, if that limits it",
    "available_range_kw": "[lowest, highest] during a test",
}
_FORMING = Role(battery=True)
_FOLLOWING = Role(follows=True, battery=True)

Findings = dict[str, Any]
"""What `droopguard probe --json` prints."""


async def probe(
    url: str, map_path: Path | None = None, watch_s: float = 3.0, all_units: bool = False
) -> Findings:
    """Times reads for up to `watch_s`. If the device can be read only in another way, `instead` says how."""
    found = load_map(map_path, None) if map_path else Quirks()
    asked = found if isinstance(found, Quirks) else found.quirks

    async def examine(url: str, quirks: Quirks, failure: DeviceError | None) -> Findings:
        # A device that takes one connection must first see the last one end.
        if failure is not None:
            await asyncio.sleep(RECONNECT_PAUSE_S)
        try:
            findings = await _examine(url, map_path, found, quirks, watch_s)
        except WrongTransaction as error:
            return await examine(url, replace(quirks, check_transaction_id=False), failure or error)
        except WordOrder as error:
            if quirks.low_word_first != asked.low_word_first:
                raise
            return await examine(
                url, replace(quirks, low_word_first=not asked.low_word_first), failure or error
            )
        if failure is not None:
            text = _map_text(asked, quirks, whole=map_path is None)
            findings["instead"] = {"error": str(failure), "url": url, "map": text}
        return findings

    try:
        return await examine(url, asked, None)
    except Unreachable:
        raise
    except DeviceError as error:
        failure = error
    # With a map, "illegal address" is far likelier to be the map's fault than the unit id's.
    if isinstance(failure, Refused) and failure.code == ILLEGAL_ADDRESS and not all_units:
        raise failure
    search = Search(url, asked, _first_request(found), all_units)
    search.note(failure)
    async for attempt in search.answering():
        try:
            return await examine(attempt.url, replace(asked, connect_pause_s=attempt.pause_s), failure)
        except DeviceError as error:
            search.note(error)
    raise search.failure(failure)


def _first_request(found: Layout | Quirks) -> tuple[int, int, int]:
    if isinstance(found, Quirks):
        return READ_HOLDING, BASES[0], 2
    block = found.quirks.blocks(found.measure)[0]
    return block.function, block.address, block.count


def _map_text(asked: Quirks, needed: Quirks, whole: bool) -> str | None:
    """A map, or what to put into the one that was given."""
    lines = []
    if needed.connect_pause_s != asked.connect_pause_s:
        lines.append(f"connect_pause_s = {needed.connect_pause_s:g}")
    if needed.check_transaction_id != asked.check_transaction_id:
        lines.append("check_transaction_id = false")
    if needed.low_word_first != asked.low_word_first:
        lines.append(f'word_order = "{"low" if needed.low_word_first else "high"}-first"')
    return "\n".join([*["sunspec = true"] * whole, "[modbus]", *lines, ""]) if lines else None


async def _examine(
    url: str, map_path: Path | None, found: Layout | Quirks, quirks: Quirks, watch_s: float
) -> Findings:
    def find(role: Role) -> Describe:
        if isinstance(found, Layout):
            return partial(describe_mapped, layout=found, role=role, may_be_emulated=False)
        return partial(describe, quirks=quirks, role=role)

    async with Devices(_TIMEOUT_S) as devices:
        device = Driver(devices.port(url, quirks), find(_FORMING), None, None)
        info = await device.connect()
        layout, follower, following = device.layout, None, None
        values = await read_values(device.port, layout.quirks.blocks(layout.measure))
        values |= dict.fromkeys(unwired(values, layout.phases))
        reading, in_use = await device.read(), await device.in_use()
        timing = await _timing(device, watch_s if layout.measure else 0.0)
        if layout.measure and not layout.forms_grid:
            device = Driver(device.port, find(_FOLLOWING), None, None)
            follower = await device.connect()
            reading = reading._replace(available_w=(await device.read()).available_w)
            following = _control(device.layout, follower, reading, await device.in_use())
            following["uncapped_w"] = follower.uncapped_w
    findings = {
        "format": FORMAT,
        "url": url,
        "identity": {
            "manufacturer": info.manufacturer,
            "model": info.model,
            "serial": info.serial,
            "version": layout.identity.version,
            "sunspec_models": list(layout.models),
        },
        "ratings": {
            "power_va": info.rating_va,
            "line_voltage_v": info.voltage_v,
            "phases": layout.phases,
            "wiring": wiring(layout) if layout.wiring_known else None,
        },
        "measurements": _measurements(reading, values, layout.phases),
        "resolution": _named(info.resolution),
        "state": {"running": reading.running, "alarm": reading.alarm, "heartbeat": reading.heartbeat},
        "control": _control(layout, info, reading, in_use),
        "following": following,
        "doubts": [*_doubts(reading, info), *_current_doubts(reading, info, layout.phases)],
        "timing": timing,
        "bench_entry": _bench_entry(url, map_path, info, bench_phases(layout), follower),
        "instead": None,
    }
    return {key: _tidied(value) for key, value in findings.items()}


def _doubts(reading: Reading, info: DeviceInfo) -> Iterator[str]:
    """Values that no running inverter gives. They usually mean a wrong scale or word order in a map."""
    most_va, nominal_v = _MOST_OVERLOAD * (info.rating_va or math.inf), info.voltage_v
    for name, value, (low, high) in (
        ("active power", reading.p_w, (-most_va, most_va)),
        ("reactive power", reading.q_var, (-most_va, most_va)),
        ("voltage", reading.voltage_v, (nominal_v / 2, nominal_v * 1.5) if nominal_v else (0, math.inf)),
        ("frequency", reading.frequency_hz, _POSSIBLE_HZ),
    ):
        if reading.running and value and not low <= value <= high:
            yield f"its {name} of {value:.4g} is implausible: check the register, scale and word_order"


def _current_doubts(reading: Reading, info: DeviceInfo, phases: int) -> Iterator[str]:
    p, q, voltage, _, current = reading[:5]
    if p is None or q is None or not voltage or current is None or not info.rating_va:
        return
    rated_a = info.rating_va / (phases * voltage / LINE_PER_PHASE[phases])
    if misfit := current_misfit(current / rated_a, math.hypot(p, q) / info.rating_va, 1.0, phases):
        yield misfit


def _named(reading: Reading) -> dict[str, float | None]:
    names = ("p_w", "q_var", "line_voltage_v", "frequency_hz", "phase_current_a", "angle_rad")
    return dict(zip(names, reading[:6], strict=True))


def _measurements(reading: Reading, values: Values, phases: int) -> dict[str, Any]:
    """`voltage_v` is from phase to neutral, and `current_a` is the sum over the phases."""
    voltage = mean_of(values, "phase_voltage", PHASE_VOLTAGES)
    if voltage is None and reading.voltage_v is not None:
        voltage = reading.voltage_v / LINE_PER_PHASE[phases]
    current, each = values.get("total_current"), present(values, PHASE_CURRENTS)
    if current is None and reading.current_a is not None:
        current = sum(each) if len(each) == phases else reading.current_a * phases
    source = {"soc_percent": reading.soc_percent, "available_w": reading.available_w}
    return {"voltage_v": voltage, "current_a": current, **_named(reading), **source}


def _control(layout: Layout, info: DeviceInfo, reading: Reading, in_use: bool) -> dict[str, Any]:
    control, steps = layout.control, info.set_point_step
    hertz = volts = None
    if control and control.takes_vf:
        hertz = control.set_points[0].step(reading.frequency_hz or 0.0)
        volts = control.set_points[1].step(reading.voltage_v or 0.0)
    return {
        "can_arm": not info.cannot_arm,
        "cannot_arm": list(info.cannot_arm),
        "unchecked": list(info.unchecked),
        "set_points": [register.name for register in control.set_points] if control else [],
        "enables": {step.register.name: step.register.address for step in control.enable} if control else {},
        "p_step_w": steps.p_w if steps else None,
        "q_step_var": steps.q_var if steps and control and len(control.set_points) > 1 else None,
        "frequency_step_hz": hertz,
        "voltage_step_v": volts,
        "watchdog": bool(control and control.watchdog),
        "in_use": in_use,
    }


async def _timing(device: Driver, watch_s: float) -> dict[str, Any]:
    """The refresh time is the median time between changes of the values, so an upper bound."""
    now = asyncio.get_running_loop().time
    end, trips, last = now() + watch_s, [], None
    changes: list[float] = []
    while now() < end and len(changes) < _ENOUGH_CHANGES:
        asked = now()
        values = (await device.read())[:5]
        trips.append(now() - asked)
        if last is not None and values != last:
            changes.append(now())
        last = values
        await asyncio.sleep(_PAUSE_S)
    between = [later - earlier for earlier, later in pairwise(changes)]
    return {
        "reads": len(trips),
        "round_trip_s": statistics.median(trips) if trips else None,
        "longest_round_trip_s": max(trips, default=None),
        "refresh_s": statistics.median(between) if between else None,
    }


def _bench_entry(
    url: str, map_path: Path | None, info: DeviceInfo, phases: int, follower: DeviceInfo | None
) -> str:
    """What the device cannot tell is left for the user to fill in, never guessed.

    `follower` is the device taken as a following inverter. It counts if it can be commanded as one.
    """
    name = re.sub(r"[^a-z0-9]+", "-", f"{info.manufacturer} {info.model}".lower())[:32].strip("-")
    known: dict[str, object] = {
        "name": name or "inverter",
        "device": url,
        "map": map_path and map_path.resolve().as_posix(),
        "rating_kva": info.rating_va and _tidied(info.rating_va / 1000),
        "voltage_v": _tidied(info.voltage_v),
    }
    unknown = _UNKNOWN_KEYS
    if follower and follower.set_point_step and not follower.takes_vf:
        known["mode"], unknown = "following", _UNKNOWN_FOLLOWING_KEYS
        p_range, q_range = follower.set_point_ranges
        if q_range == (0, 0):
            known["q_range_kvar"] = [0, 0]
            known["p_range_kw"] = [0, _tidied(min(p_range[1], info.rating_va or math.inf) / 1000)]
    unknown = unknown | ({} if info.rating_va else {"rating_kva": "from its nameplate"})
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in known.items() if value]
    lines += [f"# {key + ' =':<22}# {advice}" for key, advice in unknown.items()]
    needs = ["# It needs phases = 1 under [base]."] * (phases == 1)
    return "\n".join([*needs, "[[inverter]]", *lines, ""])


def _tidied(value: Any) -> Any:
    """Without the last digits of binary fractions: 239.2, not 239.20000000000002."""
    if isinstance(value, dict):
        return {key: _tidied(item) for key, item in value.items()}
    return float(f"{value:.9g}") + 0.0 if isinstance(value, float) else value
