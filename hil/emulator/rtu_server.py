"""Serves emulated inverters over Modbus RTU on a pseudo-terminal, in pymodbus's framing."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from hil.emulator.replies import ReplyQueue
from hil.emulator.unit import ServedUnit
from hil.host import refuse_on_windows

_BYTES_PER_READ = 512
"""Other tasks run between reads, so a client that floods the line cannot hold them up."""
_LONGEST_UNREAD = 1024
"""No request is this long, so more than that is noise."""


class _SerialServer:
    def __init__(self, units: Mapping[int, ServedUnit], now: Callable[[], float]) -> None:
        refuse_on_windows("an emulated serial line", 'Set transport = "tcp", or use --clock virtual.')
        import tty

        self._units, self._now = units, now
        self._framer, self._replies = FramerRTU(DecodePDU(True)), ReplyQueue(self._write)
        self._unread = b""
        # The client's end is kept open here too, or reads would fail whenever no client has it open.
        self._own_end, self._client_end = os.openpty()
        tty.setraw(self._client_end)
        os.set_blocking(self._own_end, False)
        self.path = os.ttyname(self._client_end)
        asyncio.get_running_loop().add_reader(self._own_end, self._read)

    def close(self) -> None:
        self._replies.discard()
        asyncio.get_running_loop().remove_reader(self._own_end)
        os.close(self._own_end)
        os.close(self._client_end)

    def _read(self) -> None:
        data = self._unread + os.read(self._own_end, _BYTES_PER_READ)
        while data:
            used, address, _, request = self._framer.decode(data)
            if not used:
                break
            data = data[used:]
            if request and (unit := self._units.get(address)):
                reply = unit.answer(request, self._now())
                if isinstance(reply, bytes):
                    self._replies.send(self._framer.encode(reply, address, 0), unit.late_s)
        self._unread = data if len(data) <= _LONGEST_UNREAD else b""

    def _write(self, frame: bytes) -> None:
        with suppress(BlockingIOError):  # As on a wire, what nobody reads is lost.
            os.write(self._own_end, frame)


@asynccontextmanager
async def serve_rtu(
    units: Mapping[int, ServedUnit], now: Callable[[], float]
) -> AsyncIterator[dict[int, str]]:
    """Gives each unit's URL. A pseudo-terminal has no baud rate, so frames take no time."""
    server = _SerialServer(units, now)
    try:
        yield {unit: f"rtu://{server.path}?baud=115200&unit={unit}" for unit in units}
    finally:
        server.close()
