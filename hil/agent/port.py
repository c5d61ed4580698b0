"""The agent's hold on its device: reads that can be trusted, and writes that are confirmed.

Whatever goes wrong here becomes a fault, and the control loop carries on.
"""

from __future__ import annotations

from collections.abc import Callable

from filter import Measurement
from hil.agent.frozen import FrozenWatch
from hil.agent.post import Post
from hil.clock import Clock
from hil.devices import leaving
from hil.devices.device import Device, DeviceError

_AUDIT_S = 0.2


class Port:
    def __init__(self, post: Post, device: Device, clock: Clock, fault: Callable[[str, str], None]) -> None:
        self._post, self._device, self._clock, self._fault = post, device, clock, fault
        self.written = self._safe = post.inverter.p_set, post.inverter.q_set
        self._frozen = FrozenWatch(post)
        self._heartbeat: int | None = None
        self._audit_s = 0.0
        self._touched = self._handing_back = self._in_control = self._silent = self._heartbeat_fell = False
        self._fell = False

    async def arm(self) -> None:
        """The first time, hardware has to show that its revert timer counts."""
        post, first, self._touched = self._post, not self._touched, True
        safe, revert_s = post.set_point(*self._safe), post.bench.problem.link.revert
        await self._device.arm(safe, revert_s, watch_timer=first and post.name in post.bench.hardware)
        self.written, self._in_control = self._safe, True

    def fell(self) -> bool:
        """Whether the device went, or may have gone, to the safe set-point unasked since the last call.

        The law must then start from there.
        """
        self._watch_for_lapse()
        fell, self._fell = self._fell, False
        return fell

    async def read(self, stale_s: float) -> tuple[Measurement, float] | None:
        """The measurement and the current, or None after a fault."""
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
        converted = self._post.per_unit(reading)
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
        if self._post.armed:
            self._watch_for_lapse()
            try:
                if not self._in_control:
                    self._fell = True
                    await self.arm()
                    return (p, q) == self._safe
                await self._device.write(self._post.set_point(p, q))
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
            self._lose_control(cause, f"{what}: {difference}")

    async def hand_back(self) -> str:
        """Puts the device back as it was found, and says how that went. `release` then writes nothing."""
        self._touched, self._handing_back = False, True
        failure = await leaving.hand_back(self._device)
        self._handing_back = False
        return f"It {failure}" if failure else "Its registers were put back as they were found"

    async def release(self) -> str | None:
        """Leaves the safe set-point. Returns why that could not be confirmed, if it could not."""
        if self._handing_back and (failure := await leaving.hand_back(self._device)):  # It was cut short.
            return f"it {failure}"
        if self._touched and (error := await leaving.release(self._device)):
            return f"the safe set-point could not be confirmed ({error}); the device's revert timer must act"
        return None

    def _lose_control(self, cause: str, message: str) -> None:
        self._in_control, self._fell = False, self._post.armed
        self._fault(cause, message)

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
