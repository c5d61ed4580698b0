"""The allocator as a process of its own, on a broker."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from filter import Certificate
from hil.allocator.serve import Server
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Message
from hil.messaging.grants import pack, read_answer, read_request
from hil.messaging.mqtt import MqttBus
from hil.messaging.topics import EVERY, Topics
from hil.signals import on_signals
from synthesis.problem import Problem

_LOG_S = 0.2


async def allocate(
    problem: Problem, certificate: Certificate, broker: BrokerAddress, say: Callable[[str], None]
) -> None:
    """Until a signal stops it. The agents then keep their boxes."""
    server, bus, topics = Server(problem, certificate), MqttBus(broker), Topics(problem.name)
    stopped = asyncio.Event()
    complaints: set[str] = set()

    def hear(message: Message) -> None:
        if message.retained:
            return
        try:
            server.hear((read_answer if message.topic == topics.grant else read_request)(message.payload))
        except ValueError as error:
            if message.topic not in complaints and len(complaints) < len(problem.grid.inverters) + 1:
                complaints.add(message.topic)
                say(f"Ignoring what cannot be read on {message.topic!a}: {error}")

    bus.subscribe(topics.of(EVERY, "request"), hear)
    bus.subscribe(topics.grant, hear)
    with on_signals(lambda _: stopped.set()):
        await bus.open()
        say(f"Allocating for {problem.name} at {broker}, with the certificate {certificate.digest()}")
        work = asyncio.create_task(server.run(lambda said: bus.publish(topics.grant, pack(said)), True))
        try:
            state = server.allocator.state
            while not stopped.is_set() and not work.done():
                await asyncio.wait([work], timeout=_LOG_S)
                if state != (state := server.allocator.state if bus.connected else "without its broker"):
                    say(f"It is {state}")
            if work.done():
                work.result()
        finally:
            work.cancel()
            await bus.close()
