"""Topic names. Bench and inverter names were checked when the bench was read, so each is one level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

FORMAT = 1
"""Of every payload that droopguard publishes."""

EVERY = "+"
Leaf = Literal["command", "status", "presence", "event", "request", "meter", "switch", "switch-command"]


@dataclass(frozen=True)
class Topics:
    bench: str

    def of(self, name: str, leaf: Leaf) -> str:
        """`name` is an inverter's, a meter's or a switch's."""
        return f"droopguard/{self.bench}/{name}/{leaf}"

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
