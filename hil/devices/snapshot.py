"""A device's control registers as they were found. They are restored if its map is wrong."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

from hil.devices.device import DeviceError
from hil.devices.layout import Control, FixedValue, Quirks
from hil.devices.port import Port, Refused
from hil.devices.read_back import settled
from hil.devices.registers import READ_HOLDING, Register


class Snapshot:
    """It keeps raw words, so it does not depend on the map's scales, signs or word order."""

    def __init__(self, port: Port, control: Control, quirks: Quirks) -> None:
        self._port, self._quirks = port, quirks
        self._enables = [step.register for step in reversed(control.enable) if step.check]
        prepared = [step.register for step in reversed(control.prepare) if step.check]
        directions = [each.register for each in control.directions if each]
        self._values = [*control.revert_values, *control.set_points, *directions]
        self._times, self._settings = control.revert_times, prepared
        self._unreadable = control.unreadable(quirks)
        self._found: dict[Register, bytes] = {}
        self._group: bytes | None = None

    async def take(self) -> None:
        everything, group = (
            [*self._enables, *self._values, *self._times, *self._settings],
            self._quirks.one_write,
        )
        self._found = await self._read(each for each in everything if each.address not in self._unreadable)
        if group and self._unreadable.isdisjoint(group):
            with suppress(Refused):
                self._group = await self._port.read(READ_HOLDING, group.start, len(group))

    async def restore(self) -> None:
        """The enables go first, since that is usually enough."""
        quirks = self._quirks
        written = await self._put_back(self._enables)
        await self._put_back(self._times)  # Before the values, whose writes would start the timer.
        await self._perform(quirks.before_write)
        if self._group is not None:
            await self._port.write(quirks.write_function, quirks.one_write.start, self._group)
            written += [register for register in self._found if register.address in quirks.one_write]
        written += await self._put_back(self._values)
        await self._perform(quirks.after_write)
        repeated = {step.register.address for step in (*quirks.before_write, *quirks.after_write)}
        await self._put_back(register for register in self._enables if register.address in repeated)
        await self._put_back(self._settings)

        async def still_wrong() -> str | None:
            now = await self._read({*self._enables, *written})
            return ", ".join(each.name for each, data in now.items() if data != self._found[each]) or None

        unknown = [register.name for register in self._values if register not in self._found]
        if wrong := await settled(still_wrong, quirks) or ", ".join(unknown):
            raise DeviceError(f"{self._port.name}: {wrong} could not be put back as it was found")

    async def _put_back(self, registers: Iterable[Register]) -> list[Register]:
        """Returns those that were taken. A device may refuse a value that only means "never set"."""
        taken = []
        for register in registers:
            if register in self._found and register.address not in self._quirks.one_write:
                with suppress(Refused):
                    await self._port.write(
                        self._quirks.write_function, register.address, self._found[register]
                    )
                    taken.append(register)
        return taken

    async def _perform(self, steps: Iterable[FixedValue]) -> None:
        for step in steps:
            await self._port.write(
                self._quirks.write_function, step.register.address, step.register.pack(step.count), step.check
            )

    async def _read(self, registers: Iterable[Register]) -> dict[Register, bytes]:
        found: dict[Register, bytes] = {}
        for block in self._quirks.blocks(registers):
            data = await self._port.read(block.function, block.address, block.count)
            found |= {register: block.words(data, register.addresses) for register in block.registers}
        return found
