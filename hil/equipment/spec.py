"""What a bench says of its meters, and of a load, line or source that is real."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hil.files.per_unit import Base
from plant.grid import LoadModel

Kind = Literal["load", "line", "source"]
Place = tuple[int, LoadModel] | int | str
"""A load's bus and model; a line's position in the grid's lines; a source's name."""


@dataclass(frozen=True)
class Equipment:
    """With a `url` and a `map_path` it is a Modbus device. With neither, a person operates it."""

    kind: Kind
    place: Place
    base: Base
    """With the voltage of its own bus."""
    url: str | None = None
    map_path: Path | None = None


@dataclass(frozen=True)
class MeterSpec:
    """With a `url` it is a Modbus device: SunSpec, unless it has a `map_path`."""

    name: str
    kind: Literal["bus", "line", "source"]
    place: int | str
    """A bus's number; a line's position in the grid's lines; a source's name."""
    base: Base
    """With the voltage of its own bus."""
    at_line_end: bool = False
    """It stands at the line's `end`, and not at its `start`."""
    url: str | None = None
    map_path: Path | None = None
    sign: Literal[1, -1] = 1
    """−1 for a device that counts P and Q the other way."""


@dataclass(frozen=True)
class SynchronismWindow:
    """The most that the two sides of a switch may differ when it closes."""

    slip_hz: float = 0.3
    voltage_pu: float = 0.1
    angle_deg: float = 20.0

    @staticmethod
    def for_rating(total_kva: float) -> SynchronismWindow:
        """IEEE 1547's, by the sum of the units' ratings."""
        if total_kva <= 500:
            return SynchronismWindow()
        return SynchronismWindow(0.2, 0.05, 15.0) if total_kva <= 1500 else SynchronismWindow(0.1, 0.03, 10.0)
