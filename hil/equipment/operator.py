"""Asks the operator to do something, and waits until they confirm it."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from contextlib import suppress

from hil.errors import BenchFailure


class Prompts:
    """One request at a time. It is confirmed by Enter in the terminal, or on the live page."""

    def __init__(self) -> None:
        self.waiting: tuple[int, str] | None = None
        """The number and the words of the request that has not been confirmed."""
        self.notices: list[str] = []
        """What `tell` has said."""
        self._count = 0
        self._on_page = self._reading = self._input_closed = False
        self._changed = asyncio.Event()

    def tell(self, notice: str) -> None:
        self.notices.append(notice)
        _print(notice)

    async def ask(self, request: str) -> None:
        """The loop goes on meanwhile, and so do the agents."""
        _forget_typed()
        self._count += 1
        self.waiting = self._count, request
        _print(f"{request}, then press Enter{' or confirm it on the live page' if self._on_page else ''}.")
        self._listen()
        try:
            while self.waiting:
                if self._input_closed and not self._on_page:
                    raise BenchFailure(f"standard input is closed, so nobody could confirm this: {request}")
                self._changed.clear()
                await self._changed.wait()
        finally:
            self.waiting = None

    def confirm(self, number: int) -> None:
        if self.waiting and self.waiting[0] == number:
            self.waiting = None
            self._changed.set()

    def show_on_page(self, shown: bool) -> None:
        """While a live page shows the requests, a closed standard input is no failure."""
        self._on_page = shown
        self._changed.set()

    def _listen(self) -> None:
        """A read that an earlier request left waiting serves this one."""
        loop = asyncio.get_running_loop()

        def hear(entered: bool) -> None:
            self._reading, self._input_closed = False, not entered
            if entered:
                self.waiting = None
            self._changed.set()

        def read() -> None:
            entered = _read_line()
            with suppress(RuntimeError):  # The run has ended.
                loop.call_soon_threadsafe(hear, entered)

        if not self._reading:
            self._reading, self._input_closed = True, False
            # Not the loop's executor, whose threads are waited for at the end.
            threading.Thread(target=read, name="operator", daemon=True).start()


def _print(words: str) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        bell_and_clear = "\a\x1b[J" if sys.stderr.isatty() else ""  # Clears the terminal's table.
        print(f"{bell_and_clear}OPERATOR: {words}", file=sys.stderr, flush=True)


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
