"""What a bench says of a load, line or source that is real."""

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
