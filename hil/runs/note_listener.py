"""Puts the notes from a live page into the run folder."""

from __future__ import annotations

import asyncio

import msgspec

from hil.clock import Clock
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Message, encode
from hil.messaging.mqtt import MqttBus
from hil.messaging.notes import read_request
from hil.messaging.topics import Topics
from hil.runs.preflight import RunSetup
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import Note
from hil.telemetry.text import warn


async def record_notes(setup: RunSetup, broker: BrokerAddress, clock: Clock, recorder: RunRecorder) -> None:
    """On a connection of its own, so that a broker which forbids the topics costs the run only its notes."""
    bus, topics = MqttBus(broker), Topics(setup.bench.name)

    def hear(message: Message) -> None:
        time_s = clock.now()
        if (request := read_request(message)) and recorder.note(Note(time_s, request.kind, request.text)):
            receipt = {**msgspec.structs.asdict(request), "time_s": time_s, "inverters": setup.inverters}
            bus.publish(topics.note_receipt, encode(receipt))

    bus.subscribe(topics.note, hear)
    try:
        await bus.open()
        await asyncio.Event().wait()
    except BenchFailure as failure:
        warn(f"notes from a live page will not be recorded: {failure}")
    finally:
        await bus.close()
