"""Sets one piece of equipment over Modbus, sees that it took the setting, and puts it back."""

from __future__ import annotations

import asyncio
import math
from dataclasses import replace

from hil.devices.device import DeviceError
from hil.devices.port import Port
from hil.devices.registers import WRITE_COIL, Register
from hil.equipment.layout import CLOSED, COILS, DISCRETE_INPUTS, Layout, Setting, Switch, words
from hil.equipment.steps import CLOSE_ENOUGH, Steps

_POLL_S = 0.02
_TRIES_TO_PUT_BACK = 3
_CLOSE_ENOUGH = 1e-3


class Driver:
    """Call `survey` first. Only `set` and `put_back` write."""

    def __init__(self, port: Port, layout: Layout) -> None:
        self._port, self._layout = port, layout
        self._found: dict[str, float] = {}
        self._found_before: list[tuple[Register, float]] = []
        """What the registers of `prepare` held. A pass code or a trigger has nothing to put back."""
        self._found_steps: dict[str, int] = {}
        self._touched: list[str] = []

    async def survey(self, expected: Setting) -> str | None:
        """Notes how it stands. Says how that differs from `expected`, if it does."""
        layout = self._layout
        self._found = {key: await self._get(key) for key in expected if layout.sets(key)}
        self._found_steps = {
            key: await self._pattern(entry)
            for key, entry in layout.values.items()
            if isinstance(entry, Steps)
        }
        self._found_before = [
            (step.register, await self._read(step.register)) for step in layout.quirks.prepare if step.check
        ]
        odd = [
            key
            for key, value in self._found.items()
            if not self._same(key, value, expected[key], _CLOSE_ENOUGH)
        ]
        if not odd:
            return None
        found, wanted = ({key: setting[key] for key in odd} for setting in (self._found, expected))
        return f"it stands at {words(found)}, but the bench says {words(wanted)}"

    async def set(self, setting: Setting) -> None:
        """Returns once the device shows it. A switch opens before the values change, and closes after."""
        first = not self._touched
        self._touched += [key for key in setting if key not in self._touched]
        if first:
            await self._prepare()
        await self._apply(setting)

    async def put_back(self, may_close: bool = True) -> str | None:
        """Says what went wrong, if it could not. What was never set is not written."""
        found, left = {key: self._found[key] for key in self._touched}, None
        if not found:
            return None
        if found.get(CLOSED) and not may_close:
            del found[CLOSED]
            left = "was not closed again, since an emergency stop stands; see to it by its own controls"
        for _ in range(_TRIES_TO_PUT_BACK):
            try:
                await self._prepare()  # Again: other equipment on this device may have been put back.
                await self._apply(found)
                for register, count in reversed(self._found_before):
                    await self._write(register, count)
            except DeviceError as error:
                failure = f"could not be put back to {words(found)}; do that by its own controls: {error}"
                await asyncio.sleep(10 * _POLL_S)
            else:
                return left
        return failure

    async def _prepare(self) -> None:
        for step in self._layout.quirks.prepare:
            await self._write(step.register, step.count)

    async def _apply(self, setting: Setting) -> None:
        layout, values = self._layout, {key: value for key, value in setting.items() if key != CLOSED}
        switching = {CLOSED: setting[CLOSED]} if CLOSED in setting else {}
        for part in filter(None, (values, switching) if setting.get(CLOSED) else (switching, values)):
            for key, value in part.items():
                if key == CLOSED and layout.switch:
                    await self._write(
                        layout.switch.register, layout.switch.closed if value else layout.switch.open
                    )
                elif isinstance(entry := layout.values[key], Steps):
                    await self._switch_steps(entry, value, self._found_steps[key])
                else:
                    await self._write(entry.register, entry.register.saturated(value))
            for step in layout.quirks.after_write:
                await self._write(step.register, step.count)
            await self._await(part)

    async def _switch_steps(self, steps: Steps, value: float, found: int) -> None:
        """Coils open before others close, so that the load never passes both its old and its new value."""
        present = await self._pattern(steps)
        wanted = steps.pattern(value, found if value == steps.total(found) else present)
        if steps.register.function != COILS:
            others = int(await self._read(steps.register)) & ~(steps.mask << steps.first_bit)
            return await self._write(steps.register, others | wanted << steps.first_bit)
        for on, changed in enumerate((present & ~wanted, wanted & ~present)):
            for bit, coil in enumerate(_coils(steps)):
                if changed >> bit & 1:
                    await self._write(coil, on)
        return None

    async def _pattern(self, steps: Steps) -> int:
        if steps.register.function != COILS:
            return int(await self._read(steps.register)) >> steps.first_bit & steps.mask
        return sum([int(await self._read(coil)) << bit for bit, coil in enumerate(_coils(steps))])

    async def _await(self, setting: Setting) -> None:
        now, patience_s = asyncio.get_running_loop().time, self._layout.quirks.read_back_s
        end_s = now() + patience_s
        while True:
            last, shown = now() >= end_s, {key: await self._get(key) for key in setting}
            if all(self._same(key, shown[key], value, 1e-6) for key, value in setting.items()):
                return
            if last:
                raise DeviceError(
                    f"{self._port.name}: {patience_s:g} s after it was set to {words(setting)}, "
                    f"it shows {words(shown)}. If it is only slow, raise read_back_s in its map"
                )
            await asyncio.sleep(_POLL_S)

    def _same(self, key: str, shown: float, wanted: float, share: float) -> bool:
        if key == CLOSED:
            return shown == wanted
        entry = self._layout.values[key]
        rounding = CLOSE_ENOUGH if isinstance(entry, Steps) else 0.501 * entry.register.step(wanted)
        return abs(shown - wanted) <= rounding + share * abs(wanted)

    async def _get(self, key: str) -> float:
        if key == CLOSED and (switch := self._layout.position or self._layout.switch):
            return await self._position(switch)
        if isinstance(entry := self._layout.values[key], Steps):
            return entry.total(await self._pattern(entry))
        return await self._read(entry.register) * entry.register.scale

    async def _position(self, switch: Switch) -> float:
        """NaN for a count that is neither, as while a breaker travels."""
        return {switch.closed: 1.0, switch.open: 0.0}.get(await self._read(switch.register), math.nan)

    async def _read(self, register: Register) -> float:
        if register.function in (COILS, DISCRETE_INPUTS):
            return await self._port.read_bit(register.function, register.address)
        return register.unpack(
            await self._port.read(register.function, register.address, register.number.words)
        )

    async def _write(self, register: Register, count: float) -> None:
        if register.function == COILS:
            await self._port.write(WRITE_COIL, register.address, b"\xff\0" if count else b"\0\0")
        else:
            await self._port.write(self._layout.quirks.write_function, register.address, register.pack(count))


def _coils(steps: Steps) -> list[Register]:
    return [replace(steps.register, address=steps.register.address + bit) for bit in range(len(steps.sizes))]
