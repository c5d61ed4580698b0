"""Exchanges pickled messages with a child process, over its standard input and output.

Threads do the waiting, so a child that stalls never holds up an event loop, and it works on Windows too.
"""

from __future__ import annotations

import asyncio
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from typing import IO, Any, NoReturn

from hil.errors import BenchFailure
from hil.host import WINDOWS, start_module


class _Channel:
    """`for` or `async for` gives the messages of the other process, until it ends."""

    _incoming: IO[bytes]

    def __iter__(self) -> Iterator[Any]:
        with suppress(EOFError, pickle.UnpicklingError, OSError, ValueError):
            while True:
                yield pickle.load(self._incoming)
        self._incoming.close()

    async def __aiter__(self) -> AsyncIterator[Any]:
        loop, inbox, end = asyncio.get_running_loop(), asyncio.Queue[Any](), object()

        def read() -> None:
            with suppress(RuntimeError):  # The loop is closed.
                for message in self:
                    loop.call_soon_threadsafe(inbox.put_nowait, message)
                loop.call_soon_threadsafe(inbox.put_nowait, end)

        threading.Thread(target=read, daemon=True).start()
        while (message := await inbox.get()) is not end:
            yield message


class ChildProcess(_Channel):
    """Runs `module`, which talks through a `ParentProcess`. Ctrl-C does not reach it."""

    def __init__(self, module: str, errors: IO[Any] | None = None, background: bool = False) -> None:
        self.process = start_module(module, errors=errors, background=background)
        assert self.process.stdout
        self._incoming = self.process.stdout
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, message: object, most_waiting: float = math.inf) -> None:
        """Never waits. The message is dropped if the child has yet to take `most_waiting` others."""
        if self._outbox.qsize() < most_waiting:
            self._outbox.put(pickle.dumps(message))

    def end_input(self) -> None:
        self._outbox.put(None)

    def close(self, wait_s: float = 0.0) -> None:
        """Ends the child's input, and kills it unless it then ends within `wait_s`."""
        self.end_input()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(wait_s)
        self.process.kill()

    def _write(self) -> None:
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as stream:
            for data in iter(self._outbox.get, None):
                stream.write(data)
                stream.flush()
        self.process.wait()


class AnsweringChild(ChildProcess):
    """A child that answers questions in their order. Each of its messages is some news, and then any answers.

    `what` names it in errors. Make it inside the event loop.
    """

    def __init__(self, module: str, what: str, take_news: Callable[[Any], None]) -> None:
        super().__init__(module)
        self._lost, self._take_news = f"{what} ended unexpectedly", take_news
        self._waiting: deque[asyncio.Future[Any]] = deque()
        self._listener = asyncio.create_task(self._listen())

    async def ask(self, *message: Any) -> Any:
        """An answer that is an exception is raised."""
        self.send(message)
        self._waiting.append(future := asyncio.get_running_loop().create_future())
        answer = BenchFailure(self._lost) if self._listener.done() else await asyncio.shield(future)
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def until_lost(self) -> NoReturn:
        await asyncio.shield(self._listener)
        raise BenchFailure(self._lost)

    async def end(self) -> None:
        self.close()
        await asyncio.gather(self._listener, asyncio.to_thread(self.process.wait), return_exceptions=True)

    async def _listen(self) -> None:
        try:
            async for news, *answers in self:
                self._take_news(news)
                for answer in answers:
                    self._waiting.popleft().set_result(answer)
        finally:
            while self._waiting:
                self._waiting.popleft().set_result(BenchFailure(self._lost))


class ParentProcess(_Channel):
    """The child's end. From here on, what the child prints goes to standard error, and it has no input."""

    def __init__(self, survives_parent: bool = False) -> None:
        self._survives_parent = survives_parent
        self._incoming, self._outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr

    def send(self, message: object) -> None:
        """If the parent is gone, it ends this process, unless that `survives_parent`."""
        try:
            pickle.dump(message, self._outgoing)
            self._outgoing.flush()
        except BrokenPipeError:
            if not self._survives_parent:
                os._exit(0)


def end_with_parent(parent: int) -> None:
    """Ends this process if the process `parent` is killed outright, even while this one is busy."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if not WINDOWS:  # There the parent's id never changes, and may be a launcher's.
        threading.Thread(target=watch, daemon=True).start()
