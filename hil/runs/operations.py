"""Operates a bench's real equipment during a run, records what was done, and puts it back."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from hil.clock import Clock
from hil.devices.connect import Devices
from hil.devices.device import DeviceError
from hil.equipment import operator
from hil.equipment.driver import Driver
from hil.equipment.layout import CLOSED, Setting
from hil.errors import BenchFailure
from hil.runs.agent_group import AgentGroup
from hil.runs.equipment_plan import Item
from hil.telemetry.summary import Action
from hil.telemetry.text import warn


class Operations:
    def __init__(self, items: Sequence[Item], armed: bool, group: AgentGroup, clock: Clock) -> None:
        self.actions: list[Action] = []
        self._items, self._armed, self._group, self._clock = items, armed, group, clock
        self._drivers: dict[Item, Driver] = {}
        self._waiting: dict[Item, deque[tuple[Setting, Action]]] = {}
        """For each item that was moved, in the order of first moves. The first in a queue is being done."""
        self._passed_over: set[Item] = set()

    async def prepare(self, pool: Devices) -> None:
        """Reads each device, and writes to none."""
        for item in self._items:
            if item.layout and item.spec.url:
                self._drivers[item] = Driver(pool.port(item.spec.url, item.layout.quirks), item.layout)
                try:
                    odd = await self._drivers[item].survey(item.start)
                except DeviceError as error:
                    raise BenchFailure(f"{item.name}: {error}") from None
                if odd and self._armed:
                    raise BenchFailure(
                        f"{item.name}: {odd}. Set it so first, or correct the bench or its map"
                    )
                if odd:
                    warn(f"{item.name}: {odd}")

    async def ask(self, item: Item, setting: Setting, at_s: float) -> None:
        """Returns when the operator has done it."""
        self._waiting.setdefault(item, deque())
        self.actions.append(
            action := Action(what=item.order(setting), by="operator", planned_s=at_s, done_s=None)
        )
        await operator.ask(action["what"])
        action["done_s"] = self._clock.now()

    def order(self, item: Item, setting: Setting, at_s: float) -> None:
        """Returns at once. A device that lags skips to the newest step of a ramp, but skips no switching."""
        action = Action(what=item.order(setting), by="device", planned_s=at_s, done_s=None)
        if not self._armed or self._stopped:
            if item not in self._passed_over:
                action["what"] += (
                    " (held back by the emergency stop)" if self._armed else " (which needs --arm)"
                )
                self.actions.append(action)
            self._passed_over.add(item)
            return
        queue = self._waiting.setdefault(item, deque())
        if len(queue) > 1 and CLOSED not in setting and queue[-1][0].keys() == setting.keys():
            self.actions.remove(queue.pop()[1])
        self.actions.append(action)
        queue.append((setting, action))
        if len(queue) == 1:
            self._group.spawn(self._work(item))

    async def put_back(self) -> None:
        """After the inverters are at their safe set-points. What fails is a failure of the run."""
        for item in reversed(self._waiting):
            if item not in self._drivers:
                operator.tell(f"the run is over. To put it back, {item.order(item.start)}.")
            elif failure := await self._drivers[item].put_back(may_close=not self._stopped):
                self._group.failures.append(f"{item.name} {failure}")

    @property
    def _stopped(self) -> bool:
        return any(agent.supervisor.mode == "stopped" for agent in self._group.agents.values())

    async def _work(self, item: Item) -> None:
        queue = self._waiting[item]
        while queue and not self._stopped:
            setting, action = queue[0]
            try:
                await self._drivers[item].set(setting)
            except DeviceError as error:
                raise BenchFailure(f"{item.name}: {error}") from None
            action["done_s"] = self._clock.now()
            queue.popleft()
        queue.clear()
