"""Carries requests and grants between the agents of one process and their allocator.

A run has an allocator of its own, which nothing else can speak to. An agent that runs apart hears one
through the broker, and has each set of boxes proven again before it acts on it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from hil.allocator.child import Role
from hil.allocator.record import GrantRecord
from hil.bench.bench import Bench
from hil.child_process import ChildProcess
from hil.clock import Clock, ClockName
from hil.errors import BenchFailure
from hil.messaging.bus import Bus, Message
from hil.messaging.grants import Box, Call, Grant, Listener, Request, pack, read_answer
from hil.messaging.topics import Topics
from hil.telemetry.text import warn
from synthesis.check.proof import StateRange
from synthesis.find import Certified
from synthesis.kinds import kind_of

_MOST_RESTARTS = 3
_MOST_WAITING = 20_000


class GrantExchange:
    """What the three ways have in common."""

    _task: asyncio.Task[None]
    _real_time = True

    def __init__(self, bench: Bench, certified: Certified, clock: Clock) -> None:
        self._problem, self._certificate, self._clock = bench.problem, certified.certificate, clock
        self._listeners: list[Listener] = []
        self._record = GrantRecord(bench.problem, self._real_time)
        self._start()

    async def ready(self) -> None:
        """Waits until proofs can be made."""

    def join(self, bus: Bus, listener: Listener) -> Callable[[Request], None]:
        """Call it before the agent's bus is opened. Returns how to send."""
        self._listeners.append(listener)
        return self._send

    def record_in(self, folder: Path) -> None:
        self._record.open(folder)

    def adopt(self, bench: Bench, certified: Certified) -> None:
        """Starts afresh for another topology. The agents must adopt it next."""
        self._problem, self._certificate = bench.problem, certified.certificate
        self._record.switched(self._clock.now(), bench.problem, certified.certificate)
        self._stop()
        self._start()

    def suspend(self) -> None:
        """Grants nothing until the next `adopt`, for a topology that has no certificate."""
        self._stop()

    def close(self) -> None:
        self._stop()
        self._record.close()

    def _deliver(self, message: Call | Grant, ranges: Mapping[str, StateRange]) -> None:
        taken = [listener.hear(message, ranges) for listener in self._listeners]
        if any(taken) and isinstance(message, Grant):
            self._record.add(self._clock.now(), message)

    def _raise_unforeseen(self) -> None:
        """An error in the background task stops the agent, and so the run."""
        if self._task.done() and not self._task.cancelled():
            self._task.result()

    def _start(self) -> None:
        raise NotImplementedError

    def _stop(self) -> None:
        self._task.cancel()

    def _send(self, request: Request) -> None:
        raise NotImplementedError


class _InLoop(GrantExchange):
    """For the virtual clock, on which a proof takes no time."""

    _real_time = False

    def _start(self) -> None:
        from hil.allocator.serve import Server

        server = self._server = Server(self._problem, self._certificate, compiled=True)
        self._task = asyncio.create_task(
            server.run(lambda said: self._deliver(said, server.allocator.ranges()), in_thread=False)
        )

    def _send(self, request: Request) -> None:
        self._raise_unforeseen()
        self._server.hear(request)


class _WithChild(GrantExchange):
    _role: Role
    _what: str
    _restarts = 0

    async def ready(self) -> None:
        if not await asyncio.shield(self._ready):
            raise BenchFailure(f"{self._what} did not start")

    def _start(self) -> None:
        self._child = ChildProcess("hil.allocator.child")
        self._child.send((self._role, self._problem, self._certificate))
        self._ready: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._listen())

    def _stop(self) -> None:
        super()._stop()
        self._child.close()

    async def _listen(self) -> None:
        async for answer in self._child:
            if self._ready.done():
                self._answered(answer)
            else:
                self._ready.set_result(True)
        if not self._ready.done():
            self._ready.set_result(False)
        self._child.close()
        self._restarts += 1
        again = self._restarts <= _MOST_RESTARTS
        warn(f"{self._what} ended; the boxes stay as they are" + (" until it is back" if again else ""))
        if again:
            self._start()

    def _answered(self, answer: Any) -> None:
        raise NotImplementedError


class _InChild(_WithChild):
    _role, _what = "allocate", "the allocator's process"

    def _send(self, request: Request) -> None:
        self._raise_unforeseen()
        if self._ready.done():
            self._child.send(request, _MOST_WAITING)

    def _answered(self, answer: Any) -> None:
        self._deliver(*answer)


class _OnBroker(_WithChild):
    _role, _what = "check", "the process that checks grants"
    _checked: tuple[tuple[Box, ...], str | None] = ((), None)
    """The last boxes that were checked, and why they are not proven."""
    _waiting: Grant | None = None

    def join(self, bus: Bus, listener: Listener) -> Callable[[Request], None]:
        self._bus, self._topics = bus, Topics(self._problem.name)
        bus.subscribe(self._topics.grant, self._hear, may_flood=True)
        return super().join(bus, listener)

    def _start(self) -> None:
        self._waiting = None
        super()._start()

    def _send(self, request: Request) -> None:
        self._raise_unforeseen()
        self._bus.publish(self._topics.of(request.inverter, "request"), pack(request))

    def _hear(self, message: Message) -> None:
        if not message.retained:
            try:
                self._check(read_answer(message.payload))
            except ValueError as error:
                for listener in self._listeners:
                    listener.refuse(str(error))

    def _check(self, message: Call | Grant) -> None:
        """Raises ValueError. One proof runs at a time, and only the newest grant waits for it."""
        if isinstance(message, Grant) and any(x.awaits(message) for x in self._listeners):
            names = [unit.name for unit in self._problem.grid.inverters if unit.connected]
            if message.allocations.keys() != set(names):
                raise ValueError("it is not for the bench's connected inverters")
            boxes = tuple(box for name in names if (box := message.allocations[name].proven))
            if boxes and (len(boxes) < len(names) or not all(box.holds(Box()) for box in boxes)):
                raise ValueError("each inverter's proven box must hold its nominal set-point")
            if boxes and boxes != self._checked[0]:
                if self._waiting is None:
                    self._child.send(boxes)
                self._waiting = message
                return
            if boxes and self._checked[1]:
                raise ValueError(
                    f"its set of boxes {kind_of(self._certificate).evidence.failed}: {self._checked[1]}"
                )
        # Other agents may be under a later grant, so this one's ranges are not watched.
        self._deliver(message, {})

    def _answered(self, answer: Any) -> None:
        self._checked, waiting, self._waiting = answer, self._waiting, None
        if waiting:
            self._hear(Message(self._topics.grant, pack(waiting)))


async def open_exchange(
    bench: Bench,
    certified: Certified | None,
    clock: Clock,
    kind: ClockName,
    apart: bool,
    stack: AsyncExitStack,
) -> GrantExchange | None:
    """None unless the filter has an allocator. `stack` closes it."""
    if certified is None or certified.kind.grant_judge is None:
        return None
    way = _OnBroker if apart else _InLoop if kind == "virtual" else _InChild
    exchange = way(bench, certified, clock)
    stack.callback(exchange.close)
    await exchange.ready()
    return exchange
