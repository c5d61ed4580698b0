"""Sets one piece of equipment over Modbus, sees that it took the setting and keeps it, and puts it back."""

from __future__ import annotations

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from hil.devices.device import DeviceError
from hil.devices.port import Port
from hil.devices.registers import WRITE_COIL, Register
from hil.equipment.layout import CLOSED, COILS, DISCRETE_INPUTS, EquipmentLayout, Setting, Switch, words
from hil.equipment.steps import CLOSE_ENOUGH, LoadBankSteps

_POLL_S = 0.02
_TRIES_TO_PUT_BACK = 3
_CLOSE_ENOUGH = 1e-3


class EquipmentDriver:
    """Call `survey` first. Only `set`, `withdraw` and `put_back` write.

    `before_write` may raise `Withheld`. It is called before every write, and while a switch has yet to close.
    """

    def __init__(self, port: Port, layout: EquipmentLayout, before_write: Callable[[], None]) -> None:
        self._port, self._layout, self._before_write = port, layout, before_write
        port.before_write = self._check_write
        self.moved = False
        """Something has been written."""
        self.switch_pending = False
        """The switch may have been told to move, and its contact has not confirmed."""
        self._switch_was = math.nan
        self._confirmed: dict[str, float] = {}
        """How it was last seen to stand. A value that is being changed is left out."""
        self._changes: Counter[str] = Counter()
        self._found: dict[str, float] = {}
        self._found_before: list[tuple[Register, float]] = []
        """What the registers of `prepare` held. A pass code or a trigger has nothing to put back."""
        self._found_steps: dict[str, int] = {}
        self._touched: list[str] = []

    @property
    def closed(self) -> bool | None:
        """How its switch was last confirmed to stand. None while it is being operated, or has no state."""
        return {1.0: True, 0.0: False}.get(self._confirmed.get(CLOSED, math.nan))

    async def survey(self, expected: Setting) -> str | None:
        """Notes how it stands. Says how that differs from `expected`, if it does."""
        layout = self._layout
        self._found = {key: await self._get(key) for key in expected if layout.sets(key)}
        self._confirmed = dict(self._found)
        self._found_steps = {
            key: await self._pattern(entry)
            for key, entry in layout.values.items()
            if isinstance(entry, LoadBankSteps)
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

    async def changed_by_itself(self) -> str | None:
        """Reads it, and says how it differs from what was last confirmed."""
        changes, confirmed = self._changes.copy(), dict(self._confirmed)
        shown = {key: await self._get(key) for key in confirmed}
        untouched = (key for key in shown if changes[key] == self._changes[key])  # By writes during the read.
        odd = [key for key in untouched if not self._same(key, shown[key], confirmed[key], _CLOSE_ENOUGH)]
        if not odd:
            return None
        now, was = ({key: setting[key] for key in odd} for setting in (shown, confirmed))
        return f"it shows {words(now)}, and was {words(was)}"

    async def set(self, setting: Setting) -> None:
        """Returns once the device shows it. A switch opens before the values change, and closes after."""
        first = not self._touched
        self._touched += [key for key in setting if key not in self._touched]
        if first:
            await self._prepare()
        await self._apply(setting)

    async def withdraw(self, may_close: bool) -> str | None:
        """Takes back a command that the switch has not followed. Says what went wrong, if it could not.

        A command to close is always taken back. One to open stays, unless the contact still shows closed.
        """
        was, self._port.before_write = self._switch_was, None
        try:
            if not was or (may_close and await self._get(CLOSED) == was):
                await self._command_switch(was)
                await self._await({CLOSED: was})
                self.switch_pending = False
        except DeviceError as error:
            return f"may still operate, since its command could not be taken back: {error}"
        finally:
            self._port.before_write = self._check_write
        return None

    def to_put_back(self) -> Setting:
        """How it was found, in the values that are not confirmed to stand so again."""
        return {
            key: self._found[key] for key in self._touched if self._confirmed.get(key) != self._found[key]
        }

    async def put_back(self) -> str | None:
        """Says what went wrong, if it could not. What was never set is not written."""
        found = self.to_put_back()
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
                return None
        left = await self.withdraw(may_close=False) if self.switch_pending else None
        return f"{failure}. It {left}" if left else failure

    def _check_write(self) -> None:
        self._before_write()
        self.moved = True

    async def _prepare(self) -> None:
        for step in self._layout.quirks.prepare:
            await self._write(step.register, step.count, step.check)

    async def _apply(self, setting: Setting) -> None:
        values = {key: value for key, value in setting.items() if key != CLOSED}
        closing = setting.get(CLOSED)
        if closing is not None and not closing:
            await self._operate_switch(closing)
        if values:
            await self._set_values(values)
        if closing:
            await self._operate_switch(closing)

    async def _set_values(self, values: Setting) -> None:
        self._before_write()
        self._changes.update(values.keys())
        self._confirmed = {key: value for key, value in self._confirmed.items() if key not in values}
        for key, value in values.items():
            if isinstance(entry := self._layout.values[key], LoadBankSteps):
                await self._switch_steps(entry, value, self._found_steps[key])
            else:
                await self._write(entry.register, entry.register.saturated(value))
        await self._commit()
        await self._await(values)

    async def _operate_switch(self, closed: float) -> None:
        self._before_write()
        self._changes[CLOSED] += 1
        self._switch_was, self.switch_pending = self._confirmed.pop(CLOSED, self._switch_was), True
        await self._command_switch(closed)
        # A synchronism check may close the switch long after the command, so a stop has to end this wait.
        await self._await({CLOSED: closed}, self._before_write if closed else None)
        self.switch_pending = False

    async def _command_switch(self, closed: float) -> None:
        switch = self._layout.switch
        assert switch is not None
        await self._write(switch.register, switch.closed if closed else switch.open)
        await self._commit()

    async def _commit(self) -> None:
        for step in self._layout.quirks.after_write:
            await self._write(step.register, step.count, step.check)

    async def _switch_steps(self, steps: LoadBankSteps, value: float, found: int) -> None:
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

    async def _pattern(self, steps: LoadBankSteps) -> int:
        if steps.register.function != COILS:
            return int(await self._read(steps.register)) >> steps.first_bit & steps.mask
        return sum([int(await self._read(coil)) << bit for bit, coil in enumerate(_coils(steps))])

    async def _await(self, setting: Setting, check: Callable[[], None] | None = None) -> None:
        now, patience_s = asyncio.get_running_loop().time, self._layout.quirks.read_back_s
        end_s = now() + patience_s
        while True:
            last, shown = now() >= end_s, {key: await self._get(key) for key in setting}
            if all(self._same(key, shown[key], value, 1e-6) for key, value in setting.items()):
                self._confirmed |= shown
                return
            if check:
                check()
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
        rounding = CLOSE_ENOUGH if isinstance(entry, LoadBankSteps) else 0.501 * entry.register.step(wanted)
        return abs(shown - wanted) <= rounding + share * abs(wanted)

    async def _get(self, key: str) -> float:
        if key == CLOSED and (switch := self._layout.position or self._layout.switch):
            return await self._position(switch)
        if isinstance(entry := self._layout.values[key], LoadBankSteps):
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

    async def _write(self, register: Register, count: float, reads_back: bool = True) -> None:
        function, data = WRITE_COIL, b"\xff\0" if count else b"\0\0"
        if register.function != COILS:
            function, data = self._layout.quirks.write_function, register.pack(count)
        await self._port.write(function, register.address, data, reads_back)


def _coils(steps: LoadBankSteps) -> list[Register]:
    return [replace(steps.register, address=steps.register.address + bit) for bit in range(len(steps.sizes))]
