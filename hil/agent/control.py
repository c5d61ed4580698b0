"""The agent's hold on its device: reads that can be trusted, and writes that are confirmed.

Whatever goes wrong here becomes a fault, and the control loop carries on.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from hil.agent.arming_walk import ArmingWalk
from hil.agent.frozen import FrozenWatch
from hil.agent.ownership import Ownership, TakenOver
from hil.agent.setup import AgentSetup, Seen
from hil.clock import Clock
from hil.devices import leaving
from hil.devices.device import Device, DeviceError, DeviceInfo, Reading, Withheld
from hil.errors import BenchFailure

_AUDIT_S = 0.2
_DISTRUST_S = 1.0
"""After a write was lost. Arming again proves little, since the safe set-point may never have left."""


class RaiseFault(Protocol):
    def __call__(self, cause: str, message: str, least_s: float = 0.0, /) -> None: ...


class DeviceControl:
    """`stopped` says whether an emergency stop stands."""

    reading: Reading
    """The device's last one, in SI."""

    def __init__(
        self, setup: AgentSetup, device: Device, clock: Clock, fault: RaiseFault, stopped: Callable[[], bool]
    ) -> None:
        self._setup, self._device, self._clock, self._fault = setup, device, clock, fault
        self._stopped = stopped
        self.written = self._safe = setup.inverter.p_set, setup.inverter.q_set
        self.changed_s = -math.inf
        """When the set-point in force last changed, or was in doubt."""
        self.taken_over = False
        self._frozen = FrozenWatch(setup)
        # Nobody else can reach an inverter that is emulated inside this run.
        self._ownership = Ownership(setup, device) if setup.armed and setup.is_shared else None
        self._heartbeat: int | None = None
        self._audit_s = 0.0
        self._touched = self._handing_back = self._in_control = self._silent = self._heartbeat_fell = False
        self._fell = self._commanded = self._unconfirmed = False
        self._walk: ArmingWalk | None = None
        self._watching: asyncio.Task[None] | None = None
        self._given_up: str | None = None
        self._evidence: Seen | None = None
        device.check_each_write(self._before_write)

    @property
    def in_doubt(self) -> bool:
        """Whether another controller may have the inverter."""
        return (
            self.taken_over or self._unconfirmed or (self._ownership is not None and self._ownership.in_doubt)
        )

    async def arm(self, info: DeviceInfo, walk: ArmingWalk | None = None) -> None:
        """Hardware comes with a `walk`. It is armed where that starts, and its timer is seen to count."""
        setup, ownership, revert_s = self._setup, self._ownership, self._setup.bench.problem.link.revert
        if ownership:
            await ownership.begin(info)
        if walk is None or ownership is None:
            await self._arm_at_safe()
            return
        safe, start = setup.set_point(*self._safe), setup.set_point(*walk.start)
        self._touched, self._walk = True, walk
        ownership.writing(start)
        with ownership.setting_up(timer_trial=True):
            arming = asyncio.create_task(
                self._device.arm(safe, revert_s, watch_timer=True, start=None if start == safe else start)
            )
            self._watching = asyncio.create_task(self._watch_walk(walk, arming))
            try:
                await asyncio.wait([arming])
            finally:
                arming.cancel()
            if self._given_up:
                return
            arming.result()
        self.written, self._in_control = walk.start, True
        self._frozen.rearmed()

    def fell(self) -> bool:
        """Whether the device went, or may have gone, to the safe set-point unasked since the last call.

        The law must then start from there.
        """
        self._watch_for_lapse()
        fell, self._fell = self._fell, False
        return fell

    async def read(self, stale_s: float) -> Seen | None:
        """The measurement and the current, or None after a fault.

        If the device was given up while arming, the reading that led to that comes first, for the record.
        """
        if self._watching:
            await self._end_walk()
            if self._in_control and self.written != self._safe:
                self._lose_control("device", "the walk to the safe set-point was cut short")
        if self._given_up:
            evidence, self._evidence = self._evidence, None
            if evidence is None:
                raise BenchFailure(f"{self._setup.name}: {self._given_up}")
            self._fault("mismatch", self._given_up)
            return evidence
        asked = self._clock.now()
        try:
            reading = await self._device.read()
        except DeviceError as error:
            self._silent = True
            self._fault("device", str(error))
            return None
        now, self.reading = self._clock.now(), reading
        self._watch_for_restart(reading.heartbeat)
        if reading.alarm:
            self._fault("alarm", f"the device reports an alarm: {reading.alarm}")
        converted = self._setup.per_unit(reading)
        if not reading.running:
            self._fault("not_running", "the inverter is not running")
        elif converted is None:
            self._fault("missing", "the device marks a measurement as not available")
        elif now - asked > stale_s:
            self._fault("stale", f"a measurement took {now - asked:.2f} s to arrive")
        elif self._frozen.frozen(now, converted[0], reading.heartbeat, *self.written):
            self._fault(
                "frozen", "the measurements do not move: they are frozen, or the set-point has no effect"
            )
        else:
            return converted
        return None

    async def write(self, p: float, q: float, commanded: bool = False) -> bool:
        """Whether the set-point went out; in shadow mode, it would have. Raises `TakenOver`.

        After a loss of control only the safe set-point goes out, since `p` and `q` were chosen for a
        device that held the last ones. So it does if a stop arrives while a `commanded` one is being written.
        """
        if self._given_up:
            return False
        if self._setup.armed:
            self._watch_for_lapse()
            try:
                if not self._in_control:
                    self._fell = True
                    await self._arm_again()
                    return (p, q) == self._safe
                if not await self._send(p, q, commanded):
                    self._fell = True
                    await self._send(*self._safe, False)
                    self.written, self.changed_s = self._safe, self._clock.now()
                    return False
            except DeviceError as error:
                # It is not known what the device took, or whether it restarted: set it up afresh.
                self._lose_control("device", str(error))
                return False
        if (p, q) != self.written:
            self.written, self.changed_s = (p, q), self._clock.now()
        return True

    @property
    def audit_due(self) -> bool:
        return self._in_control and self._clock.now() >= self._audit_s

    async def audit(self) -> None:
        """Raises `TakenOver`."""
        self._audit_s = self._clock.now() + _AUDIT_S
        try:
            difference = await self._device.audit()
            fell, self._heartbeat_fell = self._heartbeat_fell, False
            if difference:
                cause, what = (
                    ("restart", "the device restarted")
                    if fell
                    else ("readback", "a write does not read back")
                )
                self._lose_control(cause, f"{what}: {difference}", 0.0 if fell else _DISTRUST_S)
            if self._ownership and difference and not fell:
                await self._ownership.look_for_another_writer()
            elif self._ownership and not difference:
                self._ownership.read_back()
        except DeviceError as error:
            self._fault("device", str(error))

    def give_way(self) -> None:
        """Call it at `TakenOver`. Nothing is written from then on."""
        self.taken_over, self._touched, self._in_control, self._handing_back = True, False, False, False

    async def hand_back(self) -> str:
        """Puts the device back as it was found, and says how that went. `release` then writes nothing."""
        self._touched, self._handing_back = False, True
        failure = await leaving.hand_back(self._device, self._require_free)
        self._handing_back = False
        return f"It {failure}" if failure else "Its registers were put back as they were found"

    async def release(self) -> str | None:
        """Leaves the safe set-point. Returns why that could not be confirmed, if it could not."""
        try:
            await self._end_walk()
            if self._touched and self._walk and self._walk.unmoved:  # Going back moves nothing.
                self._touched, self._handing_back = False, True
            if self._handing_back and (failure := await leaving.hand_back(self._device, self._require_free)):
                return f"it {failure}"
            with self._setting_up():
                error = await leaving.release(self._device, self._require_free) if self._touched else None
            if error:
                self._unconfirmed = True
                return (
                    f"the safe set-point could not be confirmed ({error}); the device's revert timer must act"
                )
        except TakenOver as error:
            self.give_way()
            return f"{error}, so nothing more was written"
        self._ownership = None
        return None

    def _before_write(self) -> None:
        if self._commanded and self._stopped():
            raise Withheld("an emergency stop came first")
        if self._ownership:
            self._ownership.before_write()

    async def _send(self, p: float, q: float, commanded: bool) -> bool:
        """False if an emergency stop came between."""
        set_point, ownership = self._setup.set_point(p, q), self._ownership
        if ownership:
            ownership.writing(set_point)
        self._commanded = commanded
        try:
            await self._device.write(set_point)
        except Withheld:
            if commanded and self._stopped():
                return False
            raise
        finally:
            self._commanded = False
        if ownership:
            ownership.acknowledged()
        return True

    def _setting_up(self) -> AbstractContextManager[None]:
        return self._ownership.setting_up() if self._ownership else nullcontext()

    async def _require_free(self) -> None:
        if self._ownership:
            await self._ownership.require_free()

    async def _arm_at_safe(self) -> None:
        safe, self._touched = self._setup.set_point(*self._safe), True
        if self._ownership:
            self._ownership.writing(safe)
        with self._setting_up():
            await self._device.arm(safe, self._setup.bench.problem.link.revert)
        self.written, self._in_control, self.changed_s = self._safe, True, self._clock.now()
        self._walk = self._walk if self._watching else None
        self._frozen.rearmed()

    async def _arm_again(self) -> None:
        await self._require_free()
        try:
            await self._arm_at_safe()
        except DeviceError:
            if self._ownership and not self._silent:
                await self._ownership.look_for_another_writer()
            raise

    async def _watch_walk(self, walk: ArmingWalk, arming: asyncio.Task[None]) -> None:
        async def write(p: float, q: float) -> bool:
            self._watch_for_lapse()
            return self._in_control and await self.write(p, q, (p, q) != self._safe)

        if found := await walk.watch(self._device, write, self._stopped):
            self._evidence, what = found
            self._in_control = False
            self._given_up = (
                f"{what} as it was armed, so its safe set-point may not be what the bench means: check its "
                "map and var_sign, and that the loads and breakers stand as the bench says"
            )
            arming.cancel()
            await asyncio.gather(arming, return_exceptions=True)
            self._given_up += f". {await self.hand_back()}"

    async def _end_walk(self) -> None:
        if self._walk and self._watching:
            self._walk.end()
            try:
                await asyncio.shield(self._watching)
            finally:
                if self._watching.done():
                    self._watching = None

    def _lose_control(self, cause: str, message: str, least_s: float = 0.0) -> None:
        self._in_control, self._fell, self.changed_s = False, self._setup.armed, self._clock.now()
        self._fault(cause, message, least_s)

    def _watch_for_lapse(self) -> None:
        if self._in_control and (self._device.lapsed() or (self._ownership and self._ownership.in_doubt)):
            self._lose_control("deadline", "writes paused for so long that the revert timer may have run out")

    def _watch_for_restart(self, heartbeat: int | None) -> None:
        """A heartbeat may also run over or be reset, so it takes a silence or lost settings as well."""
        before, self._heartbeat = self._heartbeat, heartbeat
        was_silent, self._silent = self._silent, False
        if heartbeat is None or before is None or heartbeat >= before:
            return
        if was_silent:
            self._lose_control("restart", "the device restarted")
        else:
            self._audit_s, self._heartbeat_fell = 0.0, True
