"""The functions that a master can write: the set-points `WSet` and `VarSet`, and the cap `WMaxLimPct`.

A write is either carried out or refused with an exception. A refused write changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.devices.registers import Register
from hil.emulator.bank import RegisterBank
from hil.emulator.control_registers import ControlRegisters
from hil.emulator.inverter import RevertTimer, Scheduler
from hil.gateway.value_choice import ValueChoice, Written

_OTHER_HALF_S = 0.25
"""How long half of a 32-bit value, as function 6 writes it, waits for the other half."""


def _overlaps(register: Register, span: range) -> bool:
    return register.address < span.stop and span.start < register.addresses.stop


class ControlFunction:
    """`neutral` is the value, in W or var, that changes nothing. `changed` is called when `asked` is new."""

    def __init__(
        self,
        bank: RegisterBank,
        registers: ControlRegisters,
        neutral: float,
        scheduler: Scheduler,
        changed: Callable[[], None],
        most: float = math.inf,
    ) -> None:
        self._bank, self.registers, self._neutral, self._changed = bank, registers, neutral, changed
        self._most = most
        self.asked: float | None = None
        """In W or var; None while the function is disabled."""
        self._revert_timer = RevertTimer(scheduler, self._revert)
        self._half_timer = RevertTimer(scheduler, lambda _: self._pass_on())
        self._half: int | None = None
        """The address of a half that waits for the other."""
        self._ended_unasked = False
        """The master left it enabled, and a silence, a revert time or a stop disabled it."""
        self._staged: set[int] = set()
        """The values that were written while it was disabled."""
        self._choice = ValueChoice(registers.absolute_mode, registers.absolute_mode)
        bank.store(registers.writable.start, bytes(2 * len(registers.writable)))
        if registers.mode:
            bank.put(registers.mode, registers.absolute_mode)
        self.clear_values()

    def sets_value(self, span: range) -> bool:
        return any(_overlaps(register, span) for register in self.registers.values)

    def enable_in(self, address: int, data: bytes) -> bool | None:
        """What a write sets the enable to; None if it leaves it alone."""
        start = 2 * (self.registers.enable.address - address)
        return any(data[start : start + 2]) if 0 <= start < len(data) else None

    def write(self, address: int, data: bytes, now: float) -> None:
        bank, writable = self._bank, self.registers.writable
        saved, before = bank.read(writable.start, len(writable)), self._amounts(self.registers.values)
        bank.write(address, data)
        span = range(address, address + len(data) // 2)
        try:
            self._take(span, before)
        except Refused:
            bank.store(writable.start, saved)
            raise
        self._revert_timer.start(now, bank.get(self.registers.revert_time) if self._enabled else 0)
        half = self._half_written(span)
        if half is None or not self._enabled or self._half not in (None, half):
            self._pass_on()
        elif self._half is None:
            self._half = half
            self._half_timer.start(now, _OTHER_HALF_S)

    def end(self) -> None:
        """Disables it without the master's asking. A write of its value alone then enables it again."""
        self._ended_unasked |= self._enabled
        self._bank.put(self.registers.enable, 0)
        self._choice, self._staged = self._choice.for_new_master(self._mode), set()
        self._revert_timer.stop()
        self._half, self.asked = None, None

    def clear_values(self) -> None:
        for register in self.registers.values:
            self._bank.put(register, register.saturated(self._neutral))

    def show_remaining(self, now: float) -> None:
        if remaining := self.registers.revert_remaining:
            self._bank.put(remaining, math.ceil(self._revert_timer.remaining_s(now) - 1e-9))

    @property
    def _enabled(self) -> bool:
        return bool(self._bank.get(self.registers.enable))

    @property
    def _mode(self) -> int:
        registers = self.registers
        return int(self._bank.get(registers.mode)) if registers.mode else registers.absolute_mode

    def _amounts(self, registers: tuple[Register, ...]) -> list[float]:
        return [self._bank.get(register) * register.scale for register in registers]

    def _take(self, span: range, before: list[float]) -> None:
        """Settles the enable and the mode, once the bank holds a write to `span`. It may refuse the write."""
        registers, amounts = self.registers, self._amounts(self.registers.values)
        if max(amounts + self._amounts(registers.revert_values)) > self._most:
            raise Refused(ILLEGAL_VALUE)
        written = {
            index: Written(amounts[index], amounts[index] != before[index])
            for index, register in enumerate(registers.values)
            if _overlaps(register, span)
        }
        mode_written = registers.mode is not None and registers.mode.address in span
        step = max(register.scale for register in registers.values)
        choice, mode = self._choice.after(self._mode, mode_written, written, step)
        enable_written, staged = registers.enable.address in span, self._staged | {*written}
        enabled = self._enabled or (self._ended_unasked and bool(written) and not enable_written)
        if enabled and staged and choice.applies(mode) not in choice.given:
            raise Refused(ILLEGAL_VALUE)  # Its only value is one that its own mode does not select.
        self._choice, self._staged = choice, set() if enabled else staged
        self._ended_unasked &= not (enabled or enable_written)
        self._bank.put(registers.enable, enabled)
        if registers.mode:
            self._bank.put(registers.mode, mode)

    def _half_written(self, span: range) -> int | None:
        words = self.registers.values[0].addresses
        return span.start if len(span) == 1 and len(words) == 2 and span.start in words else None

    def _revert(self, now: float) -> None:
        bank, registers = self._bank, self.registers
        for live, revert in zip(registers.values, registers.revert_values, strict=False):
            bank.put(live, bank.get(revert))
        if not (registers.revert_enable and bank.get(registers.revert_enable)):
            self.end()
        self._pass_on()

    def _pass_on(self) -> None:
        self._half = None
        self._half_timer.stop()
        amount = self._amounts(self.registers.values)[self._choice.applies(self._mode)]
        self.asked = amount if self._enabled else None
        self._changed()
