"""The two ways to give up control of a device. Each is tried more than once, and says if it failed."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from hil.devices.device import Device, DeviceError

_PAUSES_S = (0.1, 0.2)


async def release(device: Device, first: Callable[[], Awaitable[None]] | None = None) -> DeviceError | None:
    """Leaves the safe set-point. Returns why that could not be confirmed, if it could not.

    `first` is awaited before each attempt, and may raise to prevent it.
    """

    async def attempt() -> None:
        if first:
            await first()
        await device.release()

    return await _insist(attempt)


async def hand_back(device: Device) -> str | None:
    """Puts the device back as it was found, for when the safe set-point itself may be wrong.

    Returns a warning if that failed. Do not `release` afterwards: it would write the doubted value again.
    """
    error = await _insist(device.restore)
    if error is None:
        return None
    return (
        f"could NOT be put back as it was found ({error}). Its revert timer leads to the same doubted "
        "set-point: stop the inverter by its own controls now"
    )


async def _insist(action: Callable[[], Awaitable[None]]) -> DeviceError | None:
    pauses_s = iter(_PAUSES_S)
    while True:
        try:
            await action()
        except DeviceError as error:
            if (pause_s := next(pauses_s, None)) is None:
                return error
            await asyncio.sleep(pause_s)
        else:
            return None
