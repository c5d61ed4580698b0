"""An emulated inverter as a SunSpec device: its measurements, and model 704's two set-point functions."""

from __future__ import annotations

from functools import lru_cache

from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.set_point import SetPointFunction
from hil.emulator.sunspec_image import SunSpecImage


class SunSpecRegisters(SunSpecImage):
    def __init__(self, inverter: EmulatedInverter) -> None:
        super().__init__(inverter)
        self.describe_energy_source()
        self._functions = [
            SetPointFunction(inverter, self.bank, self.set_point_registers(channel), channel)
            for channel in (0, 1)
        ]
        self._touched = lru_cache(maxsize=64)(self._find_touched)
        self.reset(0.0)

    def reset(self, now: float) -> None:
        self.bank.put(self.controller_heartbeat, 0)
        for function in self._functions:
            function.reset(now)

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        if address + count > self._measurements_end:
            for each in self._functions:
                each.show_remaining(now)
        return super().read(function, address, count, now)

    def write(self, address: int, data: bytes, now: float) -> None:
        functions, choices, markers = self._touched(address, address + len(data) // 2)
        for start, words in choices:
            if data[start : start + 2] not in words:
                raise Refused(ILLEGAL_VALUE)
        for start, marker in markers:
            if data.startswith(marker, start):
                raise Refused(ILLEGAL_VALUE)
        self.bank.write(address, data)
        for each in functions:
            each.written(now)

    def _find_touched(
        self, address: int, stop: int
    ) -> tuple[list[SetPointFunction], list[tuple[int, set[bytes]]], list[tuple[int, bytes]]]:
        """The functions that a write to these addresses reaches, and what its data may and may not hold."""
        functions = [each for each in self._functions if address < each.stop and stop > each.start]
        choices = [choice for each in functions for choice in each.registers.choices(address, stop)]
        markers = [marker for each in functions for marker in each.registers.markers(address, stop)]
        return functions, choices, markers
