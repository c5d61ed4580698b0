"""How one value is kept in Modbus registers."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final, NamedTuple

READ_BITS: Final = (1, 2)
"""Coils, and discrete inputs."""
READ_HOLDING: Final = 3
READ_INPUT: Final = 4
WRITE_COIL: Final = 5
WRITE_ONE: Final = 6
WRITE_MANY: Final = 16
WRITES: Final = (WRITE_COIL, WRITE_ONE, WRITE_MANY)
LONGEST_READ: Final = 125

POWERS_OF_TEN: Final = {exponent: 10.0**exponent for exponent in range(-10, 11)}
"""Every valid scale factor. Anything else in a scale register means "no measurement"."""


class NumberType(NamedTuple):
    code: str
    """For `struct`."""
    words: int
    low: float
    high: float
    markers: frozenset[float]
    """SunSpec's "not implemented". A float has NaN."""


def _integer(code: str) -> NumberType:
    bits = 8 * struct.calcsize(">" + code)
    if code.isupper():
        return NumberType(code, bits // 16, 0, 2**bits - 1, frozenset({2**bits - 1}))
    half = 2 ** (bits - 1)
    return NumberType(code, bits // 16, -half, half - 1, frozenset({-half}))


TYPES: Final = {
    "int16": _integer("h"),
    "uint16": _integer("H"),
    "int32": _integer("i"),
    "uint32": _integer("I"),
    "int64": _integer("q"),
    "uint64": _integer("Q"),
    "float32": NumberType("f", 2, -3.4e38, 3.4e38, frozenset()),
    "float64": NumberType("d", 4, -1.7e308, 1.7e308, frozenset()),
}


def _swap_words(data: bytes) -> bytes:
    return b"".join([data[start : start + 2] for start in range(len(data) - 2, -1, -2)])


@dataclass(frozen=True)
class Register:
    """value = count · scale · 10^(the int16 at `scale_address`)"""

    name: str
    address: int
    """On the wire, so counted from 0."""
    type: str = "uint16"
    function: int = READ_HOLDING
    low_word_first: bool = False
    scale: float = 1.0
    """Negative where the device has the opposite sign."""
    scale_address: int | None = None
    missing: frozenset[float] = frozenset()
    """Counts that mean "no measurement"."""

    @cached_property
    def number(self) -> NumberType:
        return TYPES[self.type]

    @cached_property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @cached_property
    def _struct(self) -> struct.Struct:
        return struct.Struct(">" + self.number.code)

    @cached_property
    def addresses(self) -> range:
        return range(self.address, self.address + self.number.words)

    @property
    def span(self) -> range:
        """What one request must cover to get the count together with its scale factor."""
        own = self.addresses
        if self.scale_address is None:
            return own
        return range(min(own.start, self.scale_address), max(own.stop, self.scale_address + 1))

    def times(self, factor: float) -> Register:
        return replace(self, scale=self.scale * factor)

    def with_exponent(self, exponent: int) -> Register:
        """The same register while its scale factor stays `exponent`."""
        return replace(self, scale=self.scale * POWERS_OF_TEN[exponent], scale_address=None)

    def step(self, near: float) -> float:
        """The distance between neighbouring values around `near`, before any scale factor."""
        if not self.is_float:
            return abs(self.scale)
        return abs(near) * 2.0 ** (-23 if self.type == "float32" else -52)

    def pack(self, count: float) -> bytes:
        data = self._struct.pack(count)
        return _swap_words(data) if self.low_word_first else data

    def unpack(self, data: bytes) -> float:
        count: float = self._struct.unpack(_swap_words(data) if self.low_word_first else data)[0]
        return count

    def unpack_from(self, memory: bytearray, offset: int) -> float:
        if self.low_word_first:
            return self.unpack(bytes(memory[offset : offset + self._struct.size]))
        count: float = self._struct.unpack_from(memory, offset)[0]
        return count

    def count(self, value: float) -> float | None:
        """The count nearest to `value`; None if the register cannot hold it."""
        count = value / self.scale
        if not math.isfinite(count):
            return None
        if not self.is_float:
            count = round(count)
        return count if self.number.low <= count <= self.number.high and count not in self.missing else None

    def saturated(self, value: float) -> float:
        """The count nearest to a finite `value` that fits and is no missing-value marker."""
        count = min(max(value / self.scale, self.number.low), self.number.high)
        if self.is_float:
            return count
        count = round(count)
        inward = -1 if count > 0 else 1
        while count in self.missing:
            count += inward
        return count
