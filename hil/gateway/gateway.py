"""Serves one Modbus unit for each inverter, with an agent behind it."""

from __future__ import annotations

import asyncio
import ipaddress
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from hil.bench.bench import Bench
from hil.coordinator.dispatcher import Dispatcher
from hil.devices.url import Socket
from hil.emulator.tcp_server import TcpServer
from hil.errors import InputError
from hil.gateway.agent_proxy import AgentProxy
from hil.gateway.unit import GatewayUnit, Notify

MOST_UNITS = 247


def check_gateway(bench: Bench, where: Socket) -> list[str]:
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
    bench: Bench, dispatcher: Dispatcher, where: Socket, notify: Notify
) -> AsyncIterator[dict[str, str]]:
    """Gives each inverter's URL. Leaving it ends every command."""
    now = asyncio.get_running_loop().time
    units = {
        number: GatewayUnit(AgentProxy(bench, name, dispatcher), bench.safety.coordinator_timeout_s, notify)
        for number, name in enumerate(bench.devices, 1)
    }
    server = TcpServer("the gateway", now, limit_every_request=True)
    try:
        async with server.listen(units, where.host, where.port) as urls:
            yield dict(zip(bench.devices, urls.values(), strict=True))
    finally:
        for unit in units.values():
            unit.end_commands()
