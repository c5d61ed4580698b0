"""A scenario, as read from its file. Ramps and profiles have become single steps."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from hil.telemetry.summary import WindowQuantity
from plant.grid import Load

Quantity = Literal["voltage_pu", "frequency_hz", "current_pu"]
Side = Literal["below", "above"]
FaultKind = Literal[
    "delay",
    "jitter",
    "lost_replies",
    "late_replies",
    "disconnect",
    "frozen",
    "noise",
    "voltage_offset",
    "frequency_offset",
    "p_offset",
    "q_offset",
    "missing",
    "reboot",
    "droop",
    "droop_p",
    "droop_q",
    "tau",
    "alarm",
    "ignore_writes",
    "broker",
    "coordinator",
]


@dataclass(frozen=True)
class Dispatch:
    """One command to each of `inverters`. A set-point that is None stays as it was last commanded."""

    at_s: float
    inverters: tuple[str, ...]
    p: float | None
    q: float | None
    series_s: float | None = field(default=None, compare=False)
    """When the ramp or profile that it is a step of began. None for a step that the scenario names itself."""


@dataclass(frozen=True)
class LoadStep:
    at_s: float
    load: Load
    series_s: float | None = field(default=None, compare=False)
    """As in `Dispatch`."""


@dataclass(frozen=True)
class AvailableStep:
    """The most P that a following inverter's sun or wind gives from then on."""

    at_s: float
    inverter: str
    power: float
    series_s: float | None = field(default=None, compare=False)
    """As in `Dispatch`."""


@dataclass(frozen=True)
class LineSwitch:
    at_s: float
    line: int
    """Position in the grid's lines."""
    closed: bool
    in_phase: bool = False
    """Between two live islands it closes with no angle across it, as behind a synchronism check."""


@dataclass(frozen=True)
class InverterSwitch:
    at_s: float
    inverter: str
    connected: bool


@dataclass(frozen=True)
class SourceStep:
    """What is None stays as it is."""

    at_s: float
    source: str
    connected: bool | None = None
    voltage: float | None = None
    omega: float | None = None
    """Frequency less nominal, in rad/s."""
    phase: float | None = None
    """A jump of its angle, in rad."""
    series_s: float | None = field(default=None, compare=False)
    """As in `Dispatch`."""


@dataclass(frozen=True)
class Fault:
    """Lasts from `at_s` for `duration_s`, which may be infinite. `amount` is:

    delay          seconds added before a write takes effect; negative to shorten that time, down to zero
    jitter         the most seconds added at random before a write takes effect
    lost_replies   the share of requests that get no reply
    late_replies   seconds by which each reply is late
    noise          the largest error on measurements, as a multiple of the bench's tolerance
    …_offset       the error on that measurement, as a signed multiple of the bench's tolerance
    droop, tau     the factor on both true droop gains, or on the true time constant
    droop_p, _q    the factor on one true droop gain

    The others take none. `broker` cuts the named agents off from the broker; `coordinator` silences
    the coordinator.
    """

    at_s: float
    inverters: tuple[str, ...]
    kind: FaultKind
    duration_s: float
    amount: float = 0.0


Event = Dispatch | LoadStep | AvailableStep | LineSwitch | InverterSwitch | SourceStep | Fault


class SwitchCommand(NamedTuple):
    """Asks for a switching, as a controller does. It happens later, or is refused."""

    at_s: float
    name: str
    closed: bool
    recorded: bool = False
    """Python code gave it in an earlier run. A run can then pass even if it is refused."""


@dataclass(frozen=True)
class TimedLimit:
    """No inverter may stay past `level` for more than `seconds` at a stretch."""

    quantity: Quantity
    side: Side
    level: float
    seconds: float
    named_set: str = ""
    """The standard that it comes from, if any."""


class Band(NamedTuple):
    quantity: WindowQuantity
    low: float
    high: float


@dataclass(frozen=True)
class Window:
    """Bands that must hold from `from_s` until `to_s`, or with None until the end."""

    from_s: float
    to_s: float | None
    name: str | None
    """None stands for every unit."""
    bands: tuple[Band, ...]


@dataclass(frozen=True)
class Expectations:
    """What must hold beside the bench's limits. None means that it is not asked."""

    voltage_pu: tuple[float, float] | None = None
    frequency_hz: tuple[float, float] | None = None
    current_pu: float | None = None
    settling_s: float | None = None
    """From this long after the last event, v and f stay within the bands of their final values."""
    settling_voltage_pu: float = 0.005
    settling_frequency_hz: float = 0.02
    modified_share: float | None = None
    """The largest share of commands that the filter may change."""
    delivered_share: float | None = None
    """The least share of the commanded moves that must be in force."""
    timed: tuple[TimedLimit, ...] = ()
    window: tuple[Window, ...] = ()
    recovery_frequency_hz: float = 0.02
    recovery_voltage_pu: float = 0.05
    """How near nominal each must come to have recovered from an event."""


@dataclass(frozen=True)
class Scenario:
    path: Path | None
    duration_s: float
    events: tuple[Event, ...] = ()
    """In order of time."""
    seed: int = 0
    coordinator: Literal["scenario", "losses", "external"] = "scenario"
    """Who commands: the scenario's dispatch events, the loss minimiser, or the user's own program."""
    expect: Expectations = field(default_factory=Expectations)
    includes: tuple[Path, ...] = ()
    """Other files that the scenario names: profiles."""
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What the user should be told about how its files were read."""
    recorded: frozenset[Event] = frozenset()
    """Those of `events` that Python code made during an earlier run, which this scenario repeats."""
    switch_commands: tuple[SwitchCommand, ...] = ()
    """In order of time."""
