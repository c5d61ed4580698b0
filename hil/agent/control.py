"""The agent's hold on its device: reads that can be trusted, and writes that are confirmed.

Whatever goes wrong here becomes a fault, and the control loop carries on.
"""

from __future__ import annotations

import asyncio
from typing import Protocol

from filter import Measurement
from hil.agent.arming_monitor import first_breach
from hil.agent.frozen import FrozenWatch
from hil.agent.setup import AgentSetup
from hil.clock import Clock
from hil.devices import leaving
from hil.devices.device import Device, DeviceError
from hil.errors import BenchFailure

_AUDIT_S = 0.2
_DISTRUST_S = 1.0
"""After a write was lost. Arming again proves little, since the safe set-point may never have left."""


class Fault(Protocol):
    def __call__(self, cause: str, message: str, least_s: float = 0.0, /) -> None: ...


class DeviceControl:
    def __init__(self, setup: AgentSetup, device: Device, clock: Clock, fault: Fault) -> None:
        self._setup, self._device, self._clock, self._fault = setup, device, clock, fault
        self.written = self._safe = setup.inverter.p_set, setup.inverter.q_set
        self._frozen = FrozenWatch(setup)
        self._heartbeat: int | None = None
        self._audit_s = 0.0
        self._touched = self._handing_back = self._in_control = self._silent = self._heartbeat_fell = False
        self._fell = False
        self._monitor: asyncio.Task[None] | None = None
        self._loop_started = asyncio.Event()
        self._given_up: str | None = None
        self._evidence: tuple[Measurement, float] | None = None

    async def arm(self) -> None:
        """The first time, hardware has to show that its revert timer counts."""
        setup, first, self._touched = self._setup, not self._touched, True
        safe, revert_s = setup.set_point(*self._safe), setup.bench.problem.link.revert
        if first and setup.name in setup.bench.hardware:
            arming = asyncio.create_task(self._device.arm(safe, revert_s, watch_timer=True))
            self._monitor = asyncio.create_task(self._monitor_arming(arming))
            try:
                await asyncio.wait([arming])
            finally:
                arming.cancel()
            if self._given_up:
                return
            arming.result()
        else:
            await self._device.arm(safe, revert_s)
        self.written, self._in_control = self._safe, True
        self._frozen.rearmed()

    def fell(self) -> bool:
        """Whether the device went, or may have gone, to the safe set-point unasked since the last call.

        The law must then start from there.
        """
        self._watch_for_lapse()
        fell, self._fell = self._fell, False
        return fell

    async def read(self, stale_s: float) -> tuple[Measurement, float] | None:
        """The measurement and the current, or None after a fault.

        If the device was given up while arming, the reading that led to that comes first, for the record.
        """
        if self._monitor:
            await self._end_monitor()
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
        now = self._clock.now()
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

    async def write(self, p: float, q: float) -> bool:
        """Whether the set-point went out; in shadow mode, it would have.

        After a loss of control only the safe set-point goes out, since `p` and `q` were chosen for a
        device that held the last ones.
        """
        if self._given_up:
            return False
        if self._setup.armed:
            self._watch_for_lapse()
            try:
                if not self._in_control:
                    self._fell = True
                    await self.arm()
                    return (p, q) == self._safe
                await self._device.write(self._setup.set_point(p, q))
            except DeviceError as error:
                # It is not known what the device took, or whether it restarted: set it up afresh.
                self._lose_control("device", str(error))
                return False
        self.written = p, q
        return True

    @property
    def audit_due(self) -> bool:
        return self._in_control and self._clock.now() >= self._audit_s

    async def audit(self) -> None:
        self._audit_s = self._clock.now() + _AUDIT_S
        try:
            difference = await self._device.audit()
        except DeviceError as error:
            self._fault("device", str(error))
            return
        fell, self._heartbeat_fell = self._heartbeat_fell, False
        if difference:
            cause, what = (
                ("restart", "the device restarted") if fell else ("readback", "a write does not read back")
            )
            self._lose_control(cause, f"{what}: {difference}", 0.0 if fell else _DISTRUST_S)

    async def hand_back(self) -> str:
        """Puts the device back as it was found, and says how that went. `release` then writes nothing."""
        self._touched, self._handing_back = False, True
        failure = await leaving.hand_back(self._device)
        self._handing_back = False
        return f"It {failure}" if failure else "Its registers were put back as they were found"

    async def release(self) -> str | None:
        """Leaves the safe set-point. Returns why that could not be confirmed, if it could not."""
        await self._end_monitor()
        if self._handing_back and (failure := await leaving.hand_back(self._device)):  # It was cut short.
            return f"it {failure}"
        if self._touched and (error := await leaving.release(self._device)):
            return f"the safe set-point could not be confirmed ({error}); the device's revert timer must act"
        return None

    async def _monitor_arming(self, arming: asyncio.Task[None]) -> None:
        if found := await first_breach(self._setup, self._device, self._loop_started):
            self._evidence, what = found
            self._in_control = False
            self._given_up = (
                f"{what} as it was armed, so its safe set-point may not be what the bench means: check its "
                "map and var_sign"
            )
            arming.cancel()
            await asyncio.gather(arming, return_exceptions=True)
            self._given_up += f". {await self.hand_back()}"

    async def _end_monitor(self) -> None:
        self._loop_started.set()
        if self._monitor:
            await asyncio.shield(self._monitor)
            self._monitor = None

    def _lose_control(self, cause: str, message: str, least_s: float = 0.0) -> None:
        self._in_control, self._fell = False, self._setup.armed
        self._fault(cause, message, least_s)

    def _watch_for_lapse(self) -> None:
        if self._in_control and self._device.lapsed():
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
