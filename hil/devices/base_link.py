"""What the TCP and RTU links have in common: one request at a time, and a deadline for its reply."""

from __future__ import annotations

import asyncio
import math
import os
from abc import ABC, abstractmethod

from hil.devices.device import DeviceError
from hil.devices.port import NoReply
from hil.devices.registers import WRITES
from hil.host import WINDOWS


class BaseLink(ABC):
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._lock = asyncio.Lock()
        self._reply: asyncio.Future[bytes] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due = self._allowed_s = 0.0
        self._timer_at = math.inf
        self._opened_at = -math.inf
        self.pause_s = 0.0
        """From opening the link to its first request."""

    async def exchange(self, unit: int, request: bytes) -> bytes:
        now = asyncio.get_running_loop().time
        asked = now()
        await self._lock.acquire()
        try:
            if self.pause_s or not self._is_ready():
                await self._get_ready(unit, request)
            if request[0] in WRITES and now() - asked > self._timeout_s:
                raise DeviceError(f"not sent, since the link was not free within {self._timeout_s:.3g} s")
            return await self._transact(unit, request)
        finally:
            self._reply = None
            self._lock.release()

    async def _get_ready(self, unit: int, request: bytes) -> None:
        now = asyncio.get_running_loop().time
        if await self._open():
            self._opened_at = now()
        if self.pause_s and (wait_s := self._opened_at + self.pause_s - now()) > 0:
            await asyncio.sleep(wait_s)
        await self._prepare(unit, request)

    def _is_ready(self) -> bool:
        """Whether any request can go out at once."""
        return False

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def _open(self) -> bool:
        """Whether it had to be opened."""

    async def _prepare(self, unit: int, request: bytes) -> None:  # noqa: B027
        """Makes the open link ready for `request`."""

    def _timed_out(self, allowed_s: float) -> DeviceError:
        """The error for a reply that did not come, with all that is known about it."""
        return NoReply(allowed_s)

    @abstractmethod
    async def _transact(self, unit: int, request: bytes) -> bytes: ...

    def _await_reply(self, timeout_s: float) -> asyncio.Future[bytes]:
        loop = asyncio.get_running_loop()
        reply: asyncio.Future[bytes] = loop.create_future()
        self._reply = reply
        self._due, self._allowed_s = loop.time() + timeout_s, timeout_s
        # One timer serves many requests, which is cheaper than setting and cancelling one for each.
        if self._timer_at > self._due:
            self._set_timer()
        return reply

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_at(self._due, self._check_deadline, self._due)
        self._timer_at = self._due

    def _check_deadline(self, due: float) -> None:
        self._timer, self._timer_at = None, math.inf
        if due == self._due:
            self._fail(self._timed_out(self._allowed_s))
        elif self._reply is not None:
            self._set_timer()

    def _answer(self, reply: bytes) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result(reply)

    def _fail(self, error: DeviceError) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(error)


def cause(error: OSError) -> str:
    """The system's words for an error, without its number."""
    if error.errno and error.errno > 0 and not WINDOWS:  # There, socket errors have numbers of their own.
        return os.strerror(error.errno)
    return error.strerror or str(error)
