"""Where a device keeps what. SunSpec discovery and register maps both end in a `Layout`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Final

from hil.devices.poll import Block, plan
from hil.devices.registers import LONGEST_READ, WRITE_MANY, Register

EMULATOR: Final = ("droopguard", "emulator")
"""The manufacturer and model that the emulator gives."""
SIGNATURE: Final = (65520, b"droopemu")
"""Address and content of the holding registers by which the emulator is known when it serves a map."""
WRITTEN: Final = (
    *("p", "q", "p_revert", "q_revert", "revert_time", "q_revert_time"),
    *("frequency", "voltage", "frequency_revert", "voltage_revert"),
)
"""What a map may call write-only."""
ONLY_P: Final = 'its map says p_only, which suits only an inverter with mode = "following"'
WIRINGS: Final = {"three-phase": 3, "single-phase": 1, "split-phase": 2}
"""`Layout.phases`, by name."""


@dataclass(frozen=True)
class Role:
    """What a bench says that a device is. The default forms the grid, as an inverter or a genset."""

    follows: bool = False
    battery: bool = False
    curves: frozenset[str] = frozenset()
    """Those of "volt-var" and "frequency-watt" that the bench's model of it has."""

    def reads(self, name: str) -> bool:
        """Whether the measurement of that name is wanted."""
        return {"soc": self.battery, "available": self.follows}.get(name, True)


@dataclass(frozen=True)
class FixedValue:
    """One fixed count for one register."""

    register: Register
    count: float
    check: bool = True
    """Whether it reads back; a trigger or a pass code does not."""


@dataclass(frozen=True)
class Quirks:
    """Where a device needs other requests, or gives other replies, than the usual ones."""

    write_function: int = WRITE_MANY
    max_block: int = LONGEST_READ
    max_gap: int = LONGEST_READ
    request_spacing_s: float = 0.0
    cyclic_writes: bool = True
    before_write: tuple[FixedValue, ...] = ()
    after_write: tuple[FixedValue, ...] = ()
    """These two are written before and after every write of set-points."""
    connect_pause_s: float = 0.0
    read_back_s: float = 0.3
    """How long after a write the device may still show what it held before."""
    write_only: frozenset[str] = frozenset()
    """The names, out of `WRITTEN`, that cannot be read back."""
    one_write: range = range(0)
    """Addresses that must be written in one request."""
    rewrite_revert_time: bool = True
    holes: frozenset[int] = frozenset()
    """Addresses that no read may bridge."""
    check_transaction_id: bool = True
    missing: tuple[float, ...] = ()
    """The maker's own markers for "not available", in every measurement of their width."""
    # The rest is for SunSpec devices only.
    low_word_first: bool = False
    prepare: tuple[FixedValue, ...] = ()
    vars_mode: int | None = None
    """The number of `VarSetMod`'s absolute mode, if the map knows it."""
    tolerate: frozenset[str] = frozenset()
    """Functions of the device that may stay enabled."""
    p_only: bool = False
    """Its cap on P is used, even if it has set-points."""

    def blocks(self, registers: Iterable[Register]) -> list[Block]:
        return plan(registers, self.max_block, self.max_gap, self.holes)


@dataclass(frozen=True)
class Watchdog:
    register: Register
    count: float | None = None
    """What to write; None for a counter that rises."""
    period_s: float | None = None
    """None for as often as the revert timer is refreshed."""


@dataclass(frozen=True)
class Direction:
    """A register that holds the sign of another's amount."""

    register: Register
    positive: float
    negative: float


@dataclass(frozen=True)
class Control:
    set_points: tuple[Register, ...]
    """P and Q; or with `takes_vf`, frequency and voltage; or only P, of a following inverter."""
    revert_values: tuple[Register, ...] = ()
    """P and Q, or none if the device reverts to its own set-points."""
    revert_times: tuple[Register, ...] = ()
    fixed_revert_s: float | None = None
    revert_remaining: tuple[Register, ...] = ()
    prepare: tuple[FixedValue, ...] = ()
    enable: tuple[FixedValue, ...] = ()
    release: tuple[FixedValue, ...] = ()
    constants: tuple[FixedValue, ...] = ()
    """Never written, but the set-points mean something else, or are overridden, if one changes."""
    watchdog: Watchdog | None = None
    directions: tuple[Direction | None, ...] = (None, None)
    """The direction registers of P and Q, where the device has them."""
    ranges: tuple[tuple[float, float], ...] = ((-math.inf, math.inf),) * 2
    """The P and Q that the device takes, where that is less than its registers hold."""
    takes_vf: bool = False
    """Set-points, revert values and ranges are then in Hz and V; see `hil.devices.droop_line`."""
    from_nominal: bool = False
    """With `takes_vf`, the values are differences from the nominal frequency and voltage."""
    uncapped_w: float | None = None
    """See `DeviceInfo`."""

    def unreadable(self, quirks: Quirks) -> frozenset[int]:
        """The addresses of the registers that the map calls write-only."""
        directions = [each.register if each else None for each in self.directions]
        return frozenset(
            register.address
            for start, pair in (
                (0, self.set_points),
                (0, directions),
                (2, self.revert_values),
                (4, self.revert_times),
            )
            for name, register in zip(WRITTEN[start:], pair, strict=False)
            if register and not quirks.write_only.isdisjoint((name, register.name))
        )

    def writable_range(self, channel: int) -> tuple[float, float]:
        """The lowest and highest set-point that can be written."""
        register, (least, most) = self.set_points[channel], self.ranges[channel]
        low, high = sorted(register.saturated(end * 1e30) * register.scale for end in (-1, 1))
        if self.directions[channel]:
            high = max(-low, high)
            low = -high
        return max(low, least), min(high, most)


@dataclass(frozen=True)
class IdentityRegister:
    """Where a mapped device keeps one field of its `Identity`."""

    field: str
    register: Register
    text_registers: int | None
    """How many registers of text begin there. None for a number."""


@dataclass(frozen=True)
class Identity:
    manufacturer: str = ""
    model: str = ""
    serial: str = ""
    version: str = ""
    rating_va: float | None = None
    voltage_v: float | None = None
    emulated: bool = False
    stated: frozenset[str] = frozenset()
    """The fields that are a map's text, and were not read from the device."""
    registers: tuple[IdentityRegister, ...] = ()


@dataclass(frozen=True)
class Layout:
    identity: Identity
    measure: tuple[Register, ...]
    """Named as `hil.devices.meter` lists."""
    control: Control | None
    quirks: Quirks
    phases: int = 3
    """One of `WIRINGS`."""
    running: Mapping[str, frozenset[float]] = field(default_factory=dict)
    """The device runs while each of these registers has one of its values."""
    alarm_names: Mapping[int, str] = field(default_factory=dict)
    """The name of each alarm bit."""
    obstacles: tuple[str, ...] = ()
    """Reasons against arming."""
    models: tuple[int, ...] = ()
    """The ids of its SunSpec models, in order."""
    directions: Mapping[str, Direction] = field(default_factory=dict)
    """The direction of each measurement that has one, by name. Its register is in `measure`."""
    harmless_alarms: int = 0
    """A mask of the alarm bits that are ignored."""
    unchecked: tuple[str, ...] = ()
    """What arming cannot check, in sentences."""
    wiring_known: bool = True
    """If the wiring is not known, the device is taken to have the bench's phases."""
    forms_grid: bool = False
    """It, or its map, says so."""

    def with_var_sign(self, sign: int) -> Layout:
        def signed(pair: tuple[Register, ...]) -> tuple[Register, ...]:
            return (*pair[:1], *(each.times(sign) for each in pair[1:]))

        control = self.control
        if control and not control.takes_vf:
            control = replace(
                control,
                set_points=signed(control.set_points),
                revert_values=signed(control.revert_values),
                ranges=(control.ranges[0], _signed_range(control.ranges[1], sign)),
            )
        measure = tuple(each.times(sign) if each.name == "q" else each for each in self.measure)
        return replace(self, measure=measure, control=control)


def _signed_range(ends: tuple[float, float], sign: int) -> tuple[float, float]:
    return ends if sign > 0 else (-ends[1], -ends[0])
