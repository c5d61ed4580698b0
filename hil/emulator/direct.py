"""A link to an emulated inverter with no socket in between, for the virtual clock."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from hil.devices.device import DeviceError
from hil.devices.port import NoReply
from hil.emulator.unit import EmulatedUnit


class DirectLink:
    """A healthy exchange takes no time."""

    def __init__(self, unit: EmulatedUnit, now: Callable[[], float], timeout_s: float) -> None:
        self._unit, self._now, self._timeout_s = unit, now, timeout_s

    async def exchange(self, unit: int, request: bytes) -> bytes:
        reply = self._unit.answer(request, self._now())
        late_s = self._unit.inverter.faults.late_s
        if isinstance(reply, bytes) and late_s < self._timeout_s:
            if late_s:
                await asyncio.sleep(late_s)
            return reply
        if isinstance(reply, str) and reply == "offline":
            raise DeviceError("the device closed the connection")
        await asyncio.sleep(self._timeout_s)
        raise NoReply(self._timeout_s)

    def close(self) -> None:
        """There is nothing to give up."""
