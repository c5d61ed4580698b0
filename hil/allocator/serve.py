"""Keeps an allocator going: in a run's own loop, in a child process, or on a broker."""

from __future__ import annotations

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from filter import Certificate
from hil.allocator.allocator import Allocator
from hil.messaging.grants import Call, Grant, Request
from synthesis.pool import Pool
from synthesis.problem import Problem

_TICK_S = 0.1
_GATHER_S = 0.002
"""Requests that were sent together are planned together."""
_MOST_WAITING = 20_000


class Server:
    """Building it may take seconds."""

    def __init__(self, problem: Problem, certificate: Certificate, compiled: bool = False) -> None:
        pool = Pool(problem, certificate, compiled)
        self.allocator = Allocator(problem, certificate, pool, secrets.token_hex(6))
        self._inbox: deque[Request | Call | Grant] = deque(maxlen=_MOST_WAITING)
        self._woken = asyncio.Event()

    def hear(self, message: Request | Call | Grant) -> None:
        self._inbox.append(message)
        self._woken.set()

    async def run(self, send: Callable[[Call | Grant], None], in_thread: bool) -> NoReturn:
        """Proofs go `in_thread` where the loop has a socket to keep alive."""
        allocator, loop = self.allocator, asyncio.get_running_loop()
        while True:
            self._woken.clear()
            now = loop.time()
            while self._inbox:
                allocator.hear(now, self._inbox.popleft())
            message = await asyncio.to_thread(allocator.tick, now) if in_thread else allocator.tick(now)
            if message:
                send(message)
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._woken.wait()
                await asyncio.sleep(_GATHER_S)
