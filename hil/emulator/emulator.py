"""A bench's inverters, emulated: one plant behind a set of registers for each."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Literal

from hil.bench.bench import Bench
from hil.devices.connect import quirks_and_discovery
from hil.devices.driver import Driver
from hil.devices.layout import Quirks
from hil.devices.port import Port
from hil.emulator.direct import DirectLink
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.microgrid import Microgrid, TrueStates, true_grid
from hil.emulator.sunspec import SunSpecRegisters
from hil.emulator.tcp_server import TcpServer
from hil.emulator.unit import EmulatedUnit
from hil.scenario.scenario import Fault

_JUST_AFTER_SET_UP_S = 1e-6
_WOULD_STOP_SET_UP = (
    "lost_replies",
    "late_replies",
    "disconnect",
    "missing",
    "reboot",
    "alarm",
    "ignore_writes",
)
_FINE_TICK_S, _COARSE_TICK_S = 0.001, 0.005
FEW_INVERTERS = 4
"""With more, a period's requests take long enough on the real clock to need coarse ticks and another core."""
TURNS = 4
"""Ticks fall on each of this many parts of a period, at which agents may begin their cycles."""


class Emulator:
    """`delay_s` runs from a write to its effect, for inverters that have no delay of their own.

    Its owner calls `microgrid.advance(now())` regularly. Reading a measurement advances the plant too.
    """

    def __init__(
        self,
        bench: Bench,
        now: Callable[[], float],
        *,
        delay_s: float,
        seed: int = 0,
        observe: Callable[[TrueStates], None] | None = None,
    ) -> None:
        self._bench, self._now = bench, now
        self._server: TcpServer | None = None
        turn_s = bench.problem.link.period / TURNS
        longest_s = _COARSE_TICK_S if len(bench.devices) > FEW_INVERTERS else min(_FINE_TICK_S, turn_s / 5)
        self._tick_s = turn_s / math.ceil(turn_s / longest_s - 1e-9)
        self.microgrid = Microgrid(true_grid(bench), observe)
        self.units = {
            name: _unit(bench, EmulatedInverter(bench, name, self.microgrid, delay_s, seed))
            for name in bench.devices
        }

    def device(self, name: str, *, fine: bool = False) -> Driver:
        """The same driver and registers as over Modbus, with no socket."""
        spec, unit = self._bench.devices[name], self.units[name]
        quirks, describe = quirks_and_discovery(spec, unit.inverter.rating_va, fine=fine, emulated=True)
        link = DirectLink(unit, self._now, self._bench.safety.device_timeout_s)
        port = Port(link, 1, f"emulated {name}", quirks.request_spacing_s)
        return Driver(port, describe, unit.inverter.rating_va, spec)

    @asynccontextmanager
    async def serve(self, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[dict[str, str]]:
        """Gives the URL of each inverter that is not hardware: inverter i is unit 1 on `port` + i."""
        async with AsyncExitStack() as servers:
            urls: dict[str, str] = {}
            for index, (name, spec) in enumerate(self._bench.devices.items()):
                if spec.url is None:
                    own = self.gateway([name], spec.emulation.transport, host, port and port + index)
                    urls |= await servers.enter_async_context(own)
            yield urls

    @asynccontextmanager
    async def gateway(
        self, names: Sequence[str], transport: Literal["tcp", "rtu"], host: str = "127.0.0.1", port: int = 0
    ) -> AsyncIterator[dict[str, str]]:
        """Serves `names` as units 1, 2, … of one socket or one serial line, and gives their URLs."""
        units = {unit: self.units[name] for unit, name in enumerate(names, 1)}
        if transport == "tcp":
            self._server = self._server or TcpServer("the emulator", self._tick, limit_every_request=False)
            server = self._server.listen(units, host, port)
        else:
            from hil.emulator.rtu_server import serve_rtu

            server = serve_rtu(units, self._tick)
        async with server as urls:
            yield dict(zip(names, urls.values(), strict=True))

    def schedule(self, fault: Fault) -> None:
        """A fault at time 0 spares the set-up, during which the clock stands at 0."""
        if fault.kind in ("broker", "coordinator"):
            raise ValueError(f"{fault.kind!r} is not a fault of a device")
        start_s = max(fault.at_s, _JUST_AFTER_SET_UP_S if fault.kind in _WOULD_STOP_SET_UP else 0.0)
        end_s = max(fault.at_s + fault.duration_s, start_s)
        for name in fault.inverters:
            self.microgrid.schedule(start_s, partial(self.units[name].begin, fault, start_s))
            if end_s < math.inf:
                self.microgrid.schedule(end_s, partial(self.units[name].end, fault, end_s))

    def _tick(self) -> float:
        """The time in whole ticks, so that a burst of requests shares one integration step."""
        return self._now() // self._tick_s * self._tick_s


def _unit(bench: Bench, inverter: EmulatedInverter) -> EmulatedUnit:
    path = bench.devices[inverter.name].map_path
    if path is None:
        return EmulatedUnit(inverter, SunSpecRegisters(inverter), None)
    from hil.devices.maps.read import load_map
    from hil.emulator.mapped import MappedRegisters
    from hil.emulator.sunspec_cap import SunSpecCapRegisters
    from hil.emulator.sunspec_quirks import SunSpecWithQuirks

    found = load_map(path, inverter.rating_va)
    if isinstance(found, Quirks):
        registers = SunSpecCapRegisters(inverter) if found.p_only else SunSpecRegisters(inverter)
        return EmulatedUnit(inverter, SunSpecWithQuirks(registers, found), found)
    return EmulatedUnit(inverter, MappedRegisters(inverter, found), found.quirks)
