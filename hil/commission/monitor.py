"""Reads the inverters, and ends commissioning at the first sign of trouble."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from filter import Measurement
from hil.agent.limits import breaches
from hil.agent.setup import AgentSetup
from hil.bench.bench import Bench
from hil.devices.device import Device, Reading
from hil.errors import BenchFailure
from synthesis.problem import Limits

MARGIN = 0.1
"""A limit is near within this share of its band, or of its value for current and angle."""


class NearLimit(BenchFailure):
    """A reading is near a limit, or past it."""


class NotSafe(BenchFailure):
    """An inverter is not known to be back at its safe set-point."""


class LimitMonitor:
    def __init__(self, bench: Bench, devices: Mapping[str, Device], stop_request: Path | None = None) -> None:
        """`stop_request` is the file that the stop command makes."""
        self.bench, self.devices, self._stop_request = bench, devices, stop_request
        self.setups = {name: AgentSetup(bench, name, None, armed=True) for name in devices}
        self._narrowed = _narrowed(bench)
        self._beats: dict[str, tuple[int | None, float]] = {}
        self._stopped_by: str | None = None
        self._turn = 0

    def stop(self, signal: str) -> None:
        self._stopped_by = signal

    def check_stop(self) -> None:
        if self._stop_request and self._stop_request.exists():
            self._stopped_by = "the stop command"
        if self._stopped_by:
            raise BenchFailure(f"{self._stopped_by} stopped the commissioning")

    async def read(self, name: str) -> Measurement:
        self.check_stop()
        reading = await self.devices[name].read()
        if fault := self._fault(name, reading):
            raise BenchFailure(f"{name} {fault}")
        converted = self.setups[name].per_unit(reading)
        if converted is None:
            raise BenchFailure(f"{name} does not report all of voltage, frequency, P and Q")
        measured, current = converted
        for near in breaches(self._narrowed, name, measured.v, measured.omega, current, measured.angle):
            raise NearLimit(
                f"the {near.cause} of {name} is {near.value:.3f} {near.unit}, near its limit "
                f"(commissioning stops at {near.limit:.3f})"
            )
        return measured

    async def read_another(self, name: str) -> None:
        """The others, in turn: a step moves them too."""
        if others := [other for other in self.devices if other != name]:
            self._turn += 1
            await self.read(others[self._turn % len(others)])

    def _fault(self, name: str, reading: Reading) -> str | None:
        if reading.alarm:
            return f"reports an alarm ({reading.alarm})"
        if not reading.running:
            return "is not running"
        now = asyncio.get_running_loop().time()
        beat, since = self._beats.get(name, (None, now))
        if beat is None or reading.heartbeat != beat:
            self._beats[name] = reading.heartbeat, now
        elif now - since > max(self.bench.safety.frozen_s, 1.5):
            return "has frozen: its heartbeat stands still"
        return None


def _narrowed(bench: Bench) -> Bench:
    def inner(band: tuple[float, float]) -> tuple[float, float]:
        margin = MARGIN * (band[1] - band[0])
        return band[0] + margin, band[1] - margin

    def narrower(limits: Limits) -> Limits:
        return Limits(
            inner(limits.voltage),
            inner(limits.omega),
            (1 - MARGIN) * limits.current,
            (1 - MARGIN) * (limits.angle or math.inf),
            own=tuple((name, narrower(own)) for name, own in limits.own),
        )

    # A step of commissioning may stand for long, so it keeps to the continuous levels.
    limits = narrower(bench.problem.limits.at_rest())
    return replace(bench, problem=replace(bench.problem, limits=limits))
