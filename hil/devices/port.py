"""One device's registers, through a link that other devices may share."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Awaitable, Callable
from typing import Final, Protocol

from hil.devices.device import DeviceError
from hil.devices.registers import WRITE_MANY, WRITE_ONE

ILLEGAL_FUNCTION: Final = 1
ILLEGAL_ADDRESS: Final = 2
ILLEGAL_VALUE: Final = 3
DEVICE_FAILURE: Final = 4
BUSY: Final = 6
NO_PATH: Final = 10
NO_ANSWER_BEHIND_GATEWAY: Final = 11
_PASSING = (BUSY, NO_ANSWER_BEHIND_GATEWAY)
_RETRY_PAUSES_S = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_FRESH_WRITE_S = 0.1
"""A write that is older is not asked again: the next period has a newer one."""
_MEANINGS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    BUSY: "device busy",
    NO_PATH: "the gateway has no path to this unit",
    NO_ANSWER_BEHIND_GATEWAY: "the unit behind the gateway does not answer",
}

HEAD: Final = struct.Struct(">BHH")
"""How every request starts: function, address, and a count or a value."""
_WRITE_HEAD = struct.Struct(">BHHB")
_Check = Callable[[], None] | None


class NoReply(DeviceError):
    """The request was sent, and may have been carried out."""

    def __init__(self, timeout_s: float, remark: str = "") -> None:
        super().__init__(f"no reply within {timeout_s:.3g} s{remark}")


class Unreachable(DeviceError):
    """The socket or the serial port could not be opened."""


class Refused(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code} ({_MEANINGS.get(code, 'not a common one')})")
        self.code = code


class Link(Protocol):
    async def exchange(self, unit: int, request: bytes) -> bytes:
        """Sends one protocol data unit, once, and gives the reply to that very request."""

    def close(self) -> None:
        """The next exchange opens it again."""


class Port:
    """Every `DeviceError` from here names the device and the request.

    A request that draws "busy", or a gateway's "no answer", is asked again for up to `patience_s`.
    """

    def __init__(
        self,
        link: Link,
        unit: int,
        name: str,
        spacing_s: float = 0.0,
        leave: Callable[[], None] | None = None,
        patience_s: float = 0.0,
    ) -> None:
        self._patience_s = patience_s
        self.name = name
        self.before_write: Callable[[], None] | None = None
        """Called just before each write is sent, or sent again. It may raise `Withheld`."""
        self.close = leave or link.close
        self._link, self._unit, self._spacing_s = link, unit, spacing_s
        self._exchange = self._spaced_exchange if spacing_s else self._exchange_now
        self._turn = asyncio.Lock()
        self._free_at = float("-inf")

    async def read(self, function: int, address: int, count: int) -> bytes:
        try:
            reply = await self._ask(HEAD.pack(function, address, count), self._patience_s)
            if len(reply) != 2 + 2 * count or reply[0] != function or reply[1] != 2 * count:
                raise _fault(function, reply)
        except DeviceError as error:
            error.args = (f"{self.name}: reading {count} registers at {address}: {error}",)
            raise
        return reply[2:]

    async def read_bit(self, function: int, address: int) -> bool:
        """A coil (function 1) or a discrete input (2)."""
        try:
            reply = await self._ask(HEAD.pack(function, address, 1), self._patience_s)
            if len(reply) != 3 or reply[:2] != bytes((function, 1)):
                raise _fault(function, reply)
        except DeviceError as error:
            error.args = (f"{self.name}: reading the bit at {address}: {error}",)
            raise
        return bool(reply[2] & 1)

    async def write(self, function: int, address: int, data: bytes) -> None:
        if function != WRITE_ONE:
            return await self._write(function, address, data, self.before_write)
        for word in range(len(data) // 2):
            # Only the first word may be withheld, since half of a new value would be a wrong value.
            check = None if word else self.before_write
            await self._write(function, address + word, data[2 * word : 2 * word + 2], check)
        return None

    async def _write(self, function: int, address: int, data: bytes, check: _Check) -> None:
        if function == WRITE_MANY:
            request = _WRITE_HEAD.pack(function, address, len(data) // 2, len(data)) + data
        else:
            request = HEAD.pack(function, address, int.from_bytes(data))
        try:
            reply = await self._ask(request, min(self._patience_s, _FRESH_WRITE_S), check)
            if reply != request[:5]:
                raise _fault(function, reply)
        except DeviceError as error:
            cure = ""
            if (
                isinstance(error, Refused)
                and error.code == ILLEGAL_FUNCTION
                and function in (WRITE_ONE, WRITE_MANY)
            ):
                other = WRITE_ONE if function == WRITE_MANY else WRITE_MANY
                cure = (
                    f"; try write_function = {other} under [modbus] in its map, or allow writes on the device"
                )
            error.args = (f"{self.name}: writing at {address} with function {function}: {error}{cure}",)
            raise

    async def _ask(self, request: bytes, patience_s: float, check: _Check = None) -> bytes:
        """Asks again for up to `patience_s`, while the reply is an exception that may pass."""
        now = asyncio.get_running_loop().time
        end = now() + patience_s
        reply = await self._exchange(request, check)
        for pause_s in _RETRY_PAUSES_S:
            if len(reply) != 2 or reply[0] != request[0] | 0x80 or reply[1] not in _PASSING:
                break
            if now() + pause_s > end:
                break
            await asyncio.sleep(pause_s)
            if now() > end:
                break
            reply = await self._exchange(request, check)
        return reply

    def _exchange_now(self, request: bytes, check: _Check) -> Awaitable[bytes]:
        if check:
            check()
        return self._link.exchange(self._unit, request)

    async def _spaced_exchange(self, request: bytes, check: _Check) -> bytes:
        loop = asyncio.get_running_loop()
        async with self._turn:
            await asyncio.sleep(self._free_at - loop.time())
            try:
                return await self._exchange_now(request, check)
            finally:
                self._free_at = loop.time() + self._spacing_s


def _fault(function: int, reply: bytes) -> DeviceError:
    if len(reply) == 2 and reply[0] == function | 0x80:
        return Refused(reply[1])
    return DeviceError(f"the reply does not fit the request ({len(reply)} bytes: {reply[:8].hex(' ')})")
