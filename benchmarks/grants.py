"""From a command to its grant, under `pooled` and `screened`, with the allocator in its own process.

The agents' side of the protocol is real, but has no devices. Each dispatch goes to every inverter, from rest,
and counts as granted when each box holds its command, or all of it that the allocator will give. Half of the
dispatches are wild, so that a fair share has to be sought.
"""

from __future__ import annotations

import asyncio
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.delivered import bench_named
from benchmarks.feeders import write_feeder
from benchmarks.row import Row
from filter.pooled import Pooled
from hil.agent.grant_client import GrantClient
from hil.allocator.hosting import GrantExchange, open_exchange
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain_filter
from hil.clock import Clock, ClockName, loop_factory
from hil.messaging.grants import Allocation, Box, Call, Grant
from hil.messaging.memory import MemoryBroker
from plant.grid import Inverter
from synthesis.check.proof import StateRange
from synthesis.find import Certified
from synthesis.kinds import make_law

_SPREADS = (0.15, 1.0)
"""Of the commands round nominal, as shares of rating."""
_DISPATCHES, _POLL_S, _REST_S, _GIVE_UP_S = 10, 0.002, 1.5, 60.0


class _Agent:
    def __init__(self, unit: Inverter, bench: Bench, certified: Certified, exchange: GrantExchange) -> None:
        certificate, law = certified.certificate, make_law(certified.certificate, unit.name)
        assert isinstance(law, Pooled)
        self._client = GrantClient(unit, certificate, bench.problem.link.delay, law, unit.name, settled=True)
        self._send, self._now = exchange.join(MemoryBroker().client(), self), asyncio.get_running_loop().time
        self.unit, self._wanted = unit, Box()
        self._lot: Allocation | None = None

    def command(self, p: float, q: float) -> None:
        """Measured from nominal."""
        self._wanted = Box(p, p, q, q).hull(Box())
        self._client.want(self.unit.p_set + p, self.unit.q_set + q)
        self.speak()

    def speak(self) -> None:
        if request := self._client.request(self._now()):
            self._send(request)

    @property
    def served(self) -> bool:
        return self._lot is not None and self._lot.box.holds(self._wanted.meet(self._lot.ceiling))

    def awaits(self, grant: Grant) -> bool:
        return self._client.awaits(grant)

    def hear(self, message: Call | Grant, ranges: Mapping[str, StateRange]) -> bool:
        if (taken := self._client.hear(self._now(), message)) and isinstance(message, Grant):
            self._lot = message.allocations[self.unit.name]
        self.speak()
        return taken

    def refuse(self, why: str) -> None:
        raise RuntimeError(why)


def measure(quick: bool) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        many = load_bench(write_feeder(16 if quick else 64, Path(folder), standard=True))
    for bench, choice, target_s in (
        (bench_named("gridkit"), "pooled", 0.2),
        (many, "pooled", 2.0),
        (bench_named("gridkit"), "screened", 0.2),
        (bench_named("four-slow"), "screened", 0.2),
    ):
        taken = latencies(bench, choice, 4 if quick else _DISPATCHES)
        yield Row(
            f"From a command to its grant under {choice}, on {bench.name} ({len(bench.devices)} inverters)",
            f"median {statistics.median(taken):.3f} s, longest {max(taken):.3f} s",
            "",
            f"under {target_s:g} s",
            max(taken) < target_s,
        )


def latencies(
    bench: Bench,
    choice: str,
    count: int,
    kind: ClockName = "real",
    timer: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """On the virtual clock, `time.process_time` gives the work alone, which suits a busy host."""
    certified = obtain_filter(bench, choice)
    with asyncio.Runner(loop_factory=loop_factory(kind)) as runner:
        return runner.run(_play(bench, certified, count, kind, timer))


async def _play(
    bench: Bench, certified: Certified, count: int, kind: ClockName, timer: Callable[[], float]
) -> list[float]:
    random, taken, loop = np.random.default_rng(0), [], asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        exchange = await open_exchange(bench, certified, Clock(), kind, False, stack)
        assert exchange is not None
        agents = [_Agent(unit, bench, certified, exchange) for unit in bench.problem.grid.inverters]

        async def served(least_s: float = 0.0) -> None:
            start_s = loop.time()
            while loop.time() < start_s + least_s or not all(agent.served for agent in agents):
                if loop.time() > start_s + _GIVE_UP_S:
                    raise RuntimeError(f"no grant came within {_GIVE_UP_S:g} s")
                await asyncio.sleep(_POLL_S)
                for agent in agents:
                    agent.speak()

        for index in range(count):
            for agent in agents:
                agent.command(0.0, 0.0)
            await served(_REST_S)
            start = timer()
            for agent in agents:
                agent.command(*(random.normal(size=2) * _SPREADS[index % 2] * agent.unit.rating).tolist())
            await served()
            taken.append(timer() - start)
    return taken
