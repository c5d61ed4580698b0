"""Everything that a proof may depend on, in per unit, seconds and rad/s."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from plant.grid import Grid

RAMP_RATE = 0.1
_LATER_FIELDS = {
    "direct": False,
    "internal_x": 0.0,
    "p_limit": None,
    "q_limit": None,
    "p_lowest": None,
    "q_lowest": None,
    "battery": None,
    "ramp_rate": RAMP_RATE,
    "sources": (),
    "continuous": None,
    "own": (),
    "dwell": 0.0,
    "auto_rate": False,
}
"""Left out of a fingerprint at these values, so that certificates older than the fields still match."""


class NoCertificate(Exception):
    """The search found none. The message says which limit cannot be held, and what would do."""


@dataclass(frozen=True)
class ContinuousLimits:
    """Levels that hold at rest, and may be passed for a while. One that was not given is the peak limit."""

    voltage: tuple[float, float]
    omega: tuple[float, float]
    current: float
    longest: float
    """The longest time for which a level may be passed without a break."""


@dataclass(frozen=True)
class Limits:
    """They apply at every inverter's terminal, at every instant.

    Where inverters have limits of their own, the fields hold the narrowest of all, and `of` gives each one's.
    """

    voltage: tuple[float, float]
    omega: tuple[float, float]
    """Frequency less nominal, in rad/s."""
    current: float
    """As a share of each inverter's own rated current."""
    angle: float | None = None
    """The largest angle between an inverter and the reference (the first connected), in rad."""
    continuous: ContinuousLimits | None = None
    own: tuple[tuple[str, Limits], ...] = ()
    """Every inverter's name and limits; or empty, if no inverter has limits of its own."""

    def of(self, name: str) -> Limits:
        """The limits of one inverter."""
        return self._by_name[name] if self.own else self

    @cached_property
    def _by_name(self) -> dict[str, Limits]:
        return dict(self.own)

    def at_rest(self) -> Limits:
        """The limits of a steady state: the continuous levels take the place of the peak limits."""
        levels = self.continuous or self
        own = tuple((name, limits.at_rest()) for name, limits in self.own)
        return Limits(levels.voltage, levels.omega, levels.current, self.angle, None, own)


@dataclass(frozen=True)
class Link:
    period: float
    delay: float
    """The longest time from a measurement to its set-point taking effect."""
    revert: float = 1.0
    """Whole seconds after its last write at which a device returns to the safe set-point."""
    survive_agent_loss: bool = False
    """The bounds must also hold the limits while a dead agent's last set-point stays in force."""


@dataclass(frozen=True)
class Tolerance:
    """Largest errors, register resolution included."""

    voltage: float = 0.002
    omega: float = 0.0629
    power: float = 0.005
    """Of measured P and of measured Q, as a share of rating."""
    set_point: float = 0.001
    """Between a computed set-point and the one in force, as a share of rating."""
    droop: float = 0.02
    """Of λp and λq, as a share."""
    tau: float = 0.05
    """Of τ, as a share."""


@dataclass(frozen=True)
class LoadRange:
    """What one load may draw at 1 pu of voltage."""

    p: tuple[float, float]
    q: tuple[float, float]
    dwell: float = 0.0
    """The least time between two of its steps. With 0 it may change in any way."""

    def holds(self, power: complex) -> bool:
        return self.p[0] <= power.real <= self.p[1] and self.q[0] <= power.imag <= self.q[1]


@dataclass(frozen=True)
class PaperOptions:
    degree: Literal[2, 4] = 2
    neighbours: Literal["barrier", "norm"] = "barrier"
    beta: float | None = None
    """None asks for the largest that keeps within the set-point range."""
    gamma: float | None = None
    """None asks for one that scales with each inverter's set-point range."""


class SiBase(NamedTuple):
    """What turns per unit into the units of messages. No proof depends on it."""

    power_va: float
    terminals: tuple[tuple[str, float, float], ...]
    """Each inverter's name, its volts at 1 pu, and its rated amperes."""


@dataclass(frozen=True)
class Problem:
    name: str
    grid: Grid
    limits: Limits
    link: Link
    load_ranges: tuple[LoadRange, ...]
    """One for each of `grid.loads`."""
    nominal_hz: float
    tolerance: Tolerance = field(default_factory=Tolerance)
    paper: PaperOptions = field(default_factory=PaperOptions)
    ramp_rate: float = RAMP_RATE
    """How fast the `ramp` filter lets a set-point move, as a share of rating a second."""
    auto_rate: bool = False
    """The search takes the fastest rate that costs little of the reach, and no less than `ramp_rate`."""
    static_lines: bool = False
    """The user has declared that line currents are instant, so the inductors' modes are not checked."""
    si: SiBase | None = field(default=None, compare=False)

    def fingerprint(self) -> str:
        """A digest of all that a certificate's numbers depend on.

        It is blind to the last digits, which differ between machines.
        """
        described = asdict(self)
        del described["name"], described["static_lines"], described["si"]
        return hashlib.sha256(json.dumps(_rounded(described), sort_keys=True).encode()).hexdigest()


def _rounded(value: object) -> object:
    if isinstance(value, dict):
        return {
            key: _rounded(item) for key, item in value.items() if (key, item) not in _LATER_FIELDS.items()
        }
    if isinstance(value, tuple | list):
        return [_rounded(item) for item in value]
    if isinstance(value, int | float | complex):
        return [f"{round(part, 9) + 0.0:.9g}" for part in (value.real, value.imag)]
    return value
