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
from hil.emulator.unit import ServedUnit
from hil.errors import InputError
from hil.gateway.agent_proxy import AgentProxy
from hil.gateway.site_units import MeterUnit, SwitchUnit
from hil.gateway.unit import GatewayUnit, Notify
from hil.messaging.site import SiteClient

MOST_UNITS = 247


def unit_names(bench: Bench) -> list[str]:
    """Of units 1, 2, …: the inverters, then the meters, then the switches."""
    return [
        *bench.devices,
        *(f"meter {x.name}" for x in bench.meters),
        *(f"switch {x}" for x in bench.switch_names),
    ]


def check_gateway(bench: Bench, where: Socket) -> list[str]:
    """Refuses what cannot be served, and returns what to warn of."""
    if (count := len(unit_names(bench))) > MOST_UNITS:
        what = "inverters" if count == len(bench.devices) else "inverters, meters and switches"
        raise InputError(f"{bench.path} has {count} {what}, and a gateway has {MOST_UNITS} Modbus units")
    try:
        local = ipaddress.ip_address(where.host).is_loopback
    except ValueError:
        local = where.host == "localhost"
    open_to = f"Modbus has no passwords: whoever reaches {where.host}:{where.port} can command the inverters"
    return [] if local else [open_to]


@asynccontextmanager
async def serve(
    bench: Bench, dispatcher: Dispatcher, where: Socket, notify: Notify, site: SiteClient | None = None
) -> AsyncIterator[dict[str, str]]:
    """Gives each unit's URL. Leaving it ends every command. Without `site`, it serves only the inverters."""
    now = asyncio.get_running_loop().time
    units = {
        number: GatewayUnit(AgentProxy(bench, name, dispatcher), bench.safety.coordinator_timeout_s, notify)
        for number, name in enumerate(bench.devices, 1)
    }
    served: list[ServedUnit] = [*units.values()]
    if site:
        served += [
            *(MeterUnit(x, site) for x in bench.meters),
            *(SwitchUnit(x, site) for x in bench.switch_names),
        ]
    server = TcpServer("the gateway", now, limit_every_request=True)
    try:
        async with server.listen(dict(enumerate(served, 1)), where.host, where.port) as urls:
            yield dict(zip(unit_names(bench), urls.values(), strict=False))
    finally:
        for unit in units.values():
            unit.end_commands()
