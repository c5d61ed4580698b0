"""Sends a server's replies in order, each as late as its unit's faults say."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable


class ReplyQueue:
    """A reply never overtakes an earlier one that is being held back, as on a real device."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write, self._loop = write, asyncio.get_running_loop()
        self._held: deque[tuple[float, bytes]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def send(self, frame: bytes, late_s: float) -> None:
        if late_s or self._held:
            self._held.append((self._loop.time() + late_s, frame))
            if len(self._held) == 1:
                self._send_due()
        else:
            self._write(frame)

    def discard(self) -> None:
        self._held.clear()
        if self._timer is not None:
            self._timer.cancel()

    def _send_due(self) -> None:
        while self._held and self._held[0][0] <= self._loop.time():
            self._write(self._held.popleft()[1])
        if self._held:
            self._timer = self._loop.call_at(self._held[0][0], self._send_due)
