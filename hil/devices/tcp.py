"""Modbus TCP.

pymodbus's client resends writes and backs off for minutes, and its cost per request would be most of
an agent's cycle, so the seven bytes of framing are done here.
"""

from __future__ import annotations

import struct
from typing import Final

from hil.devices.connection import OnSocket
from hil.devices.device import DeviceError
from hil.devices.url import Socket

HEADER: Final = struct.Struct(">HHHB")
"""Transaction, protocol (0), length of the rest, unit."""


def frame_size(data: bytes | bytearray) -> int | None:
    """Of the frame whose header starts `data`, in bytes. None if that is no Modbus TCP header."""
    _, protocol, length, _ = HEADER.unpack_from(data)
    return 6 + length if protocol == 0 and 2 <= length <= 254 else None


class TcpLink(OnSocket):
    def __init__(self, where: Socket, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._lead_to(where, self._receive)
        self._buffer = b""
        self._transaction = self._unit = 0

    def _is_ready(self) -> bool:
        return self._connection.is_open()

    async def _open(self) -> bool:
        if opened := await self._connection.open():
            self._buffer = b""
        return opened

    async def _transact(self, unit: int, request: bytes) -> bytes:
        self._transaction, self._unit = self._transaction % 0xFFFF + 1, unit
        self._connection.send(HEADER.pack(self._transaction, 0, len(request) + 1, unit) + request)
        try:
            return await self._await_reply(self._timeout_s)
        except BaseException:
            self.close()
            raise

    def _receive(self, data: bytes) -> None:
        buffer = self._buffer + data
        while len(buffer) >= HEADER.size:
            transaction, protocol, length, unit = HEADER.unpack_from(buffer)
            if protocol != 0 or not 2 <= length <= 254:
                self._lost(f"the reply is not Modbus TCP ({buffer[:8].hex(' ')})")
                return
            if len(buffer) < 6 + length:
                break
            if transaction == self._transaction:
                self._received(unit, buffer[HEADER.size : 6 + length])
            buffer = buffer[6 + length :]
        self._buffer = buffer

    def _received(self, unit: int, reply: bytes) -> None:
        # 0 and 255 address "whoever is at this socket", which may answer with its own id.
        if unit == self._unit or self._unit in (0, 255):
            self._answer(reply)
        else:
            self._fail(DeviceError(f"the reply came from unit {unit}"))
