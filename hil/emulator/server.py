"""Serves emulated inverters in pymodbus's framing, over TCP or over RTU on a pseudo-terminal."""

from __future__ import annotations

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import cast

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from hil.devices.base_link import cause
from hil.devices.port import NO_ANSWER_BEHIND_GATEWAY
from hil.devices.url import Socket
from hil.emulator.unit import ServedUnit
from hil.errors import BenchFailure
from hil.host import refuse_on_windows

_LONGEST_UNREAD = 1024
"""No request is this long, so more than that is noise."""


class _Session(asyncio.Protocol):
    """pymodbus does the framing. The units answer, since faults decide whether and when."""

    def __init__(
        self,
        units: Mapping[int, ServedUnit],
        now: Callable[[], float],
        serial: bool,
        open_ones: set[_Session],
    ) -> None:
        self._units, self._now, self._serial, self._open_ones = units, now, serial, open_ones
        self._framer = (FramerRTU if serial else FramerSocket)(DecodePDU(True))
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.WriteTransport | None = None
        self._unread = b""
        self._late: deque[tuple[float, bytes]] = deque()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.WriteTransport, transport)
        self._open_ones.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._open_ones.discard(self)

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        """Answers every whole request."""
        data = self._unread + data
        while data and self._transport is not None:
            used, address, transaction, request = self._framer.decode(data)
            if not used:
                break
            data = data[used:]
            if request:
                self._handle(address, transaction, request)
        self._unread = data if len(data) <= _LONGEST_UNREAD else b""

    def _handle(self, address: int, transaction: int, request: bytes) -> None:
        unit = self._units.get(address)
        reply = "offline" if unit is None else unit.answer(request, self._now())
        if isinstance(reply, str):
            if reply == "lost" or self._serial:
                return
            if unit is not None and len(self._units) == 1:
                self.close()
                return
            reply = bytes((request[0] | 0x80, NO_ANSWER_BEHIND_GATEWAY))
        frame, late_s = self._framer.encode(reply, address, transaction), unit.late_s if unit else 0.0
        if late_s or self._late:  # Replies keep their order, as on a real device.
            self._late.append((self._loop.time() + late_s, frame))
            if len(self._late) == 1:
                self._send_due()
        else:
            self._send(frame)

    def _send_due(self) -> None:
        while self._late and self._late[0][0] <= self._loop.time():
            self._send(self._late.popleft()[1])
        if self._late:
            self._loop.call_at(self._late[0][0], self._send_due)

    def _send(self, frame: bytes) -> None:
        if self._transport is not None:
            self._transport.write(frame)


@asynccontextmanager
async def serve_tcp(
    units: Mapping[int, ServedUnit], now: Callable[[], float], host: str, port: int, who: str = "the emulator"
) -> AsyncIterator[dict[int, str]]:
    """Gives each unit's URL. Port 0 takes a free one."""
    sessions: set[_Session] = set()
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: _Session(units, now, False, sessions), host, port
        )
    except (OSError, OverflowError) as error:
        why = cause(error) if isinstance(error, OSError) else "there is no such port"
        raise BenchFailure(f"{who} cannot listen on {host}:{port}: {why}") from None
    try:
        where = Socket(*listener.sockets[0].getsockname()[:2])
        yield {unit: where.url(unit) for unit in units}
    finally:
        listener.close()
        for session in list(sessions):
            session.close()


class _Terminal:
    """The emulator's end of a pseudo-terminal, as much of a transport as a session needs."""

    def __init__(self) -> None:
        refuse_on_windows("an emulated serial line", 'Set transport = "tcp", or use --clock virtual.')
        import tty

        # The far end is kept open, or reads would fail whenever no client has it open.
        self.near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self.near, False)
        self.path = os.ttyname(self._far)

    def write(self, frame: bytes) -> None:
        with suppress(BlockingIOError):  # As on a wire, what nobody reads is lost.
            os.write(self.near, frame)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.near)
        os.close(self.near)
        os.close(self._far)


@asynccontextmanager
async def serve_rtu(
    units: Mapping[int, ServedUnit], now: Callable[[], float]
) -> AsyncIterator[dict[int, str]]:
    """Gives each unit's URL. A pseudo-terminal has no baud rate, so frames take no time."""
    session, terminal = _Session(units, now, True, set()), _Terminal()
    session.connection_made(cast(asyncio.BaseTransport, terminal))
    asyncio.get_running_loop().add_reader(
        terminal.near, lambda: session.data_received(os.read(terminal.near, 512))
    )
    try:
        yield {unit: f"rtu://{terminal.path}?baud=115200&unit={unit}" for unit in units}
    finally:
        session.close()
