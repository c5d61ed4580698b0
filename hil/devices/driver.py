"""The one `Device`: any layout, through any link."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace

from hil.devices.controller import Controller
from hil.devices.device import DeviceError, DeviceInfo, Reading, SetPoint
from hil.devices.layout import WRITTEN, Control, Layout
from hil.devices.meter import Meter, quantities
from hil.devices.poll import read_steps, read_values
from hil.devices.port import Port
from hil.devices.registers import WRITE_ONE
from hil.devices.snapshot import Snapshot
from hil.devices.spec import DeviceSpec
from hil.devices.timer import too_coarse, trial_time_s

_QUANTITIES = ("active power", "reactive power", "voltage", "frequency")


class Driver:
    """`describe` finds the device's layout. `rating_va` is what the bench says, if there is one."""

    def __init__(
        self,
        port: Port,
        describe: Callable[[Port], Awaitable[Layout]],
        rating_va: float | None,
        spec: DeviceSpec | int | None,
    ) -> None:
        self.port = port
        self._var_sign = spec if isinstance(spec, int) else spec.var_sign if spec else 1
        self._describe, self._rating_va = describe, rating_va
        self._spec = None if isinstance(spec, int) else spec
        self._layout: Layout | None = None
        self._meter: Meter | None = None
        self._cannot_arm: tuple[str, ...] = ()
        self._controller: Controller | None = None
        """From the first attempt to arm until release."""
        self._snapshot: Snapshot | None = None
        self._armed = False

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            raise self._not_connected()
        return self._layout

    async def connect(self) -> DeviceInfo:
        layout = (await self._describe(self.port)).with_var_sign(self._var_sign)
        first, steps = await read_steps(self.port, layout.manners.blocks(layout.measure))
        p, q, voltage, frequency, current, angle = quantities(steps, layout.phases)
        resolution = Reading(p, q, voltage, frequency, current, angle)
        identity, control = layout.identity, layout.control
        rating_va = self._rating_va or identity.rating_va or 0.0
        if self._layout is None or control != self._layout.control:
            self._armed, self._controller = False, None
        self._layout, self._meter = layout, Meter(self.port, layout, first)
        self._cannot_arm = (*layout.obstacles, *_obstacles(layout, resolution, rating_va))
        info = DeviceInfo(
            identity.manufacturer,
            identity.model,
            identity.serial,
            identity.rating_va,
            identity.voltage_v,
            resolution,
            SetPoint(*(register.step(rating_va) for register in control.set_points)) if control else None,
            self._cannot_arm,
            identity.emulated,
            layout.manners.request_spacing_s,
            layout.manners.read_back_s,
        )
        if control is None:
            return info
        shown = await read_values(self.port, layout.manners.blocks(control.revert_remaining))
        unchecked = _unchecked(layout, control, any(left is not None for left in shown.values()))
        return replace(info, reach=(control.reach(0), control.reach(1)), unchecked=tuple(unchecked))

    async def read(self) -> Reading:
        if self._meter is None:
            raise self._not_connected()
        return await self._meter.read()

    async def in_use(self) -> bool:
        control = self.layout.control
        blocks = self.layout.manners.blocks(control.revert_remaining if control else ())
        return any((await read_values(self.port, blocks)).values())

    async def arm(self, safe: SetPoint, revert_s: float, *, watch_timer: bool = False) -> None:
        layout = self.layout
        if self._cannot_arm or layout.control is None:
            raise DeviceError(f"{self.port.name} cannot be armed: {'; '.join(self._cannot_arm)}")
        if self._snapshot is None:
            snapshot = Snapshot(self.port, layout.control, layout.manners)
            await snapshot.take()
            self._snapshot = snapshot
        self._armed, again = False, self._controller is not None
        control, manners = layout.control, layout.manners
        final = self._controller = Controller(self.port, control, manners, safe, revert_s)
        if watch_timer and control.revert_remaining and not too_coarse(control):
            trial = Controller(self.port, control, manners, safe, trial_time_s(control, revert_s))
            await trial.arm(again)
            await trial.watch_timer()
            again = False
        await final.arm(again)
        self._armed = True

    def lapsed(self) -> bool:
        return self._armed and self._controller is not None and self._controller.lapsed

    async def write(self, set_point: SetPoint) -> None:
        if not self._armed or self._controller is None:
            raise DeviceError(f"{self.port.name} is not armed, so nothing was written")
        await self._controller.write(set_point)

    async def audit(self, *, at_once: bool = False) -> str | None:
        if self._controller is None:
            return None
        return await self._controller.audit(at_once) if self._armed else "arming did not finish"

    async def release(self) -> None:
        self._armed = False
        if self._controller is not None:
            await self._controller.release()
            self._controller = None

    async def restore(self) -> None:
        self._armed = False
        if self._snapshot is not None:
            await self._snapshot.restore()
        self._controller = None

    async def close(self) -> None:
        self.port.close()

    def _not_connected(self) -> DeviceError:
        return DeviceError(f"{self.port.name} is not connected yet")


def _unchecked(layout: Layout, control: Control, shows_time: bool) -> Iterator[str]:
    yield from layout.unchecked
    if hidden := [name for name in WRITTEN if name in layout.manners.write_only]:
        yield (
            f"{', '.join(hidden)} cannot be read back (write_only), so a write that the device drops or "
            "another controller changes goes unnoticed"
        )
    if not shows_time or too_coarse(control):
        yield "it does not show its revert timer counting; `droopguard commission` tests that it reverts"


def _obstacles(layout: Layout, resolution: Reading, rating_va: float) -> Iterator[str]:
    """Reasons against arming that SunSpec devices and mapped ones have in common."""
    if lacking := [name for name, step in zip(_QUANTITIES, resolution, strict=False) if step is None]:
        yield f"it reports no {', '.join(lacking)}"
    if layout.identity.rating_va is None and not layout.identity.emulated:
        yield "it gives no rating to check a bench against (model 702, or rating_kva in a map)"
    if layout.phases != 3:
        yield "it is not a three-phase device, and the filters assume a balanced three-phase network"
    manners = layout.manners
    if not manners.cyclic_writes:
        yield "its map forbids cyclic writes (cyclic_writes = false), and an agent writes all the time"
    for register in layout.control.set_points if layout.control else ():
        if register.count(rating_va) is None and register.count(-rating_va) is None:
            yield f"{register.name} cannot hold the rating of {rating_va:g} VA"
        if manners.write_function == WRITE_ONE and register.number.words > 1 and not manners.after_write:
            yield (
                f"function 6 would write {register.name} in pieces, and the device could act on half of a "
                "value; name a 16-bit register, or the after_write step that makes the device take it"
            )
