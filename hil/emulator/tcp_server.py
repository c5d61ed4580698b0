"""The Modbus TCP server of the emulator and of the gateway.

It shares its event loop with the agents and the emergency stop, so no client may take much of the loop's
time, or many of the process's sockets. docs/reference/gateway.md states the limits.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from typing import Final, cast

from hil.devices.base_link import cause
from hil.devices.port import NO_ANSWER_BEHIND_GATEWAY
from hil.devices.tcp import HEADER, frame_size
from hil.devices.url import Socket
from hil.emulator.replies import ReplyQueue
from hil.emulator.unit import ServedUnit
from hil.errors import BenchFailure
from hil.telemetry.text import warn

REQUESTS_PER_S: Final = 2000
BURST: Final = 4
"""The most queued requests that are answered before other tasks get their turn."""
LONGEST_WAIT_S: Final = 1.0
"""An older request is not carried out, since it may be a command that is out of date."""
MOST_WAITING_BYTES: Final = 32 * 1024
"""Of one connection's unanswered requests, and likewise of replies that it has not read."""
SPARE_CONNECTIONS: Final = 32
"""Beside one for each unit."""


class TcpServer:
    """Its limits hold for all of its ports together.

    Requests that a client sends without waiting for replies join a queue, in which connections take turns.
    With `limit_every_request` all requests count toward the queue's rate. Without it, a client that waits
    for each reply is answered at once, as the emulator's agents must be.
    """

    def __init__(self, name: str, now: Callable[[], float], *, limit_every_request: bool) -> None:
        self.now, self._name, self._limit_every_request = now, name, limit_every_request
        self._loop = asyncio.get_running_loop()
        self._most_connections = SPARE_CONNECTIONS
        # Kept apart, so that connections which never send a request cannot push out one that does.
        self._unused: set[_Connection] = set()
        self._used: set[_Connection] = set()
        self._queue: deque[_Connection] = deque()
        self._allowance, self._allowance_s = float(BURST), self._loop.time()
        self._serving = False
        self._warned: set[str] = set()

    @asynccontextmanager
    async def listen(
        self, units: Mapping[int, ServedUnit], host: str, port: int
    ) -> AsyncIterator[dict[int, str]]:
        """Gives each unit's URL. Port 0 takes a free one."""
        try:
            listener = await self._loop.create_server(lambda: _Connection(self, units), host, port)
        except (OSError, OverflowError) as error:
            why = cause(error) if isinstance(error, OSError) else "there is no such port"
            raise BenchFailure(f"{self._name} cannot listen on {host}:{port}: {why}") from None
        self._most_connections += len(units)
        try:
            where = Socket(*listener.sockets[0].getsockname()[:2])
            yield {unit: where.url(unit) for unit in units}
        finally:
            listener.close()
            for connection in self._unused | self._used:
                if connection.units is units:
                    connection.close()

    def admit(self, connection: _Connection, used: bool) -> None:
        """Makes room for it if need be, by dropping the connection that is likeliest to have been leaked."""
        self._unused.discard(connection)
        group, now = self._used if used else self._unused, self._loop.time()
        if len(group) >= self._most_connections:
            leaked = min(group, key=lambda other: other.signs_of_use(now))
            leaked.drop(f"it was idle, and more than {self._most_connections} were open")
        group.add(connection)

    def forget(self, connection: _Connection) -> None:
        self._unused.discard(connection)
        self._used.discard(connection)
        if connection in self._queue:
            self._queue.remove(connection)

    def may_answer_at_once(self) -> bool:
        return not self._limit_every_request or (not self._queue and self._take_allowance())

    def enqueue(self, connection: _Connection) -> None:
        self._queue.append(connection)
        if not self._serving:
            self._serving = True
            self._loop.call_later(1 / REQUESTS_PER_S, self._serve_queue)

    def report_drop(self, why: str) -> None:
        """Once for each cause, and from a thread, since a terminal can block."""
        if why not in self._warned:
            self._warned.add(why)
            self._loop.run_in_executor(None, warn, f"{self._name} dropped a Modbus connection: {why}")

    def _take_allowance(self) -> bool:
        now = self._loop.time()
        earned = min(self._allowance + (now - self._allowance_s) * REQUESTS_PER_S, BURST)
        self._allowance, self._allowance_s = earned - (earned >= 1), now
        return earned >= 1

    def _serve_queue(self) -> None:
        try:
            for _ in range(BURST):
                if not (self._queue and self._take_allowance()):
                    break
                self._queue.popleft().answer_queued()
        finally:
            self._serving = bool(self._queue)
            if self._serving:
                self._loop.call_later(1 / REQUESTS_PER_S, self._serve_queue)


class _Connection(asyncio.Protocol):
    def __init__(self, server: TcpServer, units: Mapping[int, ServedUnit]) -> None:
        self._server, self.units = server, units
        self._time, self._replies = asyncio.get_running_loop().time, ReplyQueue(self._write)
        self._transport: asyncio.Transport | None = None
        self._opened_s = self._heard_s = self._time()
        self._unread = bytearray()
        self._arrivals: deque[tuple[int, float]] = deque()
        """Of each piece of `_unread`: what `_received` was at its end, and when it came."""
        self._received = 0
        self._used = self._ended = False

    def signs_of_use(self, now: float) -> tuple[bool, float]:
        """Whether it was in use for longer than it has been idle since, and when it was last used."""
        return self._heard_s - self._opened_s > now - self._heard_s, self._heard_s

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MOST_WAITING_BYTES)
        self._server.admit(self, used=False)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._replies.discard()
        self._server.forget(self)

    def pause_writing(self) -> None:
        self.drop("it does not read its replies")

    def eof_received(self) -> bool:
        """A client may send its requests and end its side at once. They are still answered."""
        self._ended = True
        return bool(self._arrivals)

    def close(self) -> None:
        if (transport := self._transport) is not None:
            self.connection_lost(None)
            # A plain close would keep the socket until the client has read all that waits.
            (transport.abort if transport.get_write_buffer_size() else transport.close)()

    def drop(self, why: str) -> None:
        self._server.report_drop(why)
        self.close()

    def data_received(self, data: bytes) -> None:
        if self._transport is None:
            return
        self._heard_s = self._time()
        one_request = not self._unread and len(data) > HEADER.size and frame_size(data) == len(data)
        if one_request and self._server.may_answer_at_once():
            self._answer(data)
        elif len(self._unread) + len(data) > MOST_WAITING_BYTES:
            self.drop(f"it sent more than {MOST_WAITING_BYTES // 1024} KiB of requests without waiting")
        else:
            self._unread += data
            self._received += len(data)
            queued = bool(self._arrivals)
            if queued or self._next_size():
                self._arrivals.append((self._received, self._heard_s))
                if not queued:
                    self._note_use()
                    self._server.enqueue(self)

    def answer_queued(self) -> None:
        """Answers its oldest request, and joins the queue again if it has another."""
        size = self._next_size()
        while self._arrivals[0][0] < self._received - len(self._unread) + size:
            self._arrivals.popleft()
        if self._time() - self._arrivals[0][1] > LONGEST_WAIT_S:
            self.drop(f"it sent requests faster than {REQUESTS_PER_S} a second, without waiting")
            return
        frame = bytes(self._unread[:size])
        del self._unread[:size]
        self._answer(frame)
        if self._transport is not None and self._next_size():
            self._server.enqueue(self)
            return
        self._arrivals.clear()
        if self._ended:
            self.close()

    def _next_size(self) -> int:
        """The bytes of the oldest request, or 0 if it has not come whole."""
        if len(self._unread) < HEADER.size:
            return 0
        if (size := frame_size(self._unread)) is None:
            self.drop("what it sent is not Modbus TCP")
            return 0
        return size if size <= len(self._unread) else 0

    def _note_use(self) -> None:
        if not self._used:
            self._used = True
            self._server.admit(self, used=True)

    def _answer(self, frame: bytes) -> None:
        self._note_use()
        transaction, _, _, address = HEADER.unpack_from(frame)
        request, unit = frame[HEADER.size :], self.units.get(address)
        reply = "offline" if unit is None else unit.answer(request, self._server.now())
        if isinstance(reply, str):
            if reply == "lost":
                return
            if unit is not None and len(self.units) == 1:
                self.close()
                return
            reply = bytes((request[0] | 0x80, NO_ANSWER_BEHIND_GATEWAY))
        frame = HEADER.pack(transaction, 0, len(reply) + 1, address) + reply
        self._replies.send(frame, unit.late_s if unit else 0.0)

    def _write(self, frame: bytes) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(frame)
