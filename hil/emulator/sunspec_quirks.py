"""An emulated SunSpec inverter with the oddities that its map declares."""

from __future__ import annotations

from hil.devices.layout import Quirks
from hil.devices.sunspec.models import points
from hil.emulator.sunspec import SunSpecRegisters
from hil.emulator.sunspec_cap import SunSpecCapRegisters

_VARS = (4).to_bytes(2)


class SunSpecWithQuirks:
    """Swaps words, renumbers `VarSetMod`'s absolute mode, and takes the map's own fixed writes."""

    def __init__(self, registers: SunSpecRegisters | SunSpecCapRegisters, quirks: Quirks) -> None:
        self._registers = registers
        for step in (*quirks.prepare, *quirks.before_write, *quirks.after_write):
            registers.bank.allow(step.register.addresses, writable=True)
        self._swapped = [
            range(model.address + point.offset, model.address + point.offset + point.size)
            for model in (registers.models.values() if quirks.low_word_first else ())
            for point in points(model.id).values()
            if point.size > 1 and point.type != "string"
        ]
        self._mode = registers.models[704].register("VarSetMod").address
        own = (quirks.vars_mode or 4).to_bytes(2)
        self._modes = {own: _VARS, _VARS: own}

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        return self._translated(address, self._registers.read(function, address, count, now))

    def write(self, address: int, data: bytes, now: float) -> None:
        self._registers.write(address, self._translated(address, data), now)

    def reset(self, now: float) -> None:
        self._registers.reset(now)

    def _translated(self, address: int, data: bytes) -> bytes:
        """It is its own inverse."""
        words = {address + start // 2: data[start : start + 2] for start in range(0, len(data), 2)}
        for span in self._swapped:
            if span.start in words and span[-1] in words:
                words |= dict(zip(span, [words[at] for at in reversed(span)], strict=True))
        if self._mode in words:
            words[self._mode] = self._modes.get(words[self._mode], words[self._mode])
        return b"".join(words.values())
