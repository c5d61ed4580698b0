"""Checks of a revert timer, on devices that show the time left. `commission` checks that it acts."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from hil.devices.device import DeviceError
from hil.devices.layout import Control, Quirks
from hil.devices.poll import Values, read_values
from hil.devices.port import Port
from hil.devices.read_back import settled

_POLL_S = 0.05
_SLOWEST_DISPLAY_S = 1.0
_TRIAL_STEPS = 3


def trial_time_s(control: Control, revert_s: float) -> float:
    """A revert time long enough to be seen counting: 1 s may show as 0 from the start."""
    steps = [abs(register.scale) for register in (*control.revert_remaining, *control.revert_times)]
    return max(revert_s, _TRIAL_STEPS * max(steps)) if control.revert_times else revert_s


def too_coarse(control: Control) -> bool:
    """Whether a fixed revert time is so short that its display may never leave 0."""
    fixed_s = control.fixed_revert_s
    return fixed_s is not None and any(fixed_s <= abs(each.scale) for each in control.revert_remaining)


class TimerDisplay:
    def __init__(self, port: Port, control: Control, quirks: Quirks) -> None:
        self._port, self._quirks, self._registers = port, quirks, control.revert_remaining
        self._blocks = quirks.blocks(self._registers)

    async def check_scale(self, revert_s: float) -> None:
        async def excess() -> str | None:
            left = await self._left()
            for register in self._registers:
                if (seconds := left[register.name] or 0.0) > revert_s + 1.5 * abs(register.scale):
                    return f"{register.name} shows {seconds:g} s"
            return None

        if shown := await settled(excess, self._quirks):
            raise DeviceError(
                f"{self._port.name}: its revert time was set to {revert_s:g} s, but {shown}. "
                "Check the scale of both registers"
            )

    async def watch(self, refresh: Callable[[], Awaitable[None]]) -> None:
        """Sees each timer that shows a time fall while it is left alone, and rise on `refresh`."""
        left = await self._left()
        still = await self._unmoved(left, -1, None)
        blank = [name for name in still if left[name] is None]
        if stuck := [f"{name} stays at {left[name]:g} s" for name in still if name not in blank]:
            raise DeviceError(
                f"{self._port.name}: its revert timer does not count ({', '.join(stuck)}), so a dead "
                "agent's set-point would stay"
            )
        shown: Values = {name: seconds for name, seconds in left.items() if name not in blank}
        if still := await self._unmoved(shown, 1, refresh):
            raise DeviceError(
                f"{self._port.name}: writing the set-points and the revert time does not restart "
                f"{' and '.join(still)}, so commands would end by themselves. Name the write that does as "
                "after_write or watchdog in its map"
            )

    async def _unmoved(
        self, last: Values, way: int, refresh: Callable[[], Awaitable[None]] | None
    ) -> list[str]:
        """Those of `last` that never moved in that direction. It keeps `last` up to date."""
        now, still = asyncio.get_running_loop().time, list(last)
        step_s = max((abs(register.scale) for register in self._registers), default=0.0)
        end = now() + (0.0 if refresh else step_s) + _SLOWEST_DISPLAY_S + self._quirks.read_back_s
        overdue = False
        while still and not overdue:
            overdue = now() >= end
            await (refresh() if refresh else asyncio.sleep(_POLL_S))
            left = await self._left()
            for name in last:
                before, after = last[name], left[name]
                if name in still and before is not None and after is not None and way * (after - before) > 0:
                    still.remove(name)
                last[name] = before if after is None else after
            if refresh and still:
                await asyncio.sleep(_POLL_S)
        return still

    async def _left(self) -> Values:
        return await read_values(self._port, self._blocks)
