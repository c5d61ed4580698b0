"""Point layouts, from the SunSpec Alliance's model definitions that pysunspec2 ships."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Final, NamedTuple

from hil.devices.registers import POWERS_OF_TEN, TYPES, Register

MARK: Final = b"SunS"
END: Final = 0xFFFF
PHASOR: Final = 64990
"""The emulator's own model, which no real device has."""
PHASOR_STEPS: Final = {"Ang": 1e-4, "LLV": 1.0, "Hz": 1e-6}
"""In rad, V and Hz."""

_PHASOR_POINTS = [
    {"name": name, "type": kind, "size": TYPES[kind].words}
    for name, kind in (
        ("ID", "uint16"),
        ("L", "uint16"),
        ("Ang", "int16"),
        ("LLV", "float32"),
        ("Hz", "uint32"),
    )
]
_STORED_AS = {
    "sunssf": "int16",
    "pad": "int16",
    "enum16": "uint16",
    "bitfield16": "uint16",
    "bitfield32": "uint32",
    "acc32": "uint32",
}


class Point(NamedTuple):
    offset: int
    """From the model's ID."""
    size: int
    type: str
    """A key of `TYPES`, or "string"."""
    scale_factor: str | None
    writable: bool
    symbols: Mapping[str, int]


@cache
def points(model: int) -> Mapping[str, Point]:
    if model == PHASOR:
        group = {"points": _PHASOR_POINTS}
    else:
        group = json.loads((files("sunspec2") / f"models/json/model_{model}.json").read_bytes())["group"]
    found, offset = {}, 0
    for name, point in _flattened(group, ""):
        symbols = {symbol["name"]: symbol["value"] for symbol in point.get("symbols", ())}
        kind = _STORED_AS.get(point["type"], point["type"])
        found[name] = Point(
            offset, point["size"], kind, point.get("sf"), point.get("access") == "RW", symbols
        )
        offset += point["size"]
    return found


def is_defined(model: int) -> bool:
    return (files("sunspec2") / f"models/json/model_{model}.json").is_file()


def _flattened(group: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for point in group["points"]:
        yield prefix + point["name"], point
    for inner in group.get("groups", ()):
        yield from _flattened(inner, f"{prefix}{inner['name']}.")


@dataclass(frozen=True)
class Model:
    """One model on one device. Points past the end of `data` do not exist there."""

    id: int
    address: int
    data: bytes
    """From its ID on, as first read."""
    unread: frozenset[int] = frozenset()
    """Offsets that were refused or left out. Their points do not exist either."""
    low_word_first: bool = False

    def has(self, name: str) -> bool:
        point = points(self.id).get(name)
        if point is None or 2 * (point.offset + point.size) > len(self.data) or point.offset in self.unread:
            return False
        return point.scale_factor is None or self.has(point.scale_factor)

    def register(self, name: str) -> Register:
        known = points(self.id)
        point = known[name]
        factor = None if point.scale_factor is None else self.address + known[point.scale_factor].offset
        markers = TYPES[point.type].markers
        swapped = self.low_word_first and point.size > 1
        return Register(
            name,
            self.address + point.offset,
            point.type,
            low_word_first=swapped,
            scale_address=factor,
            missing=markers,
        )

    def count(self, name: str) -> int | None:
        """None if it is not implemented."""
        if not self.has(name):
            return None
        register = self.register(name)
        count = register.unpack(self._bytes(name))
        return None if count in register.missing or not math.isfinite(count) else int(count)

    def exponent(self, name: str) -> int | None:
        """The scale factor of the point `name`; None if it is not implemented."""
        exponent = self.count(points(self.id)[name].scale_factor or "")
        return exponent if exponent in POWERS_OF_TEN else None

    def value(self, name: str) -> float | None:
        count, exponent = self.count(name), self.exponent(name)
        return None if count is None or exponent is None else count * POWERS_OF_TEN[exponent]

    def symbol(self, name: str, symbol: str) -> int:
        return points(self.id)[name].symbols[symbol]

    def text(self, name: str) -> str:
        """Without control characters, which a terminal would act on."""
        text = (self._bytes(name) if self.has(name) else b"").split(b"\0")[0].decode(errors="replace")
        return "".join(character for character in text if character.isprintable()).strip()

    def _bytes(self, name: str) -> bytes:
        point = points(self.id)[name]
        return self.data[2 * point.offset : 2 * (point.offset + point.size)]
