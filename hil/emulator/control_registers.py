"""The registers of one SunSpec control function, such as `WSet` or `WMaxLimPct`, and what they may hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.devices.registers import Register


@dataclass(frozen=True)
class ControlRegisters:
    enable: Register
    values: tuple[Register, ...]
    """Scaled to W or var. A set-point has two: the absolute value, and the percentage."""
    revert_time: Register
    writable: range
    enumerations: Mapping[int, frozenset[int]]
    """By address, the only values that a register takes."""
    mode: Register | None = None
    absolute_mode: int = 0
    revert_values: tuple[Register, ...] = ()
    revert_enable: Register | None = None
    revert_remaining: Register | None = None

    def check(self, address: int, data: bytes) -> None:
        """Refuses an undefined enumeration, and "not implemented" in place of a number."""
        stop = address + len(data) // 2
        if any(data[start : start + 2] not in words for start, words in self.choices(address, stop)):
            raise Refused(ILLEGAL_VALUE)
        if any(data.startswith(marker, start) for start, marker in self.markers(address, stop)):
            raise Refused(ILLEGAL_VALUE)

    def choices(self, address: int, stop: int) -> list[tuple[int, set[bytes]]]:
        """Of each enumeration in a write: its first byte in the data, and the words that are allowed."""
        return [
            (2 * (at - address), {value.to_bytes(2) for value in values})
            for at, values in self.enumerations.items()
            if address <= at < stop
        ]

    def markers(self, address: int, stop: int) -> list[tuple[int, bytes]]:
        """Of each number in a write: its first byte in the data, and how "not implemented" begins.

        For a signed number the first word is enough, so a value that is written in halves is caught too.
        """
        return [
            (2 * (each.address - address), b"\x80\0" if each.number.low else each.pack(each.number.high))
            for each in (*self.values, *self.revert_values, self.revert_time)
            if address <= each.address < stop
        ]
