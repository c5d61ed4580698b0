"""Sends the operator's notes to every run folder of the bench, and waits for their receipts."""

from __future__ import annotations

import asyncio
import secrets
from contextlib import suppress

import msgspec

from hil.clock import Clock
from hil.live.agents import Agents
from hil.live.event_log import EventLog
from hil.live.refusal import ActionRefused
from hil.messaging.bus import Bus, Message, encode
from hil.messaging.notes import NoteReceipt
from hil.messaging.topics import Topics
from hil.telemetry.records import NoteKind

_RECEIPT_S = 3.0


class NoteSender:
    def __init__(self, topics: Topics, bus: Bus, agents: Agents, log: EventLog, clock: Clock) -> None:
        self._topics, self._bus, self._agents, self._log, self._clock = topics, bus, agents, log, clock
        self._waiting: dict[str, asyncio.Queue[list[str]]] = {}
        bus.subscribe(topics.note_receipt, self._hear_receipt)

    def send(self, kind: NoteKind, text: str) -> str:
        """Returns the note's id at once."""
        key = secrets.token_hex(8)
        self._bus.publish(self._topics.note, encode({"id": key, "kind": kind, "text": text}), confirm=True)
        return key

    async def record(self, text: str) -> str:
        """Returns the words that tell the operator where the note is."""
        running = {agent.name for agent in self._agents if agent.status and not agent.offline}
        key, covered = self.send("note", text), set[str]()
        receipts = self._waiting[key] = asyncio.Queue()
        with suppress(TimeoutError):
            async with asyncio.timeout(_RECEIPT_S):
                while not covered or running - covered:
                    covered.update(await receipts.get())
        del self._waiting[key]
        if not covered:
            raise ActionRefused(
                "No run confirmed this note. Check that an agent is running, and that the broker's access "
                f"rules allow {self._topics.note} and {self._topics.note_receipt}."
            )
        if missing := sorted(running - covered):
            return f"The note is recorded, but not in the folder of {', '.join(missing)}."
        return "The note is in the record."

    def _hear_receipt(self, message: Message) -> None:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            receipt = msgspec.json.decode(message.payload, type=NoteReceipt)
            self._log.add_note(receipt.id, receipt.kind, receipt.text, self._clock.now())
            if receipt.id in self._waiting:
                self._waiting[receipt.id].put_nowait(receipt.inverters)
