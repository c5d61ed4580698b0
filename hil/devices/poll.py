"""Reads a set of registers in few requests. A count and its scale factor always share a request."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from itertools import groupby
from math import isfinite

from hil.devices.port import Port
from hil.devices.registers import POWERS_OF_TEN, Register

Values = dict[str, float | None]
"""By register name; None where the device says that it has no value."""


class Block:
    """One request, and a decoder for its reply that is compiled once."""

    def __init__(self, registers: list[Register]) -> None:
        self.registers = registers
        self.function = registers[0].function
        self.address = min(register.span.start for register in registers)
        self.count = max(register.span.stop for register in registers) - self.address
        codes = {r.scale_address: "h" for r in registers if r.scale_address is not None}
        codes |= {
            r.address: f"{2 * r.number.words}s" if r.low_word_first else r.number.code for r in registers
        }
        layout, place = ">", {}
        for index, address in enumerate(sorted(codes)):
            layout += f"{2 * (address - self.address) - struct.calcsize(layout)}x{codes[address]}"
            place[address] = index
        self._unpack = struct.Struct(layout).unpack_from
        self._plan = [
            (
                r.name,
                place[r.address],
                r if r.low_word_first or r.is_float else None,
                r.missing,
                r.scale,
                None if r.scale_address is None else place[r.scale_address],
            )
            for r in registers
        ]

    def decode(self, data: bytes, values: Values) -> None:
        fields = self._unpack(data)
        for name, index, unusual, missing, scale, exponent in self._plan:
            count = fields[index]
            if unusual is not None:
                count = unusual.unpack(count) if unusual.low_word_first else count
                if not isfinite(count):
                    values[name] = None
                    continue
            if count in missing:
                values[name] = None
            elif exponent is None:
                values[name] = count * scale
            else:
                power = POWERS_OF_TEN.get(fields[exponent])
                values[name] = power and count * scale * power

    def words(self, data: bytes, addresses: range) -> bytes:
        return data[2 * (addresses.start - self.address) : 2 * (addresses.stop - self.address)]


def plan(
    registers: Iterable[Register], max_block: int, max_gap: int, holes: frozenset[int] = frozenset()
) -> list[Block]:
    """No request is longer than `max_block`, or bridges a hole or more than `max_gap` unwanted registers."""
    groups: list[list[Register]] = []
    ordered = sorted(registers, key=lambda register: (register.function, register.span.start))
    for _, table in groupby(ordered, key=lambda register: register.function):
        covered = None
        for register in table:
            span = register.span
            if (
                covered
                and span.start - covered.stop <= max_gap
                and span.stop - covered.start <= max_block
                and holes.isdisjoint(range(covered.stop, span.start))
            ):
                groups[-1].append(register)
                covered = range(covered.start, max(covered.stop, span.stop))
            else:
                groups.append([register])
                covered = span
    return [Block(group) for group in groups]


async def read_values(port: Port, blocks: list[Block]) -> Values:
    values: Values = {}
    for block in blocks:
        block.decode(await port.read(block.function, block.address, block.count), values)
    return values


async def read_steps(port: Port, blocks: list[Block]) -> tuple[Values, Values]:
    """The values, and the resolution of each that is there."""
    values: Values = {}
    steps: Values = {}
    for block in blocks:
        data = await port.read(block.function, block.address, block.count)
        block.decode(data, values)
        for register in block.registers:
            value, at = values[register.name], register.scale_address
            if value is not None and at is not None:
                register = register.with_exponent(
                    int.from_bytes(block.words(data, range(at, at + 1)), signed=True)
                )
            steps[register.name] = None if value is None else register.step(value)
    return values, steps
