"""A process that does the proofs, so that they never hold up a control loop.

It is a run's allocator, or the checker of the grants of an agent that runs apart. The two ends exchange
pickles over the child's standard streams, from threads. The child ends when its input closes.
"""

from __future__ import annotations

import asyncio
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any, Literal

from filter import Certificate
from hil.host import run_loop, start_apart
from hil.threads import prefer_one_thread
from synthesis.problem import Problem

Role = Literal["allocate", "check"]
_MOST_WAITING = 20_000


class Child:
    """`ready` tells whether it started. Then `hear` gets each answer, and `ended` its death, in the loop."""

    def __init__(
        self,
        role: Role,
        problem: Problem,
        certificate: Certificate,
        hear: Callable[[Any], None],
        ended: Callable[[], None],
    ) -> None:
        self._loop, self._hear, self._ended = asyncio.get_running_loop(), hear, ended
        self.ready: asyncio.Future[bool] = self._loop.create_future()
        self._closed = False
        self._process = start_apart(__name__)
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.send((role, problem, certificate))
        for work in (self._write, self._read):
            threading.Thread(target=work, daemon=True).start()

    def send(self, message: object) -> None:
        """Never waits. What a stalled child cannot take is lost."""
        if self._outbox.qsize() < _MOST_WAITING:
            self._outbox.put(message)

    def close(self) -> None:
        self._closed = True
        self._outbox.put(None)
        self._process.kill()

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as stream:
            for message in iter(self._outbox.get, None):
                _dump(message, stream)

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stream, suppress(RuntimeError):  # The loop may be closed.
            for message in _load(stream):
                self._loop.call_soon_threadsafe(self._take, message)
            self._loop.call_soon_threadsafe(self._end)
        self._process.wait()

    def _take(self, message: Any) -> None:
        if not self.ready.done():
            self.ready.set_result(True)
        elif not self._closed:
            self._hear(message)

    def _end(self) -> None:
        if not self.ready.done():
            self.ready.set_result(False)
        if not self._closed:
            self.close()
            self._ended()


def _dump(message: object, stream: IO[bytes]) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _load(stream: IO[bytes]) -> Iterator[Any]:
    with suppress(EOFError, pickle.UnpicklingError, OSError):
        while True:
            yield pickle.load(stream)


async def _allocate(problem: Problem, certificate: Certificate, messages: Iterator[Any]) -> None:
    from hil.allocator.serve import Server

    server, loop = Server(problem, certificate), asyncio.get_running_loop()

    def listen() -> None:
        for message in messages:
            loop.call_soon_threadsafe(server.hear, message)
        os._exit(0)

    _dump("ready", sys.stdout.buffer)
    threading.Thread(target=listen, daemon=True).start()
    await server.run(lambda said: _dump((said, server.allocator.ranges()), sys.stdout.buffer), False)


def _check(problem: Problem, certificate: Certificate, messages: Iterator[Any]) -> None:
    from hil.allocator.boxes import joined
    from synthesis.check.interval import between
    from synthesis.check.proof import FalseCertificate
    from synthesis.kinds import grant_judge

    judge = grant_judge(problem, certificate)
    _dump("ready", sys.stdout.buffer)
    for boxes in messages:
        obstacle = None
        try:
            judge.prove(between(*joined(boxes)))
        except FalseCertificate as error:
            obstacle = str(error)
        _dump((boxes, obstacle), sys.stdout.buffer)


def _main() -> None:
    prefer_one_thread()
    messages = _load(sys.stdin.buffer)
    for role, problem, certificate in messages:
        if role == "allocate":
            run_loop(_allocate(problem, certificate, messages))
        else:
            _check(problem, certificate, messages)


if __name__ == "__main__":
    try:
        _main()
    except BrokenPipeError:
        os._exit(0)
