"""Modbus RTU on a serial port.

The event loop watches the port itself where it can. On Windows it cannot, so threads do pyserial's
blocking calls; that follows pyserial's documentation, and has not been run on Windows.
"""

from __future__ import annotations

import asyncio
import errno
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import serial

from hil import host
from hil.devices.base_link import cause
from hil.devices.device import DeviceError
from hil.devices.port import Unreachable
from hil.devices.rtu import RtuLink
from hil.devices.url import SerialLine

_SHORTEST_SILENCE_S = 0.00175
_THREAD_TIMEOUT_S = 0.5

Received = Callable[[bytes], None]
"""Takes no bytes at all to mean that the port is gone."""


class _Watched:
    timeout_s = 0.0

    def __init__(self, port: serial.Serial, received: Received) -> None:
        self._port, self._received = port, received
        asyncio.get_running_loop().add_reader(port.fileno(), self._readable)

    def send(self, frame: bytes) -> None:
        os.write(self._port.fileno(), frame)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._port.fileno())
        self._port.close()

    def _readable(self) -> None:
        try:
            data = os.read(self._port.fileno(), 4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._received(data)


class _Threaded:
    timeout_s = _THREAD_TIMEOUT_S

    def __init__(self, port: serial.Serial, received: Received) -> None:
        self._port, self._received, self._loop = port, received, asyncio.get_running_loop()
        self._closed = False
        self._writer = ThreadPoolExecutor(1)
        self._reader = threading.Thread(target=self._listen, daemon=True)
        self._reader.start()

    def send(self, frame: bytes) -> None:
        self._writer.submit(self._write, frame)

    def close(self) -> None:
        self._closed = True
        with suppress(OSError):
            self._port.cancel_read()
            self._port.cancel_write()
        self._writer.shutdown(cancel_futures=True)
        self._reader.join()
        self._port.close()

    def _write(self, frame: bytes) -> None:
        try:
            self._port.write(frame)
        except OSError:  # pyserial's own errors are these too.
            self._hand_over(b"")

    def _listen(self) -> None:
        try:
            while not self._closed and not self._loop.is_closed():
                if data := self._port.read(self._port.in_waiting or 1):
                    self._hand_over(data)
        except OSError:
            self._hand_over(b"")

    def _hand_over(self, data: bytes) -> None:
        with suppress(RuntimeError):  # The loop has ended.
            self._loop.call_soon_threadsafe(lambda: self._closed or self._received(data))


class SerialLink(RtuLink):
    def __init__(self, line: SerialLine, timeout_s: float) -> None:
        super().__init__(timeout_s, line.character_s, max(3.5 * line.character_s, _SHORTEST_SILENCE_S))
        self._line = line
        self._port: _Watched | _Threaded | None = None

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()
        self._fail(DeviceError("the serial port was closed"))

    async def _open(self) -> bool:
        if self._port is not None:
            return False
        line, kind = self._line, _Threaded if host.WINDOWS else _Watched
        try:
            port = serial.Serial(
                *(line.path, line.baud, 8, line.parity, line.stopbits, kind.timeout_s),
                write_timeout=_THREAD_TIMEOUT_S,
                exclusive=True,
            )
        except OSError as error:
            why = "another program holds it" if error.errno == errno.EAGAIN else cause(error)
            raise Unreachable(f"cannot open the serial port: {why}") from None
        except Exception as error:  # A ValueError, or termios.error, which only some systems have.
            raise Unreachable(f"the serial port does not take these settings: {error}") from None
        self._port = kind(port, self._arrived)
        return True

    def _send(self, frame: bytes) -> None:
        if self._port is None:
            raise DeviceError("the serial port is gone")
        try:
            self._port.send(frame)
        except OSError as error:
            self.close()
            raise DeviceError(f"the serial port failed: {cause(error)}") from None

    def _arrived(self, data: bytes) -> None:
        if data:
            self._receive(data)
        else:
            self._fail(DeviceError("the serial port is gone"))
            self.close()
