"""The agent's interface to an inverter. Values are SI; positive P and Q leave the inverter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hil.errors import BenchFailure


class DeviceError(BenchFailure):
    """A request failed: no connection, no reply in time, an error reply, or a reply that makes no sense."""


class Withheld(DeviceError):
    """A write was not sent, because the check that comes before each write refused it."""


class SetPoint(NamedTuple):
    p_w: float
    q_var: float


class Reading(NamedTuple):
    """None stands for what the device does not report."""

    p_w: float | None
    q_var: float | None
    voltage_v: float | None
    """Line to line; with one phase, between its two conductors."""
    frequency_hz: float | None
    current_a: float | None
    """In each phase."""
    angle_rad: float | None = None
    """From the reference inverter's."""
    running: bool = True
    alarm: str | None = None
    heartbeat: int | None = None
    """A count that a living device raises at least once a second."""
    soc_percent: float | None = None
    """A battery's state of charge."""
    available_w: float | None = None
    """The most P that its sun or wind gives now."""


@dataclass(frozen=True)
class DeviceInfo:
    manufacturer: str
    model: str
    serial: str
    rating_va: float | None
    voltage_v: float | None
    """Nominal, line to line."""
    resolution: Reading
    """The step of each measurement; None for one that the device lacks."""
    set_point_step: SetPoint | None
    cannot_arm: tuple[str, ...]
    """Every reason why this device may not be controlled; empty if it may."""
    emulated: bool = False
    """It says that it is droopguard's emulator."""
    request_spacing_s: float = 0.0
    read_back_s: float = 0.0
    """How late the audit lets a write show."""
    set_point_ranges: tuple[tuple[float, float], ...] = ((-math.inf, math.inf),) * 2
    """The lowest and highest P and Q that it takes."""
    unchecked: tuple[str, ...] = ()
    """What arming has to take on trust."""
    takes_vf: bool = False
    """Its set-points are written as a frequency and a voltage, by the bench's droop gains."""
    set_point_origin: tuple[float, float] = (0.0, 0.0)
    """The P and Q at which its set-points' registers hold 0."""
    firmware: str = ""
    stated: frozenset[str] = frozenset()
    """Which of "manufacturer" and "model" are its register map's text, and were not read from the device."""
    uncapped_w: float | None = None
    """The most P that it gives once its timer has ended, if that lifts a cap and sets no revert value."""


class Device(Protocol):
    """Every call may raise `DeviceError`, and the next call reconnects if it has to."""

    async def connect(self) -> DeviceInfo:
        """Finds out what the device is. Never writes."""

    async def read(self) -> Reading:
        """Never writes."""

    async def in_use(self) -> bool:
        """Whether a controller's revert timer is running on the device. Never writes."""

    async def set_point_in_force(self) -> SetPoint | None:
        """What its registers hold, whoever wrote it. None if control is disabled, or they cannot be read."""

    def check_each_write(self, check: Callable[[], None]) -> None:
        """From now on `check` is called just before every write request, and may raise `Withheld`."""

    async def arm(
        self, safe: SetPoint, revert_s: float, *, watch_timer: bool = False, start: SetPoint | None = None
    ) -> None:
        """Sets `safe` as the revert value, and the revert time; then enables control at `start`, or `safe`.

        It reads all of that back. It is called again after a restart of the device. `watch_timer` first
        sees the timer count and restart, where the device shows that, which takes about a second.
        """

    def lapsed(self) -> bool:
        """Whether writes paused for so long since arming that the revert timer may have ended a command."""

    async def write(self, set_point: SetPoint) -> None:
        """Puts `set_point` in force, and keeps the revert timer and heartbeat alive. Refused unless armed.

        It is called every period. The driver may skip what would change nothing.
        """

    async def audit(self, *, at_once: bool = False) -> str | None:
        """Reads back the last write, the enables and the revert settings. Says what differs, if any does.

        Unless `at_once`, a write may show `read_back_s` late, and the device's other settings take turns.
        """

    async def release(self) -> None:
        """Leaves the safe set-point in force, confirmed by reading it back, and stops controlling."""

    async def restore(self) -> None:
        """Puts its control registers back as they were before it was first armed, and stops controlling."""

    async def close(self) -> None:
        """Gives up the connection."""
