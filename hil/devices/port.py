"""One device's registers, through a link that other devices may share."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Awaitable, Callable
from typing import Final, Protocol

from hil.devices.device import DeviceError
from hil.devices.registers import READ_BITS, READ_HOLDING, WRITE_COIL, WRITE_MANY, WRITE_ONE, WRITES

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
_READ_BACK_PAUSE_S = 0.02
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


class Garbled(NoReply):
    """Bytes came, but they make no reply."""


class Unreachable(DeviceError):
    """The socket or the serial port could not be opened."""


class Refused(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code} ({_MEANINGS.get(code, 'not a common one')})")
        self.code = code


class ModbusLink(Protocol):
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
        link: ModbusLink,
        unit: int,
        name: str,
        spacing_s: float = 0.0,
        leave: Callable[[], None] | None = None,
        patience_s: float = 0.0,
    ) -> None:
        self.patience_s = patience_s
        self.name = name
        self.before_write: Callable[[], None] | None = None
        """Called just before each write is sent, or sent again. It may raise `Withheld`."""
        self.read_back_s = 0.0
        """How long the device may take to show a write."""
        self._zeros: set[bytes] = set()
        """The reads whose last reply was all zeros."""
        self.close = leave or link.close
        self._link, self._unit, self._spacing_s = link, unit, spacing_s
        self._exchange = self._spaced_exchange if spacing_s else self._exchange_now
        self._lock = asyncio.Lock()
        self._free_at = float("-inf")

    async def read(self, function: int, address: int, count: int) -> bytes:
        try:
            return await self._read(HEAD.pack(function, address, count), 2 * count)
        except DeviceError as error:
            error.args = (f"{self.name}: reading {count} registers at {address}: {error}",)
            raise

    async def read_bit(self, function: int, address: int) -> bool:
        """A coil (function 1) or a discrete input (2)."""
        try:
            return bool((await self._read(HEAD.pack(function, address, 1), 1))[0] & 1)
        except DeviceError as error:
            error.args = (f"{self.name}: reading the bit at {address}: {error}",)
            raise

    async def write(self, function: int, address: int, data: bytes, reads_back: bool = True) -> None:
        """After an unusual reply the write is read back, unless it is known that it never `reads_back`."""
        if function != WRITE_ONE:
            return await self._write(function, address, data, self.before_write, reads_back)
        for word in range(len(data) // 2):
            # Only the first word may be withheld, since half of a new value would be a wrong value.
            check = None if word else self.before_write
            await self._write(function, address + word, data[2 * word : 2 * word + 2], check, reads_back)
        return None

    async def _read(self, request: bytes, size: int) -> bytes:
        """Running devices now and then send one reply of all zeros, so the next ones must agree with it.

        One or two registers are often truly 0, and are asked for only once more.
        """
        for _ in range(3 if size > 4 else 2):
            reply = await self._ask(request, self.patience_s)
            if len(reply) != 2 + size or reply[0] != request[0] or reply[1] != size:
                raise _fault(request[0], reply)
            if any(data := reply[2:]):
                self._zeros.discard(request)
                return data
            if request in self._zeros:
                break
        self._zeros.add(request)
        return data

    async def _write(self, function: int, address: int, data: bytes, check: _Check, reads_back: bool) -> None:
        if function == WRITE_MANY:
            request = _WRITE_HEAD.pack(function, address, len(data) // 2, len(data)) + data
        else:
            request = HEAD.pack(function, address, int.from_bytes(data))
        try:
            reply = await self._ask(request, min(self.patience_s, _FRESH_WRITE_S), check)
            if reply != request[:5]:
                await self._settle_unusual(request, reply, data, reads_back)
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

    async def _settle_unusual(self, request: bytes, reply: bytes, data: bytes, reads_back: bool) -> None:
        """Returns if the write was carried out, although its reply is not the usual echo of its head."""
        function, address, _ = HEAD.unpack_from(request)
        if reply[0] & 0x80:
            raise _fault(function, reply)
        named = f"its reply was {_hex(reply)}, where {_hex(request[:5])} is usual"
        acknowledged = reply[0] in WRITES and request.startswith(reply[1:3], 1)
        try:
            if reads_back and not await self._shows(function, address, data):
                raise DeviceError(f"{named}, and the write does not read back")
        except Refused:
            reads_back = False
        if not (reads_back or acknowledged):
            raise DeviceError(f"{named}, and the write cannot be read back")

    async def _shows(self, function: int, address: int, data: bytes) -> bool:
        now = asyncio.get_running_loop().time
        end = now() + self.read_back_s
        while True:
            last = now() >= end
            if function == WRITE_COIL:
                shown = await self.read_bit(READ_BITS[0], address) == any(data)
            else:
                shown = await self.read(READ_HOLDING, address, len(data) // 2) == data
            if shown or last:
                return shown
            await asyncio.sleep(_READ_BACK_PAUSE_S)

    def _ask(self, request: bytes, patience_s: float, check: _Check = None) -> Awaitable[bytes]:
        return self._ask_again(request, patience_s, check) if patience_s else self._exchange(request, check)

    async def _ask_again(self, request: bytes, patience_s: float, check: _Check) -> bytes:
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
        async with self._lock:
            await asyncio.sleep(self._free_at - loop.time())
            try:
                return await self._exchange_now(request, check)
            finally:
                self._free_at = loop.time() + self._spacing_s


def _hex(data: bytes) -> str:
    return data[:16].hex(" ") + " …" * (len(data) > 16)


def _fault(function: int, reply: bytes) -> DeviceError:
    if len(reply) == 2 and reply[0] == function | 0x80:
        return Refused(reply[1])
    return DeviceError(f"the reply does not fit the request ({len(reply)} bytes: {reply[:8].hex(' ')})")
