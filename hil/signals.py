"""Turns Ctrl-C, SIGTERM and a closed terminal into an orderly stop."""

from __future__ import annotations

import asyncio
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hil.host import STOP_SIGNALS


@contextmanager
def on_signals(action: Callable[[str], object]) -> Iterator[None]:
    """Calls `action` in the running loop with the signal's name. No second signal cuts the stop short."""
    loop = asyncio.get_running_loop()

    def caught(number: int, _frame: object) -> None:
        loop.call_soon_threadsafe(action, signal.Signals(number).name)

    # A signal that is ignored, as SIGHUP is under nohup, stays ignored. SIGINT is always wanted.
    wanted = [
        number
        for number in STOP_SIGNALS
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN
    ]
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, caught) for number in wanted if in_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
