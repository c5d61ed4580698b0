"""The two ways to give up control of a device. Each is tried more than once, and says if it failed."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from hil.devices.device import Device, DeviceError

_PAUSES_S = (0.1, 0.2)
_Action = Callable[[], Awaitable[None]]


async def release(device: Device, first: _Action | None = None) -> DeviceError | None:
    """Leaves the safe set-point. Returns why that could not be confirmed, if it could not."""
    return await _retry(device.release, first)


async def hand_back(device: Device, first: _Action | None = None) -> str | None:
    """Puts the device back as it was found, for when the safe set-point itself may be wrong.

    Returns a warning if that failed. Do not `release` afterwards: it would write the doubted value again.
    """
    error = await _retry(device.restore, first)
    if error is None:
        return None
    return (
        f"could NOT be put back as it was found ({error}). Its revert timer leads to the same doubted "
        "set-point: stop the inverter by its own controls now"
    )


async def _retry(action: _Action, first: _Action | None) -> DeviceError | None:
    """`first` is awaited before each attempt, and may raise to prevent it."""
    pauses_s = iter(_PAUSES_S)
    while True:
        try:
            if first:
                await first()
            await action()
        except DeviceError as error:
            if (pause_s := next(pauses_s, None)) is None:
                return error
            await asyncio.sleep(pause_s)
        else:
            return None
