"""Lets plain, blocking code drive an event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from hil.clock import ClockName, loop_factory

_Value = TypeVar("_Value")


class Stepper:
    """The real loop runs all the time, in a thread. The virtual one runs only during a call."""

    def __init__(self, clock: ClockName) -> None:
        self._loop = loop_factory(clock)()
        self._thread = None
        if clock == "real":
            self._thread = threading.Thread(target=self._loop.run_forever, name="droopguard", daemon=True)
            self._thread.start()

    def call(self, work: Coroutine[Any, Any, _Value]) -> _Value:
        if self._thread is not None:
            return asyncio.run_coroutine_threadsafe(work, self._loop).result()
        # The caller may be async code itself; its own loop rests meanwhile.
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(None)
        try:
            return self._loop.run_until_complete(work)
        finally:
            asyncio._set_running_loop(outer)

    def close(self) -> None:
        self.call(_cancel_others())
        if self._thread is not None:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
        self._loop.close()


async def _cancel_others() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
