"""The functions that a master can write: the set-points `WSet` and `VarSet`, and the cap `WMaxLimPct`.

A write is either carried out or refused with an exception. A refused write changes nothing, except that
it takes back the other half of its 32-bit value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Set
from functools import partial
from typing import NamedTuple

from hil.devices.port import DEVICE_FAILURE, ILLEGAL_VALUE, Refused
from hil.devices.registers import Register
from hil.emulator.bank import RegisterBank
from hil.emulator.control_registers import ControlRegisters
from hil.emulator.inverter import RevertTimer, Scheduler
from hil.gateway.halves import Halves
from hil.gateway.value_choice import ValueChoice, Written


class _Selection(NamedTuple):
    """All that the write of a value can change, apart from that value."""

    enabled: bool
    mode: int
    choice: ValueChoice
    staged: Mapping[int, bool]
    ended_unasked: bool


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
        self._half_timer = RevertTimer(scheduler, self._apply_half)
        self._halves = Halves(bank, (*registers.values, *registers.revert_values, registers.revert_time))
        self._ended_unasked = False
        """The master left it enabled, and a silence, a revert time or a stop disabled it."""
        self._staged: Mapping[int, bool] = {}
        """The values that were written while it was disabled, and whether each was changed."""
        self._choice = ValueChoice(registers.absolute_mode, registers.absolute_mode)
        bank.store(registers.writable.start, bytes(2 * len(registers.writable)))
        if registers.mode:
            bank.put(registers.mode, registers.absolute_mode)
        self.clear_values()

    def values_in(self, span: range, data: bytes) -> dict[Register, tuple[int, bytes]]:
        """Of each value in a write: the first address, and the words that are written to it."""
        found = {}
        for register in self.registers.values:
            if words := [at for at in register.addresses if at in span]:
                found[register] = words[0], data[2 * span.index(words[0]) :][: 2 * len(words)]
        return found

    def enable_in(self, address: int, data: bytes) -> bool | None:
        """What a write sets the enable to; None if it leaves it alone."""
        start = 2 * (self.registers.enable.address - address)
        return any(data[start : start + 2]) if 0 <= start < len(data) else None

    def write(self, address: int, data: bytes, now: float, repeated: Set[Register]) -> None:
        """Refuses it if the mode selects one of `repeated`, the values from before an emergency stop."""
        bank, writable = self._bank, self.registers.writable
        saved, before = bank.read(writable.start, len(writable)), self._amounts(self.registers.values)
        span = range(address, address + len(data) // 2)
        self._halves.check(span, data)
        counts, selection = self._halves.counts(now), self._selection
        bank.write(address, data)
        try:
            self._take(span, before, selection, repeated)
        except Refused:
            bank.store(writable.start, saved)
            raise
        # A longer request may have written the enable or the mode, and that stands if its half is taken back.
        undo = partial(self._restore, selection if len(span) == 1 else self._selection, self._selection)
        self._halves.take(span, counts, undo, now)
        self._start_revert_timer(now)
        value = self.registers.values[0]
        applies_s = self._halves.waits_until_s(value)
        if now < applies_s < math.inf:
            self._half_timer.start(now, applies_s - now)
        if not (now < applies_s and self._enabled and _overlaps(value, span)):
            self._pass_on(now)

    def note_refusal(self, address: int, data: bytes, code: int, now: float) -> None:
        """Takes back half of a 32-bit value, if the refused write held its other half."""
        if self._halves.refuse(range(address, address + len(data) // 2), data, code, now):
            self._start_revert_timer(now)
            self._pass_on(now)

    def end(self) -> None:
        """Disables it without the master's asking. A write of its value alone then enables it again."""
        self._ended_unasked |= self._enabled
        self._bank.put(self.registers.enable, 0)
        self._choice, self._staged = self._choice.for_new_master(self._mode), {}
        self._revert_timer.stop()
        self._halves.end()
        self.asked = None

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

    @property
    def _selection(self) -> _Selection:
        return _Selection(self._enabled, self._mode, self._choice, self._staged, self._ended_unasked)

    def _select(self, selection: _Selection) -> None:
        enabled, mode, self._choice, self._staged, self._ended_unasked = selection
        self._bank.put(self.registers.enable, enabled)
        if self.registers.mode:
            self._bank.put(self.registers.mode, mode)

    def _restore(self, before: _Selection, after: _Selection) -> None:
        """Goes back to `before`, unless a later write has changed `after`."""
        if self._selection == after:
            self._select(before)

    def _amounts(self, registers: tuple[Register, ...]) -> list[float]:
        return [self._bank.get(register) * register.scale for register in registers]

    def _take(self, span: range, before: list[float], was: _Selection, repeated: Set[Register]) -> None:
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
        selected = choice.applies(mode)
        if registers.values[selected] in repeated:
            raise Refused(DEVICE_FAILURE)
        enable_written, staged = registers.enable.address in span, dict(self._staged)
        for index, value in written.items():
            # A stop resets the registers, so a value that is only repeated can differ from what they hold.
            is_new = value.changed and registers.values[index] not in repeated
            staged[index] = is_new or staged.get(index, False)
        enabled = self._enabled or (self._ended_unasked and bool(written) and not enable_written)
        if enabled and staged and selected not in choice.given:
            raise Refused(ILLEGAL_VALUE)  # Its only value is one that its own mode does not select.
        if enabled and max(amounts) - min(amounts) > step:
            only_the_other = selected not in staged and any(staged.values())
            same_mode = selected == was.choice.applies(was.mode)
            if only_the_other or (same_mode and was.choice.changes_only_the_other(selected, written)):
                raise Refused(ILLEGAL_VALUE)  # The only new value is one that the mode does not select.
        ended_unasked = self._ended_unasked and not (enabled or enable_written)
        self._select(_Selection(enabled, mode, choice, {} if enabled else staged, ended_unasked))

    def _start_revert_timer(self, now: float) -> None:
        self._revert_timer.start(now, self._bank.get(self.registers.revert_time) if self._enabled else 0)

    def _apply_half(self, now: float) -> None:
        # The timer's sum can round to just before the end of the wait.
        if (applies_s := self._halves.waits_until_s(self.registers.values[0])) < math.inf:
            self._pass_on(max(now, applies_s))

    def _revert(self, now: float) -> None:
        bank, registers = self._bank, self.registers
        self._halves.end()
        for live, revert in zip(registers.values, registers.revert_values, strict=False):
            bank.put(live, bank.get(revert))
        if not (registers.revert_enable and bank.get(registers.revert_enable)):
            self.end()
        self._pass_on(now)

    def _pass_on(self, now: float) -> None:
        value = self.registers.values[self._choice.applies(self._mode)]
        self.asked = self._halves.count(value, now) * value.scale if self._enabled else None
        self._changed()
