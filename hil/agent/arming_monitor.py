"""Watches hardware from its first write until the control loop starts.

Seeing every revert timer count takes a second, and a wrong map must not overload an inverter for that long.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

from filter import Measurement
from hil.agent.limits import breaches
from hil.agent.setup import AgentSetup
from hil.devices.device import Device, DeviceError


async def first_breach(
    setup: AgentSetup, device: Device, ended: asyncio.Event
) -> tuple[tuple[Measurement, float], str] | None:
    """A reading that is past a limit, and words for it. None once `ended` is set."""
    while True:
        with suppress(TimeoutError):
            await asyncio.wait_for(ended.wait(), setup.bench.problem.link.period)
            return None
        try:
            seen = setup.per_unit(await device.read())
        except DeviceError:
            continue  # Arming and the loop report a device that does not answer.
        if seen is not None and setup.inverter.connected:
            measured, current = seen
            for breach in breaches(
                setup.bench, setup.name, measured.v, measured.omega, current, measured.angle
            ):
                return seen, f"its {breach.cause} went to {breach.value:.3f} {breach.unit}"
