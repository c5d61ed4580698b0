"""Modbus TCP.

pymodbus's client resends writes and backs off for minutes, and its cost per request would be most of
an agent's cycle, so the seven bytes of framing are done here.
"""

from __future__ import annotations

import struct
from collections import deque
from typing import Final

from hil.devices.connection import OnSocket
from hil.devices.device import DeviceError
from hil.devices.registers import WRITES
from hil.devices.reply_shape import marker, needs_marker, opening
from hil.devices.url import Socket

HEADER: Final = struct.Struct(">HHHB")
"""Transaction, protocol (0), length of the rest, unit."""
_MOST_LATE = 8
"""So many requests that timed out are remembered. A converter may still pass on their replies."""


class WrongTransaction(DeviceError):
    """The device answered, but not with the request's transaction id."""


def frame_size(data: bytes | bytearray) -> int | None:
    """Of the frame whose header starts `data`, in bytes. None if that is no Modbus TCP header."""
    _, protocol, length, _ = HEADER.unpack_from(data)
    return 6 + length if protocol == 0 and 2 <= length <= 254 else None


class TcpLink(OnSocket):
    def __init__(self, where: Socket, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._connect_to(where, self._receive)
        self.checks_transaction = True
        """If not, replies are matched by their shape."""
        self._buffer = b""
        self._transaction = self._unit = 0
        self._other_id: int | None = None
        """Of a reply to the present request that came with another transaction id."""
        self._given_up: deque[int] = deque(maxlen=_MOST_LATE)
        self._unanswered: list[bytes] = []
        self._any_reply_will_do = False

    def _is_ready(self) -> bool:
        return self._connection.is_open() and not self._unanswered

    async def _open(self) -> bool:
        if opened := await self._connection.open():
            self._buffer = b""
        return opened

    async def _prepare(self, unit: int, request: bytes) -> None:
        del self._unanswered[:-_MOST_LATE]
        while needs_marker(request, self._unanswered):
            await self._transact(unit, marker(request, self._unanswered), until_any_reply=True)

    async def _transact(self, unit: int, request: bytes, until_any_reply: bool = False) -> bytes:
        self._transaction, self._unit, self._other_id = self._transaction % 0xFFFF + 1, unit, None
        self._connection.send(HEADER.pack(self._transaction, 0, len(request) + 1, unit) + request)
        if not self.checks_transaction:
            self._unanswered.append(opening(request))
            self._any_reply_will_do = until_any_reply
        try:
            return await self._await_reply(self._timeout_s)
        except BaseException:
            if self._other_id is None:
                self._given_up.append(self._transaction)
            self.close()
            raise

    def _timed_out(self, allowed_s: float) -> DeviceError:
        if self._other_id is None:
            return super()._timed_out(allowed_s)
        return WrongTransaction(
            f"it answered with transaction id {self._other_id}, where the request had {self._transaction}; "
            "if it always does, give it a map with check_transaction_id = false under [modbus]"
        )

    def _receive(self, data: bytes) -> None:
        buffer = self._buffer + data
        while len(buffer) >= HEADER.size:
            transaction, protocol, length, unit = HEADER.unpack_from(buffer)
            if protocol != 0 or not 2 <= length <= 254:
                self._lost(DeviceError(f"the reply is not Modbus TCP ({buffer[:8].hex(' ')})"))
                return
            if len(buffer) < 6 + length:
                break
            reply, buffer = buffer[HEADER.size : 6 + length], buffer[6 + length :]
            if transaction == self._transaction if self.checks_transaction else self._is_awaited(reply):
                self._received(unit, reply)
            elif self.checks_transaction and transaction not in self._given_up:
                self._other_id = transaction
        self._buffer = buffer

    def _is_awaited(self, reply: bytes) -> bool:
        """Crosses off the request that `reply` answers, and all before it."""
        unanswered = self._unanswered
        for position, start in enumerate(unanswered):
            both_write = reply[0] in WRITES and start[0] in WRITES
            if both_write or reply.startswith(start) or reply[0] == start[0] | 0x80:
                del unanswered[: position + 1]
                return not unanswered or self._any_reply_will_do
        return len(unanswered) == 1  # It fits no request, and `Port` will say so.

    def _received(self, unit: int, reply: bytes) -> None:
        # 0 and 255 address "whoever is at this socket", which may answer with its own id.
        if unit == self._unit or self._unit in (0, 255):
            self._answer(reply)
        else:
            self._fail(
                DeviceError(f"the reply came from unit {unit}; if that is the device, put it in the URL")
            )
