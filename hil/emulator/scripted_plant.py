"""A bench's emulated inverters, set to follow a scenario."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial

from hil.bench.bench import Bench
from hil.clock import Clock, ClockName
from hil.emulator.emulator import Emulator
from hil.emulator.meters import read_meter
from hil.emulator.microgrid import TrueStates
from hil.equipment.spec import MeterSpec
from hil.scenario.scenario import Dispatch, Event, Fault
from hil.telemetry.meters import MeterSample
from hil.telemetry.records import SafetyEvent, Sample
from plant.powerflow import losses

BUS_FAULTS = ("broker", "coordinator")
_HOST_DELAY_S = 0.015
_ADVANCE_EVERY_PERIODS = 5


def device_delay_s(bench: Bench, clock: ClockName, name: str | None = None) -> float:
    """How long an emulated inverter takes to act on a write.

    On the virtual clock that is all of the link's delay. The real one leaves some for sockets and host.
    """
    own = bench.devices[name].emulation.delay_s if name else None
    if own is not None:
        return own
    delay = bench.problem.link.delay
    return delay if clock == "virtual" else max(delay - _HOST_DELAY_S, 0.0)


class ScriptedPlant:
    """It is also a recorder: the emulated twin of a hardware inverter follows what is written to that one."""

    def __init__(
        self,
        bench: Bench,
        clock: Clock,
        kind: ClockName,
        seed: int,
        observe: Callable[[TrueStates], None],
    ) -> None:
        self._bench, self._clock, self._kind = bench, clock, kind
        self.emulator = Emulator(
            bench,
            clock.now,
            delay_s=device_delay_s(bench, kind),
            seed=seed,
            observe=observe,
        )
        self._twins = {name: bench.problem.grid.index(name) for name in bench.hardware}
        self._first_losses = self._losses()

    def serve(self) -> AbstractAsyncContextManager[dict[str, str]]:
        return self.emulator.serve()

    def schedule(self, event: Event) -> None:
        """Takes the events that are the plant's or a device's, and ignores the others."""
        if isinstance(event, Fault):
            if event.kind not in BUS_FAULTS:
                self.emulator.schedule(event)
        elif not isinstance(event, Dispatch):
            self.emulator.microgrid.schedule(event.at_s, partial(self.emulator.microgrid.apply, event))

    async def ready(self) -> None:
        """Returns once all that was scheduled has reached the plant, which here is at once."""

    async def read_meters(self, meters: Sequence[MeterSpec]) -> list[MeterSample]:
        microgrid, now = self.emulator.microgrid, self._clock.now()
        microgrid.advance(now)
        return [read_meter(microgrid.simulator, meter, now) for meter in meters]

    async def keep_advancing(self) -> None:
        """Keeps the plant moving while nobody reads it."""
        every_s = _ADVANCE_EVERY_PERIODS * self._bench.problem.link.period
        while True:
            await asyncio.sleep(every_s)
            self.emulator.microgrid.advance(self._clock.now())

    async def finish(self, end_s: float) -> list[float]:
        """Brings the plant to the end of the run. Returns the network's losses at the start and then."""
        self.emulator.microgrid.advance(end_s)
        return [self._first_losses, self._losses()]

    def _losses(self) -> float:
        simulator = self.emulator.microgrid.simulator
        return losses(simulator.grid, simulator.voltages, simulator.source_voltages)

    def sample(self, sample: Sample) -> None:
        p, q = sample.p_applied_pu, sample.q_applied_pu
        if sample.inverter in self._twins and p is not None and q is not None:
            microgrid = self.emulator.microgrid
            at_s = sample.time_s + device_delay_s(self._bench, self._kind)
            microgrid.schedule(at_s, partial(microgrid.set_point, self._twins[sample.inverter], p, q))

    def event(self, event: SafetyEvent) -> None:
        """Events do not move the plant."""
