"""One Modbus unit for each inverter, with the emulator's SunSpec registers and an agent behind them."""

from __future__ import annotations

import asyncio
import ipaddress
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from hil.bench.bench import Bench
from hil.coordinator.dispatcher import Dispatcher
from hil.devices.port import Refused
from hil.devices.sunspec.models import PHASOR, points
from hil.devices.url import Socket
from hil.emulator.inverter import RevertTimer
from hil.emulator.server import serve_tcp
from hil.emulator.sunspec import SunSpecRegisters
from hil.emulator.unit import execute
from hil.errors import InputError
from hil.gateway.agent_proxy import AgentProxy
from hil.gateway.bounds_model import WORDS, bounds_model

MOST_UNITS = 247
Silenced = Callable[[str, str], None]
"""Takes an inverter's name and a message."""


class GuardedUnit:
    """Any request shows that the master lives. Once it has written `ControllerHb`, only a write does."""

    late_s = 0.0

    def __init__(self, proxy: AgentProxy, timeout_s: float, silenced: Silenced) -> None:
        self._proxy, self._timeout_s, self._silenced = proxy, timeout_s, silenced
        self._registers = registers = SunSpecRegisters(proxy)
        self._silence = RevertTimer(proxy.scheduler, self._fall_silent)
        self._beat, self._beating = registers.models[715].register("ControllerHb"), False
        self._angle = registers.models[PHASOR].register("Ang")
        last = max(registers.models.values(), key=lambda model: model.address)
        self._bounds_at = last.address + len(last.data) // 2
        registers.bank.allow(range(self._bounds_at, self._bounds_at + WORDS))
        model = points(1)["Md"]
        registers.bank.store(
            registers.models[1].address + model.offset, b"gateway".ljust(2 * model.size, b"\0")
        )

    def answer(self, request: bytes, now: float) -> bytes:
        try:
            return execute(self, request, now)
        except Refused as refusal:
            return bytes((request[0] | 0x80, refusal.code))

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        proxy, bank = self._proxy, self._registers.bank
        self._registers.read(function, address, count, now)
        if not self._beating:
            self._silence.start(now, self._timeout_s)
        status = proxy.status
        if status.get("angle_rad") is None:
            bank.put(self._angle, min(self._angle.missing))
        command = 0 if not proxy.commanding else 2 if proxy.taken else 1
        bank.store(self._bounds_at, bounds_model(status, command, proxy.units))
        return bank.read(address, count)

    def write(self, address: int, data: bytes, now: float) -> None:
        self._registers.write(address, data, now)
        self._beating |= address in self._beat.addresses
        self._silence.start(now, self._timeout_s)

    def reset(self, now: float) -> None:
        self._silence.stop()
        self._registers.reset(now)
        self._beating = False

    def _fall_silent(self, now: float) -> None:
        if self._proxy.commanding:
            message = f"the Modbus master is silent for {self._timeout_s:g} s, so its command has ended"
            self._silenced(self._proxy.name, message)
            self.reset(now)


def vet(bench: Bench, where: Socket) -> list[str]:
    """Refuses what cannot be served, and returns what to warn of."""
    if len(bench.devices) > MOST_UNITS:
        raise InputError(
            f"{bench.path} has {len(bench.devices)} inverters, and a gateway has {MOST_UNITS} Modbus units"
        )
    try:
        local = ipaddress.ip_address(where.host).is_loopback
    except ValueError:
        local = where.host == "localhost"
    open_to = f"Modbus has no passwords: whoever reaches {where.host}:{where.port} can command the inverters"
    return [] if local else [open_to]


@asynccontextmanager
async def serve(
    bench: Bench, dispatcher: Dispatcher, where: Socket, silenced: Silenced
) -> AsyncIterator[dict[str, str]]:
    """Gives each inverter's URL. Leaving it ends every command."""
    now = asyncio.get_running_loop().time
    units = {
        number: GuardedUnit(AgentProxy(bench, name, dispatcher), bench.safety.coordinator_timeout_s, silenced)
        for number, name in enumerate(bench.devices, 1)
    }
    try:
        async with serve_tcp(units, now, where.host, where.port, "the gateway") as urls:
            yield dict(zip(bench.devices, urls.values(), strict=True))
    finally:
        for unit in units.values():
            unit.reset(now())
