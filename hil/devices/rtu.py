"""Modbus RTU framing, on a serial line or on a TCP socket that leads to one.

An RTU reply does not say which request it answers, but a device answers in order. So each request
stays on a list until its reply, or a later one, has come; and none is sent while one whose reply
would look the same is on that list. A short read of another length is sent first: its reply shows
that everything before it was answered or lost.

Some adapters echo what is sent, and the echo of function 5 or 6 looks like its reply. So a read always
goes first, which shows whether the line echoes.
"""

from __future__ import annotations

import asyncio
from abc import abstractmethod
from collections import defaultdict, deque

from pymodbus.framer import FramerRTU

from hil.devices.base_link import BaseLink
from hil.devices.connection import OnSocket
from hil.devices.port import HEAD
from hil.devices.registers import READ_BITS, READ_HOLDING, READ_INPUT, WRITE_COIL, WRITE_ONE
from hil.devices.url import Socket

_READS = (*READ_BITS, READ_HOLDING, READ_INPUT)
_ANSWERED_IN_KIND = (WRITE_COIL, WRITE_ONE)
_MARKER_COUNTS = (2, 1, 4, 3)
_MOST_LATE_ECHOES = 8


def _opening(request: bytes) -> bytes:
    """How the reply starts: a read gives its byte count, and a write repeats its head."""
    if request[0] in READ_BITS:
        return bytes((request[0], (request[4] + 7) // 8))
    return bytes((request[0], 2 * request[4])) if request[0] in _READS else request[:5]


def _reply_size(opening: bytes) -> int:
    """With the unit and the checksum."""
    return 5 + opening[1] if opening[0] in _READS else 8


def _framed(unit: int, message: bytes) -> bytes:
    body = unit.to_bytes() + message
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


class RtuLink(BaseLink):
    """`character_s` is a byte's time on the wire, and `silence_s` the least time between frames."""

    def __init__(self, timeout_s: float, character_s: float = 0.0, silence_s: float = 0.0) -> None:
        super().__init__(timeout_s)
        self._character_s, self._silence_s = character_s, silence_s
        self._buffer = b""
        self._heard_at = float("-inf")
        self._unit = self._noise = 0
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
        while _opening(request) in unanswered or (self._echoes is None and request[0] in _ANSWERED_IN_KIND):
            await self._transact(unit, _marker(request, unanswered), until_any_reply=True)

    async def _transact(self, unit: int, request: bytes, until_any_reply: bool = False) -> bytes:
        await asyncio.sleep(self._heard_at + self._silence_s - asyncio.get_running_loop().time())
        frame, opening = _framed(unit, request), _opening(request)
        self._send(frame)
        self._buffer, self._unit, self._any_reply_will_do, self._noise = b"", unit, until_any_reply, 0
        self._unanswered[unit].append(opening)
        if self._echoes is not False or request[0] in _READS:
            self._unechoed.append(frame)
        on_the_wire_s = (len(frame) + _reply_size(opening)) * self._character_s
        return await self._await_reply(self._timeout_s + on_the_wire_s)

    def _silence(self) -> str:
        if stray := self._noise + len(self._buffer):
            return f", but {stray} bytes came that make none: check the baud rate, parity and wiring"
        return ", only the adapter's echo" if self._echoes and not self._unechoed else ""

    def _receive(self, data: bytes) -> None:
        self._heard_at = asyncio.get_running_loop().time()
        self._buffer += data
        while len(self._buffer) >= 5 and (used := self._take(self._buffer)):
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
        for position, opening in enumerate(unanswered):
            refusal = data[1] == opening[0] | 0x80
            if not (refusal or opening.startswith(data[1 : 1 + len(opening)])):
                continue
            size = 5 if refusal else _reply_size(opening)
            if len(data) < size:
                return 0
            reply = data[1 : size - 2]
            if _framed(unit, reply) != data[:size]:
                break
            del unanswered[: position + 1]
            self._echoes = bool(self._echoes)
            if unit == self._unit and not unanswered:
                self._unechoed.clear()
            if unit == self._unit and (not unanswered or self._any_reply_will_do):
                self._answer(reply)
            return size
        return 1


class RtuSocketLink(OnSocket, RtuLink):
    """A converter may pass on a late reply through the next connection, so what is unanswered stays so."""

    def __init__(self, where: Socket, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._lead_to(where, self._receive)

    def _send(self, frame: bytes) -> None:
        self._connection.send(frame)

    async def _transact(self, unit: int, request: bytes, until_any_reply: bool = False) -> bytes:
        try:
            return await super()._transact(unit, request, until_any_reply)
        except BaseException:
            self.close()
            raise


def _marker(request: bytes, unanswered: list[bytes]) -> bytes:
    """The read at the same address whose reply clears the most from `unanswered`."""
    function, address, _ = HEAD.unpack_from(request)
    function = READ_INPUT if function == READ_INPUT else READ_HOLDING
    reads = [HEAD.pack(function, address, count) for count in _MARKER_COUNTS]

    def cleared(read: bytes) -> int:
        return [*unanswered, _opening(read)].index(_opening(read))

    return max((read for read in reads if _opening(read) != _opening(request)), key=cleared)
