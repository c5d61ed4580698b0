"""Topic names. Bench and inverter names were checked when the bench was read, so each is one level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

FORMAT = 1
"""Of every payload that droopguard publishes."""

EVERY = "+"


@dataclass(frozen=True)
class Topics:
    bench: str

    def of(self, inverter: str, leaf: Literal["command", "status", "presence", "event", "request"]) -> str:
        return f"droopguard/{self.bench}/{inverter}/{leaf}"

    @property
    def coordinator(self) -> str:
        return f"droopguard/{self.bench}/coordinator"

    @property
    def grant(self) -> str:
        return f"droopguard/{self.bench}/grant"

    @property
    def note(self) -> str:
        return f"droopguard/{self.bench}/note"

    @property
    def note_receipt(self) -> str:
        return f"droopguard/{self.bench}/note-receipt"

    @property
    def stop(self) -> str:
        return f"droopguard/{self.bench}/stop"
