"""One of model 704's two set-point functions, WSet or VarSet, with its revert timer.

While the function is enabled, a write to any of its settings starts the timer anew.
When the timer ends, the revert values and the revert enable take the place of the live ones.
"""

from __future__ import annotations

import math
import struct

from hil.devices.registers import Register
from hil.devices.sunspec.models import Model, points
from hil.emulator.bank import RegisterBank
from hil.emulator.inverter import Backend, RevertTimer

_PERCENT_EXPONENT = -2


def _reader(*registers: Register) -> struct.Struct:
    """Unpacks them all at once, from the address of the first. They are in the order of their addresses."""
    codes, at = ">", registers[0].address
    for register in registers:
        codes += f"{2 * (register.address - at)}x{register.number.code}"
        at = register.addresses.stop
    return struct.Struct(codes)


class SetPointFunction:
    def __init__(
        self, inverter: Backend, bank: RegisterBank, model: Model, channel: int, exponent: int
    ) -> None:
        self._inverter, self._bank, self._channel = inverter, bank, channel
        name, absolute = ("WSet", "WATTS") if channel == 0 else ("VarSet", "VARS")
        self._enable, self._mode, self._revert_enable, self._time, self._remaining = (
            model.register(name + suffix) for suffix in ("Ena", "Mod", "EnaRvrt", "RvrtTms", "RvrtRem")
        )
        self._value, self._revert_value = (
            model.register(name + suffix).with_exponent(exponent) for suffix in ("", "Rvrt")
        )
        # Every rating in the emulator's model 702 is the same, so all percent modes are alike.
        self._percent, self._revert_percent = (
            model.register(name + suffix).with_exponent(_PERCENT_EXPONENT).times(inverter.rating_va / 100)
            for suffix in ("Pct", "PctRvrt")
        )
        self._absolute = model.symbol(f"{name}Mod", absolute)
        self._choices = {
            register.address: {value.to_bytes(2) for value in points(704)[register.name].symbols.values()}
            for register in (self._enable, self._mode, self._revert_enable)
        }
        self.start, self.stop = self._enable.address, self._remaining.address
        """Its writable registers."""
        bank.allow(range(self.start, self.stop), writable=True)
        bank.put(model.register(f"{name}_SF"), exponent)
        bank.put(model.register(f"{name}Pct_SF"), _PERCENT_EXPONENT)
        self._live = _reader(self._enable, self._mode, self._value, self._percent, self._time)
        self._timer = RevertTimer(inverter.scheduler, self._revert)

    def reset(self, now: float) -> None:
        self._bank.store(self.start, bytes(2 * (self.stop - self.start)))
        self._bank.put(self._mode, self._absolute)
        for register in (self._value, self._percent):
            self._bank.put(register, register.saturated(self._inverter.nominal(self._channel)))
        self._timer.stop()
        self._act(now)

    def choices(self, address: int, stop: int) -> list[tuple[int, set[bytes]]]:
        """Of each enable and mode in a write: its first byte there, and the values that the model defines."""
        return [(2 * (at - address), words) for at, words in self._choices.items() if address <= at < stop]

    def written(self, now: float) -> None:
        self._timer.start(now, self._act(now))

    def show_remaining(self, now: float) -> None:
        self._bank.put(self._remaining, math.ceil(self._timer.remaining_s(now) - 1e-9))

    def _revert(self, now: float) -> None:
        bank = self._bank
        bank.put(self._value, bank.get(self._revert_value))
        bank.put(self._percent, bank.get(self._revert_percent))
        bank.put(self._enable, bank.get(self._revert_enable))
        self._act(now)

    def _act(self, now: float) -> int:
        """Passes on what the registers ask for. Returns the revert time, or 0 if the function is disabled."""
        enabled, mode, value, percent, seconds = self._live.unpack_from(self._bank.memory, 2 * self.start)
        asked = value * self._value.scale if mode == self._absolute else percent * self._percent.scale
        self._inverter.command(self._channel, asked if enabled else None, now)
        return seconds if enabled else 0
