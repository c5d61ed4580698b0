"""One TCP connection to a device, opened again whenever it is needed."""

from __future__ import annotations

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from hil.devices.base_link import BaseLink, cause
from hil.devices.device import DeviceError
from hil.devices.port import Unreachable
from hil.devices.url import Socket
from hil.host import WINDOWS

_RESET_ON_CLOSE = struct.pack("HH" if WINDOWS else "ii", 1, 0)
RECONNECT_PAUSE_S = 0.01
"""A device that takes one connection only must see the old one end before the new one starts."""
_CLOSED = "the device closed the connection"


class Closed(DeviceError):
    """The connection ended before a reply came."""


class _Stream(asyncio.Protocol):
    def __init__(self, received: Callable[[bytes], None], lost: Callable[[], None]) -> None:
        self._received, self._lost, self.wanted = received, lost, False

    def data_received(self, data: bytes) -> None:
        if self.wanted:
            self._received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.wanted:
            self._lost()


class Connection:
    """asyncio turns Nagle's algorithm off on every connection."""

    def __init__(
        self, where: Socket, timeout_s: float, received: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        self._where, self._timeout_s, self._received, self._lost = where, timeout_s, received, lost
        self.transport: asyncio.Transport | None = None
        self._stream: _Stream | None = None
        self._was_connected = False

    def is_open(self) -> bool:
        return self.transport is not None and not self.transport.is_closing()

    async def open(self) -> bool:
        """Whether it had to be opened."""
        if self.is_open():
            return False
        self.reset()
        if self._was_connected:
            await asyncio.sleep(RECONNECT_PAUSE_S)
            self._was_connected = False
        try:
            async with asyncio.timeout(self._timeout_s):
                self.transport, self._stream = await asyncio.get_running_loop().create_connection(
                    lambda: _Stream(self._received, self._lost), self._where.host, self._where.port
                )
        except TimeoutError:
            raise Unreachable(f"no connection within {self._timeout_s:.3g} s") from None
        except OSError as error:
            raise Unreachable(f"cannot connect: {cause(error)}") from None
        self._was_connected = self._stream.wanted = True
        return True

    def send(self, frame: bytes) -> None:
        if self.transport is None or self.transport.is_closing():
            raise Closed(_CLOSED)
        self.transport.write(frame)

    def reset(self) -> None:
        """Not a plain close, after which the system could still deliver an unacknowledged write."""
        transport, self.transport = self.transport, None
        if self._stream is not None:
            self._stream.wanted = False
        if transport is not None:
            with suppress(OSError):
                own = transport.get_extra_info("socket")
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            transport.abort()


class OnSocket(BaseLink):
    """A link of either framing that runs on a `Connection`."""

    def _connect_to(self, where: Socket, received: Callable[[bytes], None]) -> None:
        self._connection = Connection(where, self._timeout_s, received, lambda: self._lost(Closed(_CLOSED)))

    def close(self) -> None:
        self._lost(Closed("the connection was closed"))

    async def _open(self) -> bool:
        return await self._connection.open()

    def _lost(self, error: DeviceError) -> None:
        self._fail(error)
        self._connection.reset()
