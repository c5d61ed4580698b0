"""Modbus RTU framing, on a serial line or on a TCP socket that leads to one.

An RTU reply does not say which request it answers, so `reply_shape` matches the two.

Some adapters echo what is sent, and a reply to a write can look like that echo. So a read always goes first,
which shows whether the line echoes.
"""

from __future__ import annotations

import asyncio
from abc import abstractmethod
from collections import defaultdict, deque

from pymodbus.framer import FramerRTU

from hil.devices.base_link import BaseLink
from hil.devices.connection import OnSocket
from hil.devices.device import DeviceError
from hil.devices.port import Garbled, NoReply
from hil.devices.registers import WRITES
from hil.devices.reply_shape import marker, needs_marker, opening
from hil.devices.url import Socket

_SHORTEST_FRAME = 4
"""The unit, the function and the checksum."""
_MOST_LATE_ECHOES = 8


def _reply_size(start: bytes) -> int:
    """With the unit and the checksum."""
    return 8 if start[0] in WRITES else 5 + start[1]


def _framed(unit: int, message: bytes) -> bytes:
    body = unit.to_bytes() + message
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def _is_frame(data: bytes, size: int) -> bool:
    return size <= len(data) and _framed(data[0], data[1 : size - 2]) == data[:size]


class RtuLink(BaseLink):
    """`character_s` is a byte's time on the wire, and `silence_s` the least time between frames."""

    def __init__(self, timeout_s: float, character_s: float = 0.0, silence_s: float = 0.0) -> None:
        super().__init__(timeout_s)
        self._character_s, self._silence_s = character_s, silence_s
        self._buffer = b""
        self._heard_at = float("-inf")
        self._unit = self._noise = self._longest_echo = 0
        self._any_reply_will_do = False
        self._unanswered: defaultdict[int, list[bytes]] = defaultdict(list)
        """By unit, the openings of the replies that may still come, oldest first."""
        self._echoes: bool | None = None
        """None until a request has been answered."""
        self._unechoed: deque[bytes] = deque(maxlen=_MOST_LATE_ECHOES)

    @abstractmethod
    def _send(self, frame: bytes) -> None: ...

    async def _prepare(self, unit: int, request: bytes) -> None:
        unanswered = self._unanswered[unit]
        while needs_marker(request, unanswered) or (self._echoes is None and request[0] in WRITES):
            await self._transact(unit, marker(request, unanswered), until_any_reply=True)

    async def _transact(self, unit: int, request: bytes, until_any_reply: bool = False) -> bytes:
        await asyncio.sleep(self._heard_at + self._silence_s - asyncio.get_running_loop().time())
        frame, start = _framed(unit, request), opening(request)
        self._send(frame)
        self._buffer, self._unit, self._any_reply_will_do, self._noise = b"", unit, until_any_reply, 0
        self._unanswered[unit].append(start)
        self._longest_echo = len(frame) + _SHORTEST_FRAME
        if self._echoes is not False or request[0] not in WRITES:
            self._unechoed.append(frame)
        on_the_wire_s = (len(frame) + _reply_size(start)) * self._character_s
        return await self._await_reply(self._timeout_s + on_the_wire_s)

    def _timed_out(self, allowed_s: float) -> DeviceError:
        if stray := self._noise + len(self._buffer):
            return Garbled(
                allowed_s, f", but {stray} bytes came that make none: check the baud rate, parity and wiring"
            )
        return NoReply(allowed_s, ", only the adapter's echo" if self._echoes and not self._unechoed else "")

    def _receive(self, data: bytes) -> None:
        self._heard_at = asyncio.get_running_loop().time()
        self._buffer += data
        while len(self._buffer) >= _SHORTEST_FRAME and (used := self._take(self._buffer)):
            self._buffer = self._buffer[used:]
            self._noise += used == 1

    def _take(self, data: bytes) -> int:
        """How many bytes at the start are dealt with: an echo, a reply, one of noise, or none as yet."""
        for frame in self._unechoed:
            if data.startswith(frame):
                while self._unechoed.popleft() is not frame:
                    pass
                self._echoes = True
                return len(frame)
        if any(frame.startswith(data) for frame in self._unechoed):
            return 0
        return self._take_reply(data)

    def _take_reply(self, data: bytes) -> int:
        unit, unanswered = data[0], self._unanswered.get(data[0], [])
        for position, start in enumerate(unanswered):
            refusal = data[1] == start[0] | 0x80
            if data[1] in WRITES and start[0] in WRITES:
                # Some devices echo more or less than a write's head, so only the checksum shows the end.
                sizes = [8, *range(_SHORTEST_FRAME, self._longest_echo + 1)]
            elif refusal or data.startswith(start, 1):
                sizes = [5 if refusal else _reply_size(start)]
            else:
                continue
            size = next((size for size in sizes if _is_frame(data, size)), None)
            if size is None:
                return int(len(data) >= max(sizes))
            del unanswered[: position + 1]
            self._echoes = bool(self._echoes)
            if unit == self._unit and not unanswered:
                self._unechoed.clear()
            if unit == self._unit and (not unanswered or self._any_reply_will_do):
                self._answer(data[1 : size - 2])
            return size
        return 1


class RtuSocketLink(OnSocket, RtuLink):
    """A converter may pass on a late reply through the next connection, so what is unanswered stays so."""

    def __init__(self, where: Socket, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._connect_to(where, self._receive)

    def _send(self, frame: bytes) -> None:
        self._connection.send(frame)

    async def _transact(self, unit: int, request: bytes, until_any_reply: bool = False) -> bytes:
        try:
            return await super()._transact(unit, request, until_any_reply)
        except BaseException:
            self.close()
            raise
