"""The process that serves the page of one run. It ends when the run closes its input."""

from __future__ import annotations

import asyncio
from contextlib import AsyncExitStack

from hil.child_process import ParentProcess
from hil.errors import BenchFailure, InputError
from hil.host import run_loop
from hil.live.run_state import PageRequest, RunState
from hil.live.server import serve
from hil.live.station import Station
from hil.messaging.address import BrokerAddress
from hil.messaging.mqtt import MqttBus


async def _serve_run(parent: ParentProcess) -> None:
    """Answers the request with None or an error, and then sends the number of each confirmed prompt."""
    messages = aiter(parent)
    request: PageRequest = await anext(messages)
    broker = request.broker
    if isinstance(broker, str):
        broker = BrokerAddress.parse(broker).for_coordinator()
    bus = MqttBus(broker)
    station = Station(request.bench, bus, parent.send)
    station.follow(request.state)

    async def follow() -> None:
        async for message in messages:
            if isinstance(message, RunState):
                station.follow(message)
            else:
                station.log.add_event(message)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(bus.close)
        try:
            await bus.open()
            sending = await stack.enter_async_context(serve(station, request.where, request.stop_command))
        except (InputError, BenchFailure) as error:
            return parent.send(error)
        parent.send(None)
        ended, _ = await asyncio.wait([sending, asyncio.create_task(follow())], return_when="FIRST_COMPLETED")
        return ended.pop().result()


if __name__ == "__main__":
    run_loop(_serve_run(ParentProcess()))
