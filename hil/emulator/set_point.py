"""One of model 704's two set-point functions, WSet or VarSet, with its revert timer.

While the function is enabled, a write to any of its settings starts the timer anew.
When the timer ends, the revert values and the revert enable take the place of the live ones.
"""

from __future__ import annotations

import math
import struct

from hil.devices.registers import Register
from hil.emulator.bank import RegisterBank
from hil.emulator.control_registers import ControlRegisters
from hil.emulator.inverter import EmulatedInverter, RevertTimer


def _reader(*registers: Register) -> struct.Struct:
    """Unpacks them all at once, from the address of the first. They are in the order of their addresses."""
    codes, at = ">", registers[0].address
    for register in registers:
        codes += f"{2 * (register.address - at)}x{register.number.code}"
        at = register.addresses.stop
    return struct.Struct(codes)


class SetPointFunction:
    def __init__(
        self, inverter: EmulatedInverter, bank: RegisterBank, registers: ControlRegisters, channel: int
    ) -> None:
        assert registers.mode and registers.revert_enable and registers.revert_remaining
        self._inverter, self._bank, self.registers, self._channel = inverter, bank, registers, channel
        self._mode, self._absolute_mode = registers.mode, registers.absolute_mode
        self._revert_enable, self._remaining = registers.revert_enable, registers.revert_remaining
        self._value, self._percent = registers.values
        self.start, self.stop = registers.writable.start, registers.writable.stop
        self._live = _reader(registers.enable, self._mode, *registers.values, registers.revert_time)
        self._timer = RevertTimer(inverter.scheduler, self._revert)

    def reset(self, now: float) -> None:
        self._bank.store(self.start, bytes(2 * (self.stop - self.start)))
        self._bank.put(self._mode, self._absolute_mode)
        for register in (self._value, self._percent):
            self._bank.put(register, register.saturated(self._inverter.nominal(self._channel)))
        self._timer.stop()
        self._act(now)

    def written(self, now: float) -> None:
        self._timer.start(now, self._act(now))

    def show_remaining(self, now: float) -> None:
        self._bank.put(self._remaining, math.ceil(self._timer.remaining_s(now) - 1e-9))

    def _revert(self, now: float) -> None:
        bank, registers = self._bank, self.registers
        for live, revert in zip(registers.values, registers.revert_values, strict=True):
            bank.put(live, bank.get(revert))
        bank.put(registers.enable, bank.get(self._revert_enable))
        self._act(now)

    def _act(self, now: float) -> int:
        """Passes on what the registers ask for. Returns the revert time, or 0 if the function is disabled."""
        enabled, mode, value, percent, seconds = self._live.unpack_from(self._bank.memory, 2 * self.start)
        asked = value * self._value.scale if mode == self._absolute_mode else percent * self._percent.scale
        self._inverter.command(self._channel, asked if enabled else None, now)
        return seconds if enabled else 0
