"""Asks the person at the terminal to do something, and waits for their Enter."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from contextlib import suppress

from hil.errors import BenchFailure


def tell(request: str) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        bell_and_clear = "\a\x1b[J" if sys.stderr.isatty() else ""  # Clears the live table.
        print(f"{bell_and_clear}OPERATOR: {request}", file=sys.stderr, flush=True)


async def ask(request: str) -> None:
    """The loop goes on meanwhile, and so do the agents."""
    _forget_typed()
    tell(f"{request}, then press Enter.")
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[bool] = loop.create_future()

    def hear(entered: bool) -> None:
        if not answer.done():
            answer.set_result(entered)

    def listen() -> None:
        entered = _read_line()
        with suppress(RuntimeError):  # The run has ended.
            loop.call_soon_threadsafe(hear, entered)

    # Not the loop's executor, whose threads are waited for at the end.
    threading.Thread(target=listen, name="operator", daemon=True).start()
    if not await answer:
        raise BenchFailure(f"standard input is closed, so nobody could confirm this: {request}")


def _read_line() -> bool:
    """Unbuffered, so that it takes one line only and holds no lock when Python exits."""
    with suppress(OSError):
        while byte := os.read(0, 1):
            if byte == b"\n":
                return True
    return False


def _forget_typed() -> None:
    """An Enter from before the request confirms nothing."""
    if os.isatty(0):
        with suppress(ImportError):
            import termios

            termios.tcflush(0, termios.TCIFLUSH)
