"""An emulated device's registers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Protocol

from hil.devices.port import ILLEGAL_ADDRESS, Refused
from hil.devices.registers import Register


def finest_exponent(largest: float, most_counts: float) -> int:
    """The smallest scale factor at which `most_counts` reach `largest`."""
    return max(math.ceil(math.log10(largest / most_counts)), -10)


class ReadWrite(Protocol):
    """The registers that an inverter shows, and what they do. Both calls may raise `Refused`."""

    def read(self, function: int, address: int, count: int, now: float) -> bytes: ...

    def write(self, address: int, data: bytes, now: float) -> None: ...


class Registers(ReadWrite, Protocol):
    def reset(self, now: float) -> None:
        """Forgets all that was written, as after a loss of power."""


class RegisterBank:
    """One Modbus table. Like a strict device, it refuses a request that strays from its registers."""

    def __init__(self) -> None:
        self.memory = bytearray(2 * 0x10000)
        self._readable = bytearray(0x10000)
        self._writable = bytearray(0x10000)

    def allow(self, addresses: Iterable[int], writable: bool = False) -> None:
        for address in addresses:
            self._readable[address] = 1
            self._writable[address] |= writable

    def read(self, address: int, count: int) -> bytes:
        if self._readable.count(1, address, address + count) != count:
            raise Refused(ILLEGAL_ADDRESS)
        return bytes(self.memory[2 * address : 2 * (address + count)])

    def write(self, address: int, data: bytes) -> None:
        count = len(data) // 2
        if self._writable.count(1, address, address + count) != count:
            raise Refused(ILLEGAL_ADDRESS)
        self.store(address, data)

    def store(self, address: int, data: bytes) -> None:
        self.memory[2 * address : 2 * address + len(data)] = data

    def put(self, register: Register, count: float) -> None:
        self.store(register.address, register.pack(count))

    def get(self, register: Register) -> float:
        return register.unpack_from(self.memory, 2 * register.address)
