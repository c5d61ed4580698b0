"""What every filter law has in common.

A law serves one inverter. Each period it is asked for `bounds`, the command is clamped into them,
and it is told with `commit` what was written. It is written once against `Arithmetic`, so the agent
runs it on floats and a campaign runs the very same lines on arrays with one entry per run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

Value: TypeAlias = Any
"""A float, or an array with one float per run."""

Edge = Literal["p_min", "p_max", "q_min", "q_max"]


@dataclass(frozen=True, slots=True)
class Arithmetic:
    minimum: Callable[[Value, Value], Value]
    maximum: Callable[[Value, Value], Value]
    where: Callable[[Value, Value, Value], Value]
    sqrt: Callable[[Value], Value]
    log: Callable[[Value], Value]
    hypot: Callable[[Value, Value], Value]


FLOATS = Arithmetic(
    minimum=lambda a, b: a if a < b else b,
    maximum=lambda a, b: a if a > b else b,
    where=lambda condition, a, b: a if condition else b,
    sqrt=math.sqrt,
    log=math.log,
    hypot=math.hypot,
)
ARRAYS = Arithmetic(np.minimum, np.maximum, np.where, np.sqrt, np.log, np.hypot)


class Measurement(NamedTuple):
    """Finite values, in per unit of the bench's base."""

    v: Value
    omega: Value
    """Frequency less nominal, in rad/s."""
    p: Value
    q: Value
    angle: Value = None
    """In rad, from the reference inverter's; None where the device has none."""


class LawStatus:
    """Bits of `Bounds.status`. Zero means that the measurement fits the certificate."""

    OUTSIDE: Final = 1
    """The state is outside the certified set. The bounds steer it back, but prove nothing."""
    EMPTY: Final = 2
    """No set-point is proven safe here. The bounds are the law's best effort."""


class Bounds(NamedTuple):
    """Never reversed, never NaN, and always within the set-point range."""

    p_min: Value
    p_max: Value
    q_min: Value
    q_max: Value
    status: Value = 0


class Law(Protocol):
    reach: Bounds | None = None
    """How far the set-points may go in the end, for a law that slows their moves."""

    def reset(self, p_set: Value, q_set: Value) -> None:
        """Forgets the past: these set-points are in force, and no other is in flight."""

    def bounds(self, measured: Measurement) -> Bounds:
        """The set-points that may be written now. Called once per period."""

    def commit(self, p_set: Value, q_set: Value) -> None:
        """Notes what was written after the last `bounds`."""

    def cause(self, edge: Edge) -> str:
        """What set that edge of the last bounds, such as "voltage" or "overload". Floats only."""

    def drop(self, dropped: Value) -> None:
        """Where `dropped`, the set-points jumped to those of the last `reset`. Only a slowing law minds."""
        return

    def hold(self) -> None:
        """There may just have been a drop. Only a slowing law minds."""
        return
