"""Makes sure that an agent writes only to an inverter that no other controller has.

A device's revert timer ends `revert_s` after the last write, and another controller may then arm it. So an
agent whose writes paused for that long reads the device before it writes again.
"""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from hil import host
from hil.agent.setup import AgentSetup
from hil.devices.device import Device, DeviceError, DeviceInfo, SetPoint, Withheld
from hil.errors import BenchFailure

DISPLAY_LAG_S = 1.5
"""How long after a revert timer has ended the device may still show it running."""
_TIMER_TRIAL_REVERTS = 3
_SECOND_SIGN_S = 10.0
_MOST_REMEMBERED = 4096


class TakenOver(BenchFailure):
    """The inverter is no longer this agent's. Not even the safe set-point may be written to it."""


class Ownership:
    def __init__(self, setup: AgentSetup, device: Device) -> None:
        self._setup, self._device, self._loop = setup, device, asyncio.get_running_loop()
        self._revert_s = setup.bench.problem.link.revert
        self._safe = setup.set_point(setup.inverter.p_set, setup.inverter.q_set)
        self._rounding, self._read_back_s = SetPoint(0.0, 0.0), 0.0
        self._suspended_s = max(host.suspended_s(), host.suspended_s())  # A pause inside a call lowers it.
        self._longest_pause_s = self._revert_s
        self._sent_s = -math.inf
        """When the last write request went out. It may have restarted the timer, even if no reply came."""
        self._owned_s = math.inf
        """The last moment at which the inverter is known to have been this agent's, or free."""
        self._own: deque[tuple[float, SetPoint]] = deque(maxlen=_MOST_REMEMBERED)
        """The set-points of its own that the device may hold, each with the time of its last write."""
        self._changed_s = self._foreign_s = -math.inf
        self._in_sequence = False
        self._read_back = False
        """The last set-point has read back, and has not been changed since."""

    async def begin(self, info: DeviceInfo) -> None:
        """Just before the first write. Some time has passed since the checks for arming."""
        self._owned_s, self._suspended_s = self._loop.time(), max(self._suspended_s, host.suspended_s())
        if await self._device.in_use():
            raise TakenOver("another controller has armed it since it was checked")
        slack = self._setup.bench.problem.tolerance.set_point * self._setup.inverter.rating
        steps = info.set_point_step or (0.0, 0.0)
        self._rounding = SetPoint(*(step + slack * self._setup.base.power_va for step in steps))
        self._read_back_s = info.read_back_s

    @property
    def in_doubt(self) -> bool:
        """Whether writes have paused for so long that another controller may have the inverter."""
        return self._loop.time() - self._owned_s >= self._longest_pause_s or self._slept_s() >= self._revert_s

    @contextmanager
    def setting_up(self, timer_trial: bool = False) -> Iterator[None]:
        """Arming and release wait for their writes to read back, so longer pauses are allowed in them.

        The `timer_trial` of the first arming sets a longer revert time, and lets the timer count.
        """
        trial_s = (_TIMER_TRIAL_REVERTS - 1) * self._revert_s + DISPLAY_LAG_S if timer_trial else 0.0
        self._longest_pause_s = self._revert_s + self._read_back_s + trial_s
        try:
            yield
            self.acknowledged()
            if not self.in_doubt:  # All has just read back as this agent wrote it.
                self._owned_s = self._loop.time()
        finally:
            self._longest_pause_s = self._revert_s

    def before_write(self) -> None:
        if self._in_sequence:  # A sequence of requests ends at the first that fails.
            self.acknowledged()
        if self.in_doubt:
            raise Withheld("writes paused for so long that the revert timer may have run out")
        self._sent_s, self._in_sequence = self._loop.time(), True

    def acknowledged(self) -> None:
        """The device has answered the last write request."""
        self._owned_s = max(self._owned_s, self._sent_s)

    def writing(self, set_point: SetPoint) -> None:
        now, self._in_sequence = self._loop.time(), False
        if self._own and self._own[-1][1] == set_point:
            self._own.pop()
        else:
            self._changed_s, self._read_back = now, False
        self._own.append((now, set_point))

    def read_back(self) -> None:
        """An audit found no difference. A device that shows writes late may still show a recent set-point."""
        since_s = self._loop.time() - self._read_back_s
        while len(self._own) > 1 and self._own[1][0] < since_s:
            self._own.popleft()
        self._read_back = self._changed_s < since_s

    async def require_free(self) -> None:
        """Reads, if writes have paused. Raises `TakenOver`, or `DeviceError` if it cannot tell yet."""
        asked_s, self._in_sequence = self._loop.time(), False
        if (slept_s := self._slept_s()) >= self._revert_s:
            raise TakenOver(f"this computer was asleep for {slept_s:.0f} s, in which nothing was watched")
        if asked_s - self._owned_s < self._revert_s:
            return
        running, foreign = await self._device.in_use(), await self._foreign()
        if foreign and any(foreign):  # A device that has restarted may hold zeros.
            raise self._written_by_another(foreign)
        if running and asked_s > self._sent_s + self._revert_s + DISPLAY_LAG_S:
            raise TakenOver(
                "another controller took it while writes paused, and keeps its revert timer running"
            )
        if running:
            raise DeviceError("its revert timer is running, and it is not yet clear for which controller")
        self._owned_s, self._read_back = asked_s, False

    async def look_for_another_writer(self) -> None:
        """For a set-point that does not read back. Raises `TakenOver` if another writer is the cause.

        A device may cut a new set-point to its own limits, and may hold zeros after a restart. So one
        foreign value is not enough, unless it has replaced a set-point that had read back.
        """
        if (foreign := await self._foreign()) is None:
            return
        now, before_s = self._loop.time(), self._foreign_s
        self._foreign_s = now
        again_at_safe = now - before_s < _SECOND_SIGN_S and self._own[-1][1] == self._safe
        if again_at_safe or (self._read_back and any(foreign)):
            raise self._written_by_another(foreign)

    async def _foreign(self) -> SetPoint | None:
        """The set-point in force, if this agent cannot have caused it."""
        found = await self._device.set_point_in_force()
        if found is None or not self._own:
            return None
        known = [self._safe, *(set_point for _, set_point in self._own)]
        # P and Q are written apart, so each may come from another of them.
        explained = all(
            any(abs(found[channel] - each[channel]) <= self._rounding[channel] for each in known)
            for channel in (0, 1)
        )
        return None if explained else found

    def _written_by_another(self, found: SetPoint) -> TakenOver:
        return TakenOver(
            f"another controller writes to it: it holds {found.p_w / 1e3:.4g} kW and {found.q_var / 1e3:.4g} "
            "kvar, which this agent did not write"
        )

    def _slept_s(self) -> float:
        return host.suspended_s() - self._suspended_s
