"""Implements `Device` for any layout of registers, over any link."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace

from hil.devices.control_session import ControlSession
from hil.devices.device import DeviceError, DeviceInfo, Reading, SetPoint
from hil.devices.droop_line import DroopLine, lines
from hil.devices.in_force import registers_in_force
from hil.devices.layout import Control, Layout, Role
from hil.devices.meter import LINE_PER_PHASE, Meter
from hil.devices.obstacles import held_set_points, obstacles, taken_on_trust, unchecked
from hil.devices.plausible import Nominal, first_read
from hil.devices.poll import read_values
from hil.devices.port import Port
from hil.devices.snapshot import Snapshot
from hil.devices.spec import DeviceSpec
from hil.devices.timer import too_coarse, trial_time_s


class Driver:
    """`describe` finds the device's layout. `rating_va` and `spec` are the bench's, if there is one.

    A meter has neither, and gives `tear_levels`: the sizes by which torn values are found and read again.
    """

    def __init__(
        self,
        port: Port,
        describe: Callable[[Port], Awaitable[Layout]],
        rating_va: float | None,
        spec: DeviceSpec | None,
        tear_levels: Nominal | None = None,
    ) -> None:
        self.port, self._tear_levels = port, tear_levels
        self._var_sign = spec.var_sign if spec else 1
        self._describe, self._rating_va = describe, rating_va
        self._base = spec.base if spec else None
        self._emulated = spec is not None and spec.url is None
        self._role = spec.role if spec else Role()
        self._droop = spec.droop if spec else None
        self._lines: tuple[DroopLine, DroopLine] | None = None
        """Converts P and Q for a device that takes a frequency and a voltage."""
        self._layout: Layout | None = None
        self._meter: Meter | None = None
        self._cannot_arm: tuple[str, ...] = ()
        self._session: ControlSession | None = None
        """It exists from the first attempt to arm until release."""
        self._snapshot: Snapshot | None = None
        self._armed = False

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            raise self._not_connected()
        return self._layout

    async def connect(self) -> DeviceInfo:
        layout, base = (await self._describe(self.port)).with_var_sign(self._var_sign), self._base
        if base and not layout.wiring_known:
            layout = replace(layout, phases=base.phases)
        nominal = self._nominal(layout)
        layout, first, steps = await first_read(self.port, layout, nominal)
        # `probe` has no bench, and shows an impossible value, since that helps to mend a map.
        checked_against = None if self._emulated else self._tear_levels or nominal
        meter = Meter(self.port, layout, first, steps, checked_against, bool(base), self._role.follows)
        identity, control, resolution = layout.identity, layout.control, meter.resolution()
        rating_va = self._rating_va or identity.rating_va or 0.0
        reasons = [*layout.obstacles, *obstacles(layout, resolution, rating_va, base)]
        doubts = await unchecked(self.port, layout, control) if control else []
        doubts += taken_on_trust(self._role, first)
        if control and control.takes_vf:
            usual = base or await meter.read()
            expected = usual.frequency_hz, usual.voltage_v
            wrong, unseen = await held_set_points(self.port, layout, control, expected)
            reasons, doubts = reasons + wrong, doubts + unseen
        if self._layout is None or control != self._layout.control:
            self._armed, self._session = False, None
        self._layout, self._meter, self._cannot_arm = layout, meter, tuple(reasons)
        self._lines = self._droop_lines(control)
        info = DeviceInfo(
            identity.manufacturer,
            identity.model,
            identity.serial,
            identity.rating_va,
            identity.voltage_v,
            resolution,
            None,
            self._cannot_arm,
            identity.emulated,
            layout.quirks.request_spacing_s,
            layout.quirks.read_back_s,
            unchecked=tuple(doubts),
            takes_vf=bool(control and control.takes_vf),
            firmware=identity.version,
            stated=identity.stated,
            uncapped_w=control.uncapped_w if control else None,
        )
        if control is None or (control.takes_vf and self._lines is None):
            return info
        sizes, ranges, both = [0.0, 0.0], [(0.0, 0.0)] * 2, self._lines or (DroopLine(), DroopLine())
        for channel, (register, line) in enumerate(zip(control.set_points, both, strict=False)):
            sizes[channel] = register.step(line.held(rating_va)) / line.slope
            low, high = control.writable_range(channel)
            ranges[channel] = line.power(low), line.power(high)
        origin = both[0].power(0.0), both[1].power(0.0)
        return replace(
            info, set_point_step=SetPoint(*sizes), set_point_ranges=tuple(ranges), set_point_origin=origin
        )

    async def read(self) -> Reading:
        if self._meter is None:
            raise self._not_connected()
        return await self._meter.read()

    async def in_use(self) -> bool:
        control = self.layout.control
        blocks = self.layout.quirks.blocks(control.revert_remaining if control else ())
        return any((await read_values(self.port, blocks)).values())

    async def set_point_in_force(self) -> SetPoint | None:
        control, quirks = self.layout.control, self.layout.quirks
        if control is None or (control.takes_vf and self._lines is None):
            return None
        held = await registers_in_force(self.port, control, quirks)
        if held is None or self._lines is None:
            return held
        return SetPoint(self._lines[0].power(held.p_w), self._lines[1].power(held.q_var))

    def check_each_write(self, check: Callable[[], None]) -> None:
        self.port.before_write = check

    async def arm(
        self, safe: SetPoint, revert_s: float, *, watch_timer: bool = False, start: SetPoint | None = None
    ) -> None:
        layout = self.layout
        if self._cannot_arm or layout.control is None:
            raise DeviceError(f"{self.port.name} cannot be armed: {'; '.join(self._cannot_arm)}")
        if layout.control.takes_vf and self._lines is None:
            raise DeviceError(f"{self.port.name} cannot be armed without a bench's droop gains")
        safe, start = self._held(safe), self._held(start) if start else None
        if self._snapshot is None:
            snapshot = Snapshot(self.port, layout.control, layout.quirks)
            await snapshot.take()
            self._snapshot = snapshot
        self._armed, again = False, self._session is not None
        control, quirks = layout.control, layout.quirks
        final = self._session = ControlSession(self.port, control, quirks, safe, revert_s)
        if watch_timer and control.revert_remaining and not too_coarse(control):
            trial = ControlSession(self.port, control, quirks, safe, trial_time_s(control, revert_s))
            await trial.arm(again, start)
            await trial.watch_timer(start)
            again = False
        await final.arm(again, start)
        self._armed = True

    def lapsed(self) -> bool:
        return self._armed and self._session is not None and self._session.lapsed

    async def write(self, set_point: SetPoint) -> None:
        if not self._armed or self._session is None:
            raise DeviceError(f"{self.port.name} is not armed, so nothing was written")
        await self._session.write(self._held(set_point))

    async def audit(self, *, at_once: bool = False) -> str | None:
        if self._session is None:
            return None
        return await self._session.audit(at_once) if self._armed else "arming did not finish"

    async def release(self) -> None:
        self._armed = False
        if self._session is not None:
            await self._session.release()
            self._session = None

    async def restore(self) -> None:
        self._armed = False
        if self._snapshot is not None:
            await self._snapshot.restore()
        self._session = None

    async def close(self) -> None:
        self.port.close()

    def _nominal(self, layout: Layout) -> Nominal:
        """The bench's values or the device's own, whichever are higher."""
        identity, base, phases = layout.identity, self._base, layout.phases
        rating_va = max(self._rating_va or 0.0, identity.rating_va or 0.0) or None
        voltage_v = max(base.voltage_v if base else 0.0, identity.voltage_v or 0.0) or None
        current_a = rating_va and voltage_v and rating_va * LINE_PER_PHASE[phases] / (phases * voltage_v)
        return Nominal(rating_va, rating_va, voltage_v, base.frequency_hz if base else None, current_a)

    def _droop_lines(self, control: Control | None) -> tuple[DroopLine, DroopLine] | None:
        if control and control.takes_vf and self._base and self._droop:
            return lines(self._base, self._droop, control.from_nominal)
        return None

    def _held(self, set_point: SetPoint) -> SetPoint:
        """In the units of the device's registers."""
        if self._lines is None:
            return set_point
        return SetPoint(self._lines[0].held(set_point.p_w), self._lines[1].held(set_point.q_var))

    def _not_connected(self) -> DeviceError:
        return DeviceError(f"{self.port.name} is not connected yet")
