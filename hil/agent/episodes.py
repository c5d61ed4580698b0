"""Turns conditions seen cycle by cycle into safety events with a start, an end and a worst value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from hil.telemetry.records import EventKind, SafetyEvent

LINGER_S = 0.25
"""A condition that returns within this time continues its episode."""


@dataclass(slots=True)
class _Open:
    event: SafetyEvent
    last_s: float
    worst: float | None
    severity: float


class Episodes:
    """The episodes of one inverter. `emit` gets each event when it begins and again when it ends."""

    def __init__(self, inverter: str, emit: Callable[[SafetyEvent], None], period_s: float = 0.0) -> None:
        self.command: int | None = None
        """The standing command, which new episodes name."""
        self._inverter, self._emit = inverter, emit
        self._linger_s = max(LINGER_S, 1.5 * period_s)
        self._open: dict[tuple[EventKind, str], _Open] = {}

    def note(
        self,
        now: float,
        kind: EventKind,
        cause: str,
        message: str,
        worst: float | None = None,
        unit: str = "",
        severity: float | None = None,
    ) -> None:
        """The condition holds now. The `worst` of highest `severity` is kept: by default, the largest."""
        rank = (worst or 0.0) if severity is None else severity
        episode = self._open.get((kind, cause))
        if episode is None:
            event = SafetyEvent(self._inverter, kind, cause, message, now, None, worst, unit, self.command)
            self._open[kind, cause] = _Open(event, now, worst, rank)
            self._emit(event)
            return
        episode.last_s = now
        if rank > episode.severity:
            episode.worst, episode.severity = worst, rank

    def is_open(self, kind: EventKind, cause: str) -> bool:
        """If so, `note` does not use its message."""
        return (kind, cause) in self._open

    def count(self, now: float, kind: EventKind, cause: str, message: str, unit: str) -> None:
        """As `note`, and the worst value is how often it happened."""
        episode = self._open.get((kind, cause))
        self.note(now, kind, cause, message, 1.0 + (episode.severity if episode else 0.0), unit)

    def sweep(self, now: float) -> None:
        """Ends the episodes whose condition has gone."""
        if self._open:
            for key, episode in list(self._open.items()):
                if now - episode.last_s > self._linger_s:
                    self.end(*key)

    def end(self, kind: EventKind, cause: str) -> None:
        if episode := self._open.pop((kind, cause), None):
            self._emit(replace(episode.event, end_s=episode.last_s, worst=episode.worst))

    def close(self) -> None:
        self.sweep(float("inf"))
