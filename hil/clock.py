"""The two clocks. Code above this module awaits in the same way on either."""

from __future__ import annotations

import asyncio
import selectors
from collections.abc import Callable, Iterable
from typing import Any, Literal

from hil.host import PreciseSelectorLoop, new_loop

ClockName = Literal["real", "virtual"]
_CANCEL_AGAIN_S = 5.0


class Clock:
    """Seconds since `start`, and zero until then. It follows the event loop, never the time of day."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.zero: float | None = None
        self._elapsed = self._now = 0.0

    def start(self, zero: float | None = None) -> None:
        """Makes this moment zero, or takes the `zero` of another real clock on this host."""
        self.zero = self._loop.time() if zero is None else zero

    def now(self) -> float:
        """In whole nanoseconds. The virtual clock gives the same time to many calls in a row."""
        if self.zero is not None and (elapsed := self._loop.time() - self.zero) != self._elapsed:
            # Several times quicker than round(…, 9), which goes through a decimal string.
            self._elapsed, self._now = elapsed, round(elapsed * 1e9) / 1e9
        return self._now

    async def sleep_until(self, time_s: float) -> None:
        """It costs half the CPU time of `asyncio.sleep`."""
        if (wait_s := time_s - self.now()) <= 0:
            await asyncio.sleep(0)
            return
        woken = self._loop.create_future()
        timer = self._loop.call_at(self._loop.time() + wait_s, _wake, woken)
        try:
            await woken
        except BaseException:
            timer.cancel()
            raise


async def until_cancelled(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Waits for the end of tasks that were cancelled, and cancels again any that goes on.

    In Python 3.11, `asyncio.wait_for` loses a cancellation that comes just as its own wait ends.
    """
    going = every = set(tasks)
    while going:
        _, going = await asyncio.wait(going, timeout=_CANCEL_AGAIN_S)
        for task in going:
            task.cancel()
    await asyncio.gather(*every, return_exceptions=True)


def _wake(sleeper: asyncio.Future[None]) -> None:
    if not sleeper.done():
        sleeper.set_result(None)


class _VirtualSelector(selectors.SelectSelector):
    """Instead of waiting for a timer, moves time to it. It never polls a socket."""

    time = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("on the virtual clock, every task is waiting and no timer is set")
        self.time += timeout
        return []


class VirtualLoop(PreciseSelectorLoop):
    """An event loop whose time passes only when every task waits, so a run repeats exactly."""

    def __init__(self) -> None:
        self._virtual = _VirtualSelector()
        super().__init__(self._virtual)

    def time(self) -> float:
        return self._virtual.time


def loop_factory(clock: ClockName) -> Callable[[], asyncio.AbstractEventLoop]:
    """For `asyncio.Runner`."""
    return VirtualLoop if clock == "virtual" else new_loop
