"""The operator's notes. The live page publishes one, and each run that hears it records it and says so."""

from __future__ import annotations

from typing import Annotated, Literal

import msgspec

from hil.messaging.bus import Message

MOST_NOTE_LENGTH = 2000
NoteText = Annotated[str, msgspec.Meta(min_length=1, max_length=MOST_NOTE_LENGTH)]


class NoteRequest(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(max_length=64)]
    kind: Literal["note", "action"]
    text: NoteText


class NoteReceipt(NoteRequest):
    time_s: float
    inverters: list[str]
    """Those that the run folder covers."""


def read_request(message: Message) -> NoteRequest | None:
    """None for a malformed note, and for one that the broker kept from an earlier time."""
    try:
        return None if message.retained else msgspec.json.decode(message.payload, type=NoteRequest)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
