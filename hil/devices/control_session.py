"""Everything that writes to a device: arming, set-points, read-back and release."""

from __future__ import annotations

import asyncio
import math
from contextlib import suppress

from hil.devices.device import DeviceError, SetPoint
from hil.devices.layout import Control, FixedValue, Quirks
from hil.devices.port import Port, Refused
from hil.devices.read_back import Content, ExpectedContents, content_of
from hil.devices.registers import Register
from hil.devices.timer import TimerDisplay
from hil.devices.writer import Writer

_REFRESHES_PER_REVERT = 4


class ControlSession:
    """Controls one device from arming to release, with one safe set-point and one revert time.

    Some timers restart on a write of the set-point, and some only on one of their time, so it renews both.
    """

    def __init__(self, port: Port, control: Control, quirks: Quirks, safe: SetPoint, revert_s: float):
        self._port, self._control, self._quirks, self._safe = port, control, quirks, safe
        self._now = asyncio.get_running_loop().time
        self._revert_s = min(revert_s, control.fixed_revert_s or math.inf)
        self._refresh_s = self._revert_s / _REFRESHES_PER_REVERT
        times = self._time_steps(revert_s)
        values = zip(control.revert_values, safe, strict=False)
        self._fallback = [
            *(FixedValue(register, self._count(register, value)) for register, value in values),
            *times,
        ]
        self._times = [content_of(step) for step in times] if quirks.rewrite_revert_time else []
        self._unreadable = control.unreadable(quirks)
        self._expected = ExpectedContents(port, quirks, control.constants, self._unreadable)
        self._channels = range(len(control.set_points))
        initial = [*map(content_of, (*self._fallback, *control.enable)), *self._all_contents(safe)]
        self._writer = Writer(port, quirks, self._expected, initial)
        self._encoded: list[tuple[float | None, list[Content]]] = [(None, []), (None, [])]
        """Of each channel, the last value and its contents."""
        self._written_at = [-math.inf for _ in self._channels]
        self._times_at = [math.inf] * len(self._times)
        self._called_at = self._refreshed_at = self._beat_at = -math.inf
        self._beats, self._beat_due = 0, -math.inf
        self._confirmed = self._off_safe = self._lapsed = False

    @property
    def lapsed(self) -> bool:
        """Whether the revert timer may have ended a set-point that was not the safe one."""
        return self._lapsed or (self._off_safe and self._now() - self._refreshed_at >= self._revert_s)

    async def arm(self, again: bool, start: SetPoint | None = None) -> None:
        """Control is enabled only once the revert values and the revert time have read back.

        `again` says that an earlier command may still be in force. It is replaced first, since writing
        the revert settings would restart its timer. Control begins at `start`, or at the safe set-point.
        """
        control, writer = self._control, self._writer
        self._confirmed = False
        if again:
            with suppress(Refused):  # A device that has restarted may want its `prepare` writes first.
                await self._rewrite(self._safe)
        self._expected.held = {step.register.address: content_of(step) for step in control.constants}
        started = self._now()
        await writer.perform(
            step for step in (*control.prepare, *self._fallback) if self._outside_group(step)
        )
        self._times_at = [started] * len(self._times)
        await self._confirm("the revert settings")
        self._beat_due = -math.inf
        await self._rewrite(start or self._safe)
        await writer.perform(step for step in control.enable if self._outside_group(step))
        await self._confirm(f"the {'first' if start else 'safe'} set-point and the enables")
        self._confirmed = True
        await TimerDisplay(self._port, control, self._quirks).check_scale(self._revert_s)

    async def watch_timer(self, start: SetPoint | None) -> None:
        """Call it after `arm`, with the same `start`."""

        async def refresh() -> None:
            self._beat_due, self._times_at = -math.inf, [-math.inf] * len(self._times)
            await self._rewrite(start or self._safe)

        await TimerDisplay(self._port, self._control, self._quirks).watch(refresh)

    async def write(self, set_point: SetPoint) -> None:
        now, due = self._now(), {}
        for channel in self._channels:
            value, contents = self._encoded[channel]
            if value != set_point[channel] or not value:  # 0.0 equals -0.0, but packs otherwise.
                contents = self._contents(channel, set_point[channel])
                self._encoded[channel] = set_point[channel], contents
            if now - self._written_at[channel] >= self._refresh_s or not self._expected.holds(contents):
                due[channel] = contents
        times, beat = self._times_due(now), self._beat(now)
        refreshes = [self._times[index] for index in times] + beat if times else beat
        if self._quirks.one_write:
            await self._write_group(set_point, due, refreshes, now)
        else:
            if due:
                await self._write_set_points(due, now)
            if refreshes:
                await self._writer.put(refreshes)
        self._lapsed = self.lapsed
        for index in times:
            self._times_at[index] = now
        if beat:
            self._note_beat(now)
        self._off_safe, self._called_at = set_point != self._safe, now
        self._refreshed_at = min(*self._written_at, *self._times_at, self._beat_at)

    async def audit(self, at_once: bool = False) -> str | None:
        if difference := await self._expected.compare(at_once):
            self._written_at = [-math.inf for _ in self._channels]
        return difference

    async def release(self) -> None:
        with suppress(Refused):
            await self._rewrite(self._safe)
        held = all(register.address in self._expected.held for register in self._control.set_points)
        if not (held and self._confirmed) or await self._expected.confirm():
            await self.arm(again=False)
        await self._writer.perform(self._control.release)

    async def _rewrite(self, set_point: SetPoint) -> None:
        """Writes the set-points, even if the device should hold them already."""
        self._written_at = [-math.inf for _ in self._channels]
        await self.write(set_point)

    def _outside_group(self, step: FixedValue) -> bool:
        return step.register.address not in self._quirks.one_write

    def _time_steps(self, revert_s: float) -> list[FixedValue]:
        control, steps = self._control, []
        if control.fixed_revert_s is not None and control.fixed_revert_s > revert_s:
            raise DeviceError(
                f"{self._port.name}: it reverts after {control.fixed_revert_s:g} s, but the bench counts on "
                f"{revert_s:g} s; raise revert_s in the bench's [link]"
            )
        for register in control.revert_times:
            count = self._count(register, revert_s)
            if count <= 0 or not math.isclose(count * register.scale, revert_s, rel_tol=1e-6):
                raise DeviceError(
                    f"{self._port.name}: {register.name} counts in steps of {register.scale:g} s, so it "
                    f"cannot be {revert_s:g} s; change revert_s in the bench's [link]"
                )
            steps.append(FixedValue(register, count))
        return steps

    def _times_due(self, now: float) -> list[int]:
        """The revert times to rewrite now. With a short period, only one is rewritten in each period."""
        for written_at in self._times_at:
            if now - written_at >= self._refresh_s:
                break
        else:
            return []
        ages = [now - written_at for written_at in self._times_at]
        due = [index for index, age in enumerate(ages) if age >= self._refresh_s]
        if len(due) > 1 and now - self._called_at < self._refresh_s / 2 and min(ages) < 2 * self._refresh_s:
            return [max(due, key=ages.__getitem__)]
        return due

    def _count(self, register: Register, value: float) -> float:
        count = register.count(value)
        if count is None:
            raise DeviceError(
                f"{self._port.name}: {register.name} cannot hold {value:g}; nothing was written"
            )
        return count

    def _all_contents(self, set_point: SetPoint) -> list[Content]:
        return [each for channel in self._channels for each in self._contents(channel, set_point[channel])]

    def _contents(self, channel: int, value: float) -> list[Content]:
        """The set-point's register, after its direction's if it has one."""
        register, direction = self._control.set_points[channel], self._control.directions[channel]
        if direction is None:
            return [Content(register, register.pack(self._count(register, value)))]
        forward = value * register.scale >= 0
        return [
            content_of(FixedValue(direction.register, direction.positive if forward else direction.negative)),
            Content(register, register.pack(self._count(register, value if forward else -value))),
        ]

    async def _write_set_points(self, due: dict[int, list[Content]], now: float) -> None:
        quirks, writer = self._quirks, self._writer
        try:
            if quirks.before_write:
                await writer.perform(quirks.before_write)
            amounts = []
            for contents in due.values():
                amounts.append(amount := contents[-1])
                if len(contents) > 1 and await self._direction_changes(contents[0]):
                    # Through zero, or the old amount would act in the new direction.
                    await writer.put([amount._replace(data=amount.register.pack(0)), contents[0]])
            await writer.put(amounts, join=True)
            if quirks.after_write:
                await writer.perform(quirks.after_write)
        except BaseException:
            self._written_at = [-math.inf for _ in self._channels]
            raise
        for channel in due:
            self._written_at[channel] = now

    async def _direction_changes(self, direction: Content) -> bool:
        register, held = direction.register, self._expected.held
        if register.address not in held and register.address not in self._unreadable:
            found = await self._port.read(register.function, register.address, register.number.words)
            self._expected.note(direction._replace(data=found))
        return held.get(register.address) != direction

    async def _write_group(
        self, set_point: SetPoint, due: dict[int, list[Content]], refreshes: list[Content], now: float
    ) -> None:
        quirks, writer = self._quirks, self._writer
        inside = [each for each in refreshes if writer.grouped(each)]
        if due or inside:
            self._written_at = [-math.inf for _ in self._channels]
            await writer.perform(quirks.before_write)
            await writer.put([*self._all_contents(set_point), *inside])
            await writer.perform(quirks.after_write)
            self._written_at = [now for _ in self._channels]
        await writer.put([each for each in refreshes if each not in inside])

    def _beat(self, now: float) -> list[Content]:
        watchdog = self._control.watchdog
        if watchdog is None or watchdog.period_s is not None:
            self._beat_at = math.inf  # The revert timer does not depend on it.
        if watchdog is None or now < self._beat_due:
            return []
        self._beats = self._beats % 32767 + 1
        count = self._beats if watchdog.count is None else watchdog.count
        return [content_of(FixedValue(watchdog.register, count, check=False))]

    def _note_beat(self, now: float) -> None:
        """Keeps the watchdog's writes at a steady rate, unless a whole one was missed."""
        own_s = self._control.watchdog and self._control.watchdog.period_s
        period_s = own_s or self._refresh_s
        self._beat_due = (self._beat_due if now - self._beat_due < period_s else now) + period_s
        self._beat_at = math.inf if own_s else now

    async def _confirm(self, what: str) -> None:
        if difference := await self._expected.confirm():
            raise DeviceError(
                f"{self._port.name}: {what} did not read back: {difference}. If the device shows writes "
                "late or never, say so in its map (read_back_s, write_only)"
            )
