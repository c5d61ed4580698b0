"""A `ScriptedPlant` in a process of its own, so that many inverters do not share a core with their agents."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import chain, groupby
from operator import attrgetter
from typing import Any

import numpy as np

from hil.avoid_stalls import without_stalls
from hil.bench.bench import Bench
from hil.child_process import AnsweringChild, ParentProcess
from hil.clock import Clock
from hil.emulator.microgrid import TrueStates
from hil.emulator.scripted_plant import ScriptedPlant
from hil.equipment.spec import MeterSpec
from hil.host import run_loop
from hil.scenario.scenario import Event
from hil.telemetry.meters import MeterSample
from hil.telemetry.records import SafetyEvent, Sample

_REPORT_S = 0.1
"""Many steps at once cost the agents' process little more than a few."""


class PlantProcess:
    """It offers what a session needs of a `ScriptedPlant`, on the real clock."""

    def __init__(self, bench: Bench, clock: Clock, seed: int, observe: Callable[[TrueStates], None]) -> None:
        self._bench, self._clock, self._seed, self._observe = bench, clock, seed, observe

    @asynccontextmanager
    async def serve(self) -> AsyncIterator[dict[str, str]]:
        self._child = AnsweringChild(__name__, "the emulator's process", self._take)
        try:
            yield await self._child.ask(self._bench, self._seed)
        finally:
            await self._child.end()

    def schedule(self, event: Event) -> None:
        self._child.send(("schedule", event))

    async def ready(self) -> None:
        await self._child.ask("ready")

    async def read_meters(self, meters: Sequence[MeterSpec]) -> list[MeterSample]:
        samples: list[MeterSample] = await self._child.ask("meters", meters)
        return samples

    async def keep_advancing(self) -> None:
        self._child.send(("start", self._clock.zero))
        await self._child.until_lost()

    async def finish(self, end_s: float) -> list[float]:
        losses: list[float] = await self._child.ask("finish", end_s)
        return losses

    def sample(self, sample: Sample) -> None:
        if sample.inverter in self._bench.hardware:
            self._child.send(("sample", sample))

    def event(self, event: SafetyEvent) -> None:
        """Events do not move the plant."""

    def _take(self, states: list[TrueStates]) -> None:
        for each in states:
            self._observe(each)


def _joined(states: list[TrueStates]) -> list[TrueStates]:
    """The same rows in fewer parts, which are quicker to send and to judge."""
    joined = []
    for connected, alike in groupby(states, attrgetter("connected")):
        times_s, terminals, powers, _, unsettled = zip(*alike, strict=True)
        rows = [*chain(*times_s)], np.concatenate(terminals), np.concatenate(powers)
        joined.append(TrueStates(*rows, connected, unsettled[-1]))
    return joined


async def _serve(parent: ParentProcess) -> None:
    requests, clock, states = aiter(parent), Clock(), list[TrueStates]()
    bench, seed = await anext(requests)
    plant = ScriptedPlant(bench, clock, "real", seed, states.append)

    def report(*answers: Any) -> None:
        """Every state goes ahead of the answer that follows it."""
        parent.send((_joined(states), *answers))
        states.clear()

    async def keep_reporting() -> None:
        while True:
            await asyncio.sleep(_REPORT_S)
            report()

    with without_stalls():
        async with plant.serve() as urls, asyncio.TaskGroup() as tasks:
            report(urls)
            async for request in requests:
                match request:
                    case "schedule", event:
                        plant.schedule(event)
                    case "sample", sample:
                        plant.sample(sample)
                    case ("ready",):
                        report(None)
                    case "start", zero:
                        clock.start(zero)
                        tasks.create_task(plant.keep_advancing())
                        tasks.create_task(keep_reporting())
                    case "meters", meters:
                        report(await plant.read_meters(meters))
                    case "finish", end_s:
                        report(await plant.finish(end_s))
            os._exit(0)  # The parent has ended.


if __name__ == "__main__":
    run_loop(_serve(ParentProcess()))
