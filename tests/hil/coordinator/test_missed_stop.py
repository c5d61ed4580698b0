"""A stop that is set and cleared while the coordinator has no broker still ends its commands."""

import asyncio

import pytest

from hil.clock import Clock, VirtualLoop
from hil.coordinator.dispatcher import Dispatcher
from hil.messaging.bus import encode, stop_payload
from hil.messaging.memory import MemoryBroker

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("stopped", [False, True])
def test_a_command_is_sent_again_after_an_outage_only_if_no_stop_came(stopped):
    async def play():
        broker, clock, commands = MemoryBroker(), Clock(), []
        bus, agent = broker.client(), broker.client()
        dispatcher = Dispatcher("lab", bus, clock, 5)
        agent.subscribe("droopguard/lab/a/command", commands.append)
        await agent.open()
        agent.publish("droopguard/lab/stop", stop_payload(False), retain=True)
        await bus.open()
        clock.start()

        async def report():
            agent.publish("droopguard/lab/a/status", encode({"mode": "active", "command": None}))
            await asyncio.sleep(2)

        await report()
        dispatcher.send("a", 0.5, None)
        await asyncio.sleep(0.1)
        bus.sever(True)
        for stop in (True, False) if stopped else ():
            agent.publish("droopguard/lab/stop", stop_payload(stop), retain=True)
        await asyncio.sleep(2)
        bus.sever(False)
        await asyncio.sleep(1)
        await report()
        return len(commands)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        assert runner.run(play()) == (1 if stopped else 2)
