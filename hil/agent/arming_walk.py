"""Hardware from its first write until the control loop starts.

It is armed at the set-point that it was found at, and is then moved to the safe one in small steps. It is
read before every step, and all through the second that it takes to see the revert timer count.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from hil.agent.limits import minimum_load
from hil.agent.prediction import outside_limits
from hil.agent.setup import AgentSetup, Seen
from hil.devices.device import Device, DeviceError

_NEAR = 0.75
"""The walk is given up when a reading has gone this share of the way from what was predicted to a limit."""
_MOST_FAILED_READS = 3


class ArmingWalk:
    """`expected` are the readings at the two ends of the walk."""

    def __init__(self, setup: AgentSetup, start: tuple[float, float], expected: tuple[Seen, ...]) -> None:
        self._setup, self.start, self._expected = setup, start, expected
        self._safe = setup.inverter.p_set, setup.inverter.q_set
        self._share = self._step = 0.0
        self._ended, self._arrived = asyncio.Event(), asyncio.Event()

    @property
    def unmoved(self) -> bool:
        """Whether the inverter is still at a set-point of its own, and not at the safe one."""
        return self.start != self._safe and self._share == 0

    async def walk(self, duration_s: float) -> None:
        """Steps are counted and not timed, so a late one is no larger than the others."""
        self._step = min(self._setup.bench.problem.link.period / duration_s, 1.0)
        await self._arrived.wait()

    def end(self) -> None:
        self._ended.set()

    async def watch(
        self, device: Device, write: Callable[[float, float], Awaitable[bool]], stopped: Callable[[], bool]
    ) -> tuple[Seen, str] | None:
        """Returns a reading that is past a limit or heading there, with words for it; None after `end`.

        `write` says whether the set-point went out. Under an emergency stop it gets the safe one at once.
        """
        failed = 0
        try:
            while not await self._ends_within(self._setup.bench.problem.link.period):
                try:
                    seen = self._setup.per_unit(await device.read())
                except DeviceError:
                    seen = None
                if seen and self._setup.inverter.connected and (what := self._wrong(seen)):
                    return seen, what
                failed = 0 if seen else failed + 1
                blind = failed >= _MOST_FAILED_READS
                share = 1.0 if stopped() else min(self._share + (self._step if seen else 0.0), 1.0)
                if await write(*self._at(share)):
                    self._share = share
                elif self._step:
                    blind = True
                if self._share == 1.0 or (blind and self._step):  # The control loop reports a faulty device.
                    self._arrived.set()
            return None
        finally:
            self._arrived.set()

    async def _ends_within(self, wait_s: float) -> bool:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._ended.wait(), wait_s)
        return self._ended.is_set()

    def _at(self, share: float) -> tuple[float, float]:
        if share == 1.0:
            return self._safe
        p, q = (start + share * (safe - start) for start, safe in zip(self.start, self._safe, strict=True))
        return p, q

    def _wrong(self, seen: Seen) -> str | None:
        if outside := outside_limits(self._setup, seen):
            return f"its {outside[0]} went to {outside[1]}"
        if not (self._step and self._expected):
            return None
        bench = self._setup.bench
        limits, tolerance = bench.problem.limits.of(self._setup.name), bench.problem.tolerance
        quantities: list[tuple[str, Callable[[Seen], float], tuple[float, float], float]] = [
            ("voltage", lambda each: each[0].v, limits.voltage, tolerance.voltage),
            ("frequency", lambda each: each[0].omega, limits.omega, tolerance.omega),
            ("current", lambda each: each[1], (-math.inf, limits.current), 2 * tolerance.power),
        ]
        if (least_p := minimum_load(unit := self._setup.inverter)) is not None:
            quantities.append(
                ("P", lambda each: each[0].p, (least_p, math.inf), 2 * tolerance.power * unit.rating)
            )
        for name, value_of, (low, high), error in quantities:
            least, most = min(map(value_of, self._expected)), max(map(value_of, self._expected))
            least, most = least - max(_NEAR * (least - low), error), most + max(_NEAR * (high - most), error)
            if not least <= value_of(seen) <= most:
                return f"its {name} came much nearer to a limit than was predicted"
        return None
