"""`droopguard watch`: the live page for agents that run as processes of their own."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from hil.bench.bench import Bench
from hil.devices.url import Socket
from hil.files.shell import command_line
from hil.live.access import page_url
from hil.live.server import serve
from hil.live.station import Station
from hil.messaging.address import BrokerAddress
from hil.messaging.mqtt import MqttBus
from hil.signals import on_signals


async def watch(bench: Bench, broker: BrokerAddress, where: Socket, say: Callable[[str], None]) -> None:
    """Serves the page until a signal."""
    bus = MqttBus(broker)
    station = Station(bench, bus)
    try:
        async with serve(station, where, command_line("stop", bench.path, "--broker", broker)) as sending:
            await bus.open()
            with on_signals(lambda _: sending.cancel()):
                say(f"Live page: {page_url(where)}")
                await asyncio.wait([sending])
            if not sending.cancelled():
                sending.result()
    finally:
        await bus.close()
