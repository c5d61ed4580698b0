"""Operates and watches a bench's real equipment during a run, records what was done, and puts it back."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from hil.agent.ownership import DISPLAY_LAG_S
from hil.bench.bench import Bench
from hil.clock import Clock
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, Withheld
from hil.equipment.driver import EquipmentDriver
from hil.equipment.layout import CLOSED, Setting, words
from hil.equipment.operator import Prompts
from hil.errors import BenchFailure
from hil.runs.agent_group import AgentGroup
from hil.runs.equipment_plan import Item
from hil.telemetry.summary import Action
from hil.telemetry.text import warn

Outcome = Literal["confirmed", "untouched", "unknown"]
"""Of one change. After "unknown", the equipment may stand either way."""

_WATCH_S = 0.1
_HELD_BACK = " (held back by the emergency stop)"


class _Order(NamedTuple):
    setting: Setting
    action: Action
    series_s: float | None


class Operations:
    def __init__(
        self, bench: Bench, items: Sequence[Item], armed: bool, group: AgentGroup, clock: Clock
    ) -> None:
        self.actions: list[Action] = []
        self.prompts = Prompts()
        self.skipped = 0
        """Steps of ramps and profiles that a slow device never got."""
        self._bench, self._items, self._armed, self._group, self._clock = bench, items, armed, group, clock
        self._drivers: dict[Item, EquipmentDriver] = {}
        self._orders: dict[Item, deque[_Order]] = {}
        """For each item that was moved, in the order of first moves. The first in a queue is being done."""
        self._passed_over: set[Item] = set()
        self._confirmed_s: dict[Item, float] = {}
        self._set_by_hand: dict[Item, bool | None] = {}
        """Whether the operator confirmed a switch as closed. None from the request until then."""
        self._out_of_step = False
        """Some equipment does not stand as the run set it, or cannot be read."""

    async def prepare(self, pool: Devices) -> list[str]:
        """Reads each device, and writes to none. Returns how they differ from the bench."""
        found = []
        for item in self._items:
            if item.layout and item.spec.url:
                port = pool.port(item.spec.url, item.layout.quirks)
                self._drivers[item] = EquipmentDriver(port, item.layout, self._before_write)
                try:
                    odd = await self._drivers[item].survey(item.start)
                except DeviceError as error:
                    raise BenchFailure(f"{item.name}: {error}") from None
                if odd:
                    found.append(f"{item.name}: {odd}. Set it so first, or correct the bench or its map")
                if item.layout.switch and not item.layout.position:
                    warn(f"{item.name}: not checked: where it stands, since its map has no measure.switch")
        return found

    def watch(self) -> None:
        """From now until the run's end, a change that the run did not make is a fault."""
        for item in self._drivers:
            self._group.spawn(self._watch(item))

    async def look_once(self) -> str | None:
        """For just before the first write, and for the last moment of the run. Says what is wrong."""
        for item in () if self._out_of_step else self._drivers:
            try:
                if wrong := await self._changed(item):
                    return wrong
            except DeviceError as error:
                self._out_of_step = True
                return f"{item.name} cannot be read: {error}"
        return None

    def switch_states(self) -> Iterator[tuple[Item, tuple[bool | None, str]]]:
        """Whether each switch that the run knows of is closed, and how that is known."""
        for item, driver in self._drivers.items():
            if not item.layout or not (item.layout.switch or item.layout.position):
                continue
            if self._out_of_step or driver.closed is None:
                yield item, (None, "an equipment fault" if self._out_of_step else "not confirmed")
            elif item.layout.position:
                yield item, (driver.closed, "read from its contact")
            else:
                yield item, (driver.closed, "its command reads back; it has no contact")
        for item, closed in self._set_by_hand.items():
            yield item, (closed, "not confirmed" if closed is None else "confirmed by the operator")

    @property
    def run_is_over(self) -> bool:
        """A `Lab` can still be given commands then, but its agents no longer follow the bench."""
        return self._group.halted or self._clock.now() > self._group.end_s

    def busy(self, item: Item | None = None) -> bool:
        """Whether that item, or any, has yet to confirm a change."""
        return bool(self._orders.get(item)) if item else any(self._orders.values())

    def order(self, item: Item, setting: Setting, at_s: float, series_s: float | None = None) -> None:
        """Returns at once. Only a step of a ramp or profile is skipped, for a later step of the same."""
        action = Action(what=item.order(setting), by="device", planned_s=at_s, done_s=None)
        if not self._may_operate(item, action):
            return
        queue = self._orders.setdefault(item, deque())
        if len(queue) > 1 and series_s is not None and queue[-1].series_s == series_s:
            replaced = queue[-1]
            if replaced.setting.keys() == setting.keys():
                self.actions.remove(queue.pop().action)
                self.skipped += 1
        self.actions.append(action)
        queue.append(_Order(setting, action, series_s))
        if len(queue) == 1:
            self._group.spawn(self._work_off(item))

    async def operate(self, item: Item, setting: Setting, at_s: float) -> Outcome:
        """Returns when the device or the operator has confirmed it, or an emergency stop has come between."""
        by: Literal["device", "operator"] = "device" if item.layout else "operator"
        action = Action(what=item.order(setting), by=by, planned_s=at_s, done_s=None)
        await self._dwell(item)
        if not self._may_operate(item, action):
            return "untouched"
        self._orders.setdefault(item, deque())
        self.actions.append(action)
        return await (self._set(item, setting, action) if item.layout else self._ask(item, setting, action))

    async def put_back(self, obstacle: Callable[[Item], Awaitable[str | None]]) -> None:
        """For when the inverters are at their safe set-points. What is not put back is a failure of the run.

        `obstacle` says why a switch may not go back now. Nothing moves after a stop or an equipment fault.
        """
        for item in reversed(self._orders):
            driver = self._drivers.get(item)
            # Left standing, an unconfirmed command would operate the switch at some later time.
            if driver and driver.switch_pending and not self._group.taken_over:
                failure = await driver.withdraw(may_close=self._why_nothing_moves() is None)
                if failure:
                    self._group.failures.append(f"{item.name} {failure}")
            self._out_of_step |= bool(driver and driver.switch_pending)
            if driver and not driver.moved:
                continue
            await self._dwell(item)
            if why := self._why_nothing_moves() or await obstacle(item) or self._why_nothing_moves():
                found = words(driver.to_put_back() if driver else item.start) or "how it was found"
                self._group.failures.append(
                    f"{item.name} was not put back to {found}, since {why}; see to it by its own controls"
                )
            elif driver is None:
                self.prompts.tell(f"the run is over. To put it back, {item.order(item.start)}.")
            elif failure := await driver.put_back():
                self._group.failures.append(f"{item.name} {failure}")

    def _why_nothing_moves(self) -> str | None:
        if self._group.taken_over:
            return "another controller may have the bench"
        if self._group.was_stopped:
            return "there was an emergency stop"
        return "some equipment did not stand as the run had set it" if self._out_of_step else None

    def _may_operate(self, item: Item, action: Action) -> bool:
        """If not, the record gets the first change that each item missed."""
        if self._group.was_stopped:
            why = _HELD_BACK
        elif not self._armed and item.layout is not None:
            why = " (which needs --arm)"
        elif self.run_is_over:
            why = " (asked for after the run was over)"
        else:
            return True
        if item not in self._passed_over:
            action["what"] += why
            self.actions.append(action)
        self._passed_over.add(item)
        return False

    def _before_write(self) -> None:
        if self._group.was_stopped:
            raise Withheld("an emergency stop came first")
        if doubted := self._group.in_doubt:
            raise Withheld(f"it is not known whether {', '.join(doubted)} is still under this run's control")

    async def _dwell(self, item: Item) -> None:
        """A step that was confirmed late delays the next one."""
        if item.dwell_s and item in self._confirmed_s:
            await self._clock.sleep_until(self._confirmed_s[item] + item.dwell_s)

    async def _work_off(self, item: Item) -> None:
        queue = self._orders[item]
        try:
            while queue and await self._set(item, queue[0].setting, queue[0].action) == "confirmed":
                queue.popleft()
        finally:
            queue.clear()

    async def _set(self, item: Item, setting: Setting, action: Action) -> Outcome:
        driver, link = self._drivers[item], self._bench.problem.link
        await self._dwell(item)
        # After this process was held up, the agents first find out whether the bench is still this run's.
        end_s = self._clock.now() + 2 * (link.revert + DISPLAY_LAG_S + link.period)
        while self._group.in_doubt and self._clock.now() < end_s:  # noqa: ASYNC110 - it has no event
            await asyncio.sleep(_WATCH_S)
        try:
            if wrong := await self._changed(item):  # The write would hide a change since the last look.
                raise self._fault(wrong)
            await driver.set(setting)
        except DeviceError as error:
            stopped, pending = isinstance(error, Withheld) and self._group.was_stopped, driver.switch_pending
            fault = None if stopped else self._fault(f"{item.name}: {error}")
            if pending and not self._group.in_doubt and (failure := await driver.withdraw(may_close=False)):
                self._group.failures.append(f"{item.name} {failure}")
            if fault:
                raise fault from None
            action["what"] += _HELD_BACK
            return "unknown" if pending else "untouched"
        action["done_s"] = self._confirmed_s[item] = self._clock.now()
        return "confirmed"

    async def _ask(self, item: Item, setting: Setting, action: Action) -> Outcome:
        if CLOSED in setting:
            self._set_by_hand[item] = None
        asking = asyncio.create_task(self.prompts.ask(action["what"]))
        try:
            await asyncio.sleep(0)
            while not asking.done() and not self._group.was_stopped:
                await asyncio.wait([asking], timeout=_WATCH_S)
        finally:
            asking.cancel()
        if not asking.done():
            self.prompts.tell(f"emergency stop. Do NOT {action['what']}.")
            action["what"] += " (withdrawn at the emergency stop)"
            return "unknown"
        asking.result()
        if CLOSED in setting:
            self._set_by_hand[item] = bool(setting[CLOSED])
        action["done_s"] = self._confirmed_s[item] = self._clock.now()
        return "confirmed"

    async def _watch(self, item: Item) -> None:
        failed_s = None
        while True:
            await asyncio.sleep(max(_WATCH_S, self._bench.problem.link.period / 2))
            try:
                wrong, failed_s = await self._changed(item), None
            except DeviceError as error:
                failed_s = self._clock.now() if failed_s is None else failed_s
                if self._clock.now() - failed_s < self._bench.longest_gap_s:
                    continue
                wrong, self._out_of_step = f"{item.name} cannot be read: {error}", True
            if wrong:
                raise self._fault(wrong)

    async def _changed(self, item: Item) -> str | None:
        if (how := await self._drivers[item].changed_by_itself()) is None:
            return None
        self._out_of_step = True
        return f"{item.name} changed by itself: {how}"

    def _fault(self, message: str) -> BenchFailure:
        """The set-points go to their safe values at once, before anything else is tried."""
        self._group.fault("equipment", message)
        return BenchFailure(message)
