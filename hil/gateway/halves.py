"""Pairs the two words of a 32-bit value that a master writes in separate requests, as function 6 must.

If either half is refused, the value stays as it was before both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.devices.registers import Register
from hil.emulator.bank import RegisterBank

_OTHER_HALF_S = 0.25
"""How long a half waits for the other, before it applies alone."""
_LATE_HALF_S = 2.0
"""For this long, a half that applied alone is taken back if the other half makes it "not implemented"."""


class _Taken(NamedTuple):
    address: int
    written_s: float
    applies_s: float
    """Infinite if the last write of the other word was refused."""
    count_before: float
    is_second: bool
    undo: Callable[[], None]


class Halves:
    """The bank shows a half at once. `count` does not, while the half waits."""

    def __init__(self, bank: RegisterBank, registers: Iterable[Register]) -> None:
        self._bank = bank
        self._registers = [each for each in registers if each.number.words == 2]
        self._taken: dict[Register, _Taken] = {}
        self._refused_first: dict[Register, tuple[int, int]] = {}
        """The address and the exception code of a refused half whose other half has not come yet."""
        self._refused_words: set[int] = set()
        """The addresses whose last write was a refused half."""

    def count(self, register: Register, now: float) -> float:
        half = self._taken.get(register)
        return half.count_before if half and now < half.applies_s else self._bank.get(register)

    def counts(self, now: float) -> dict[Register, float]:
        return {register: self.count(register, now) for register in self._registers}

    def waits_until_s(self, register: Register) -> float:
        """When a half of it stops waiting for the other."""
        half = self._taken.get(register)
        return half.applies_s if half else -math.inf

    def check(self, span: range, data: bytes) -> None:
        """Refuses the other half of a refused half, and one that completes "not implemented"."""
        for register, address in self._halves_in(span):
            first, code = self._refused_first.get(register, (address, 0))
            if first != address:
                raise Refused(code)
            if self._completes_marker(register, address, span, data):
                raise Refused(ILLEGAL_VALUE)

    def take(self, span: range, before: dict[Register, float], undo: Callable[[], None], now: float) -> None:
        """Notes a write that the bank now holds. `before` is from `counts`; `undo` ends its other effects."""
        self._refused_words.difference_update(span)
        halves = dict(self._halves_in(span))
        for register in self._registers:
            if not any(address in span for address in register.addresses):
                continue
            self._refused_first.pop(register, None)
            last, address = self._taken.pop(register, None), halves.get(register)
            if address is None:
                continue
            if last and now < last.written_s + _OTHER_HALF_S:
                if last.address == address:
                    self._taken[register] = last
                continue
            applies_s = (
                now + _OTHER_HALF_S if self._refused_words.isdisjoint(register.addresses) else math.inf
            )
            is_second = last is not None and last.address != address and not last.is_second
            self._taken[register] = _Taken(address, now, applies_s, before[register], is_second, undo)

    def refuse(self, span: range, data: bytes, code: int, now: float) -> bool:
        """Notes a refused write. Returns whether that took back a half which came before it."""
        taken_back = False
        for register, address in self._halves_in(span):
            self._refused_words.add(address)
            first, _ = self._refused_first.pop(register, (address, 0))
            is_second = first != address
            if last := self._taken.pop(register, None):
                late = not last.is_second and self._completes_marker(register, address, span, data)
                within_s = _LATE_HALF_S if late else _OTHER_HALF_S
                is_second = last.address != address and now < last.written_s + within_s
                if is_second or now < last.applies_s:
                    self._bank.put(register, last.count_before)
                    last.undo()
                    taken_back = True
            if not is_second:
                self._refused_first[register] = address, code
        return taken_back

    def end(self) -> None:
        """Forgets the halves that were taken, and takes back those that wait for a refused word."""
        for register, half in self._taken.items():
            if half.applies_s == math.inf:
                self._bank.put(register, half.count_before)
        self._taken.clear()

    def _halves_in(self, span: range) -> list[tuple[Register, int]]:
        """Each register of which `span` holds just one word, with that word's address."""
        words = ((each, [at for at in each.addresses if at in span]) for each in self._registers)
        return [(register, found[0]) for register, found in words if len(found) == 1]

    def _completes_marker(self, register: Register, address: int, span: range, data: bytes) -> bool:
        word = data[2 * span.index(address) :][:2]
        joined = b"".join(word if at == address else self._bank.read(at, 1) for at in register.addresses)
        return register.unpack(joined) in register.number.markers
