"""The latest safety events and notes, for the page's list."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from hil.telemetry.records import SafetyEvent
from hil.telemetry.rows import identity
from hil.telemetry.text import printable

KEPT_PER_KIND = 100
_LONGEST_MESSAGE = 400


class EventLog:
    """Each kind is kept apart, so that a flood of one kind pushes out no other."""

    def __init__(self) -> None:
        self.revision = 0
        """Rises with each change."""
        self.counts: dict[str, int] = {}
        self._kinds: dict[str, dict[Hashable, dict[str, Any]]] = {}

    def add_event(self, event: SafetyEvent, offset_s: float = 0.0) -> None:
        """`offset_s` turns the sender's time into the page's."""
        lasted_s = None if event.end_s is None else event.end_s - event.start_s
        text = printable(event.message[:_LONGEST_MESSAGE])
        entry = {"time_s": event.start_s + offset_s, "inverter": event.inverter, "lasted_s": lasted_s}
        self._put(event.kind, identity(event), entry | {"text": text})

    def add_note(self, key: str, kind: str, text: str, time_s: float) -> None:
        if key not in self._kinds.get(kind, {}):  # Every run folder that takes a note reports it.
            self._put(kind, key, {"time_s": time_s, "inverter": "", "text": text})

    def since(self, revision: int) -> list[dict[str, Any]]:
        """The entries that are new or changed."""
        if revision >= self.revision:
            return []
        return [
            entry for kept in self._kinds.values() for entry in kept.values() if entry["revision"] > revision
        ]

    def _put(self, kind: str, key: Hashable, entry: dict[str, Any]) -> None:
        self.revision += 1
        kept = self._kinds.setdefault(kind, {})
        if key not in kept:
            if entry.get("lasted_s") is not None and len(kept) == KEPT_PER_KIND:
                return  # The end of an event whose start has been pushed out.
            self.counts[kind] = self.counts.get(kind, 0) + 1
        number = kept[key]["number"] if key in kept else self.revision
        kept[key] = entry | {"kind": kind, "number": number, "revision": self.revision}
        if len(kept) > KEPT_PER_KIND:
            del kept[next(iter(kept))]
