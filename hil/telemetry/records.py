"""What a run records: a sample per agent per period, and safety events as episodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

Mode = Literal["active", "shadow", "safe", "stopped"]
"""Following commands; only reading; at the safe set-point after a fault; latched by an emergency stop."""

EventKind = Literal["intervention", "violation", "assumption", "fault", "refusal"]

SLOWED = "ramp"
"""The cause of an intervention that only delays a command. Any other cuts it."""


class Sample(NamedTuple):
    """None stands for what was not measured or not computed in this period."""

    time_s: float
    inverter: str
    mode: Mode
    voltage_pu: float | None
    frequency_hz: float | None
    current_pu: float | None
    """As a share of the inverter's rated current."""
    p_pu: float | None
    q_pu: float | None
    angle_rad: float | None
    p_requested_pu: float
    q_requested_pu: float
    p_applied_pu: float | None
    q_applied_pu: float | None
    """What was written; in shadow mode, what would have been."""
    p_min_pu: float | None
    p_max_pu: float | None
    q_min_pu: float | None
    q_max_pu: float | None
    command: int | None
    """The `seq` of the standing command."""
    late_s: float
    """How long after its planned time the cycle began."""
    cycle_s: float
    """From the start of the read to the end of the write."""
    missed: int
    """Deadlines missed since the sample before."""
    soc_percent: float | None = None
    """A battery's state of charge."""
    available_pu: float | None = None
    """The most P that a following inverter's sun or wind gives."""


@dataclass(frozen=True)
class SafetyEvent:
    """Recorded when it begins, and again when it ends. (inverter, kind, cause, start_s) is its identity."""

    inverter: str
    """Empty for the bench as a whole."""
    kind: EventKind
    cause: str
    """A short fixed word, such as "voltage", "overload" or "expired"."""
    message: str
    start_s: float
    end_s: float | None = None
    worst: float | None = None
    unit: str = ""
    command: int | None = None
    """The `seq` of the command that stood when it began."""


NoteKind = Literal["note", "action"]
"""Typed by the operator; or written by the live page, about something that the operator did there."""


class Note(NamedTuple):
    time_s: float
    kind: NoteKind
    text: str


Box = tuple[float, float, float, float]
"""The least and most P, then the least and most Q."""


class RecordedGrant(NamedTuple):
    """What is drawn of a line of grants.jsonl. The allocator writes that file, and `verify` proves it."""

    time_s: float
    number: int
    boxes: dict[str, Box]
    """By inverter, until the next grant."""
    binds: str | None
    """Which limit at which inverter keeps the boxes from following the commands."""


class Recorder(Protocol):
    """Neither call ever blocks on a disk or a network."""

    def sample(self, sample: Sample) -> None: ...

    def event(self, event: SafetyEvent) -> None: ...
