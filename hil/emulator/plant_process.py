"""A `Plant` in a process of its own, so that many inverters do not share a core with their agents.

The two ends exchange pickles over the child's standard streams. The child ends when its input closes.
"""

from __future__ import annotations

import asyncio
import marshal
import pickle
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, BinaryIO

from hil.avoid_stalls import steady_pace
from hil.bench.bench import Bench
from hil.clock import Clock
from hil.emulator.scripted_plant import Plant, TrueState
from hil.errors import BenchFailure
from hil.host import run_loop
from hil.scenario.scenario import Event
from hil.telemetry.records import SafetyEvent, Sample

_LOST = "the emulator's process ended unexpectedly"


def _send(stream: asyncio.StreamWriter | BinaryIO, *message: Any) -> None:
    data = pickle.dumps(message)
    stream.write(len(data).to_bytes(8) + data)


async def _receive(stream: asyncio.StreamReader) -> Any:
    return pickle.loads(await stream.readexactly(int.from_bytes(await stream.readexactly(8))))


class PlantProcess:
    """It offers what a session needs of a `Plant`, on the real clock."""

    def __init__(self, bench: Bench, clock: Clock, seed: int, observe: Callable[[TrueState], None]) -> None:
        self._bench, self._clock, self._seed, self._observe = bench, clock, seed, observe
        self._answers: asyncio.Queue[Any] = asyncio.Queue()

    @asynccontextmanager
    async def serve(self) -> AsyncIterator[dict[str, str]]:
        # In a session of its own, it is still there after Ctrl-C while the agents leave.
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
        )
        assert process.stdin and process.stdout
        self._requests = process.stdin
        self._listener = asyncio.create_task(self._listen(process.stdout))
        try:
            yield await self._ask("serve", self._bench, self._seed)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await asyncio.gather(self._listener, process.wait(), return_exceptions=True)

    def schedule(self, event: Event) -> None:
        self._tell("schedule", event)

    async def ready(self) -> None:
        await self._ask("ready")

    async def pump(self) -> None:
        self._tell("start", self._clock.zero)
        await asyncio.shield(self._listener)
        raise BenchFailure(_LOST)

    async def finish(self, end_s: float) -> list[float]:
        losses: list[float] = await self._ask("finish", end_s)
        return losses

    def sample(self, sample: Sample) -> None:
        if sample.inverter in self._bench.hardware:
            self._tell("sample", sample)

    def event(self, event: SafetyEvent) -> None:
        """Events do not move the plant."""

    def _tell(self, *message: Any) -> None:
        if not self._requests.is_closing():
            _send(self._requests, *message)

    async def _ask(self, *message: Any) -> Any:
        self._tell(*message)
        answer = BenchFailure(_LOST) if self._listener.done() else await self._answers.get()
        if isinstance(answer, BenchFailure):
            raise answer
        return answer

    async def _listen(self, stream: asyncio.StreamReader) -> None:
        try:
            with suppress(asyncio.IncompleteReadError):
                while True:
                    states, *answers = await _receive(stream)
                    for state in marshal.loads(states):
                        self._observe(TrueState._make(state))
                    for answer in answers:
                        self._answers.put_nowait(answer)
        finally:
            self._answers.put_nowait(BenchFailure(_LOST))


class _Child:
    def __init__(self) -> None:
        self._states: list[TrueState] = []

    async def run(self) -> None:
        requests = asyncio.StreamReader()
        await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(requests), sys.stdin
        )
        _, bench, seed = await _receive(requests)
        clock = Clock()
        plant = Plant(bench, clock, "real", seed, self._states.append)
        with steady_pace():
            async with plant.serve() as urls, asyncio.TaskGroup() as tasks:
                self._report(urls)
                while True:
                    match await _receive(requests):
                        case "schedule", event:
                            plant.schedule(event)
                        case "sample", sample:
                            plant.sample(sample)
                        case ("ready",):
                            self._report(None)
                        case "start", zero:
                            clock.start(zero)
                            tasks.create_task(plant.pump())
                            tasks.create_task(self._keep_reporting(bench.problem.link.period))
                        case "finish", end_s:
                            self._report(await plant.finish(end_s))

    async def _keep_reporting(self, every_s: float) -> None:
        while True:
            await asyncio.sleep(every_s)
            self._report()

    def _report(self, *answers: Any) -> None:
        """Every state goes ahead of the answer that follows it. pickle is slow with complex numbers."""
        _send(sys.stdout.buffer, marshal.dumps([tuple(state) for state in self._states]), *answers)
        sys.stdout.buffer.flush()
        self._states.clear()


if __name__ == "__main__":
    try:
        run_loop(_Child().run())
    except* (asyncio.IncompleteReadError, BrokenPipeError):
        pass
