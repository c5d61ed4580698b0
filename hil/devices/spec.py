"""What a bench says of one inverter's device."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from hil.devices.droop_line import Droop
from hil.devices.layout import Role
from hil.files.per_unit import Base


@dataclass(frozen=True)
class Emulation:
    """Where an emulated inverter differs from what the bench says of it. None means that it does not."""

    delay_s: float | None = None
    """From a write to its taking effect."""
    droop_p: float | None = None
    droop_q: float | None = None
    tau_s: float | None = None
    var_sign: Literal[1, -1] | None = None
    transport: Literal["tcp", "rtu"] = "tcp"
    """On the real clock; RTU goes through a pseudo-terminal."""
    direct: bool | None = None


@dataclass(frozen=True)
class DeviceSpec:
    """How one inverter is reached."""

    base: Base
    url: str | None = None
    """Hardware has one; an emulated inverter has none."""
    map_path: Path | None = None
    """A register map, where the device is not SunSpec."""
    var_sign: Literal[1, -1] = 1
    """−1 where the device counts absorbed var as positive. It multiplies a map's own signs."""
    emulation: Emulation = field(default_factory=Emulation)
    droop: Droop | None = None
    """Turns P and Q into the set-points of a device that takes a frequency and a voltage."""
    keys: frozenset[str] = field(default=frozenset(), compare=False)
    """Those that its table in the bench gives, so that advice can be in the same units."""
    role: Role = field(default_factory=Role)
