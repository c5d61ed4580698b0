"""Serves emulated inverters with pymodbus, over TCP or over RTU on a pseudo-terminal."""

from __future__ import annotations

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, cast

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import SimData, SimDevice

from hil.devices.port import NO_ANSWER_BEHIND_GATEWAY
from hil.devices.url import Socket
from hil.devices.wire import cause
from hil.emulator.unit import Answering
from hil.errors import BenchFailure
from hil.host import refuse_on_windows


class _Gateway(ModbusTcpServer):
    """pymodbus does connections and framing. The units answer, since faults decide whether and when."""

    def __init__(self, units: Mapping[int, Answering], now: Callable[[], float], framer: FramerType) -> None:
        super().__init__(SimDevice(0, SimData(0)), framer=framer)
        self.units, self.now, self.serial = units, now, framer == FramerType.RTU

    def session(self) -> _Session:
        session = _Session(self)
        session.listener = self
        self.active_connections[session.unique_id] = session
        return session


class _Session(ServerRequestHandler):
    def __init__(self, gateway: _Gateway) -> None:
        super().__init__(gateway, None, None, None)  # type: ignore[no-untyped-call]
        self._gateway = gateway
        self._late: deque[tuple[float, bytes]] = deque()

    def callback_data(self, data: bytes, addr: tuple[Any, ...] | None = None) -> int:
        """Answers every whole request in `data`, and says how many bytes that took."""
        start = 0
        while start < len(data) and self.is_active():
            used, address, transaction, request = self.framer.decode(data[start:])
            if not used:
                break
            start += used
            if request:
                self._handle(address, transaction, request)
        return start

    def _handle(self, address: int, transaction: int, request: bytes) -> None:
        gateway = self._gateway
        unit = gateway.units.get(address)
        reply = "offline" if unit is None else unit.answer(request, gateway.now())
        if isinstance(reply, str):
            if reply == "lost" or gateway.serial:
                return
            if unit is not None and len(gateway.units) == 1:
                self.close()
                return
            reply = bytes((request[0] | 0x80, NO_ANSWER_BEHIND_GATEWAY))
        # Replies keep their order, as on a real device.
        due = self.loop.time() + (unit.late_s if unit else 0.0)
        self._late.append((due, self.framer.encode(reply, address, transaction)))
        if len(self._late) == 1:
            self._send_due()

    def _send_due(self) -> None:
        while self._late and self._late[0][0] <= self.loop.time():
            _, frame = self._late.popleft()
            if self.is_active():
                self.send(frame)
        if self._late:
            self.loop.call_at(self._late[0][0], self._send_due)


@asynccontextmanager
async def serve_tcp(
    units: Mapping[int, Answering], now: Callable[[], float], host: str, port: int, who: str = "the emulator"
) -> AsyncIterator[dict[int, str]]:
    """Gives each unit's URL. Port 0 takes a free one."""
    gateway = _Gateway(units, now, FramerType.SOCKET)
    try:
        listener = await asyncio.get_running_loop().create_server(gateway.session, host, port)
    except (OSError, OverflowError) as error:
        why = cause(error) if isinstance(error, OSError) else "there is no such port"
        raise BenchFailure(f"{who} cannot listen on {host}:{port}: {why}") from None
    try:
        where = Socket(*listener.sockets[0].getsockname()[:2])
        yield {unit: where.url(unit) for unit in units}
    finally:
        listener.close()
        for session in list(gateway.active_connections.values()):
            session.close()


class _Terminal:
    """The emulator's end of a pseudo-terminal, as much of a transport as pymodbus needs."""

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
    units: Mapping[int, Answering], now: Callable[[], float]
) -> AsyncIterator[dict[int, str]]:
    """Gives each unit's URL. A pseudo-terminal has no baud rate, so frames take no time."""
    session, terminal = _Gateway(units, now, FramerType.RTU).session(), _Terminal()
    session.connection_made(cast(asyncio.BaseTransport, terminal))
    asyncio.get_running_loop().add_reader(
        terminal.near, lambda: session.data_received(os.read(terminal.near, 512))
    )
    try:
        yield {unit: f"rtu://{terminal.path}?baud=115200&unit={unit}" for unit in units}
    finally:
        session.close()
