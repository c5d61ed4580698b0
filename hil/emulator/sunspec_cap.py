"""An emulated solar inverter that takes only model 123's cap on P, and lifts it when the timer ends."""

from __future__ import annotations

from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.emulator.inverter import EmulatedInverter, RevertTimer
from hil.emulator.sunspec_image import SunSpecImage


class SunSpecCapRegisters(SunSpecImage):
    """As on many real ones, a new cap counts only once `WMaxLim_Ena` is written again."""

    def __init__(self, inverter: EmulatedInverter) -> None:
        super().__init__(inverter)
        self.describe_energy_source()
        self.append(123)
        self._emulated, self._cap = inverter, self.cap_registers(123)
        self._timer = RevertTimer(inverter.scheduler, self._lift)
        self.reset(0.0)

    def reset(self, now: float) -> None:
        self.bank.put(self.controller_heartbeat, 0)
        self.bank.store(self._cap.writable.start, bytes(2 * len(self._cap.writable)))
        (value,) = self._cap.values
        self.bank.put(value, value.saturated(self._emulated.rating_va))
        self._lift(now)

    def write(self, address: int, data: bytes, now: float) -> None:
        cap, stop = self._cap, address + len(data) // 2
        cap.check(address, data)
        (value,) = cap.values
        if (
            address == value.address
            and value.unpack(data[:2]) * value.scale > 1.0001 * self._emulated.rating_va
        ):
            raise Refused(ILLEGAL_VALUE)
        self.bank.write(address, data)
        if not address <= cap.enable.address < stop:
            return
        if self.bank.get(cap.enable):
            self._emulated.command(0, self.bank.get(value) * value.scale, now)
            self._timer.start(now, self.bank.get(cap.revert_time))
        else:
            self._lift(now)

    def _lift(self, now: float) -> None:
        self._timer.stop()
        self.bank.put(self._cap.enable, 0)
        self._emulated.command(0, self._emulated.rating_va, now)
