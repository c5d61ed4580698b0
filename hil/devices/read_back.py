"""What a device's control registers should hold, and whether they do."""

from __future__ import annotations

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from hil.devices.layout import FixedValue, Quirks
from hil.devices.poll import Block
from hil.devices.port import Port
from hil.devices.registers import Register

_POLL_S = 0.05
_SLACK_S = 0.2


class Content(NamedTuple):
    register: Register
    data: bytes
    check: bool = True


def content_of(step: FixedValue) -> Content:
    return Content(step.register, step.register.pack(step.count), step.check)


async def settled(differs: Callable[[], Awaitable[str | None]], quirks: Quirks) -> str | None:
    """Asks until nothing differs, for somewhat longer than the device may take to show a write."""
    now = asyncio.get_running_loop().time
    end = now() + quirks.read_back_s + _SLACK_S
    while True:
        last = now() >= end
        if (difference := await differs()) is None or last:
            return difference
        await asyncio.sleep(_POLL_S)


class ExpectedContents:
    """`constants` are never written. The addresses in `unreadable` are never read."""

    def __init__(
        self, port: Port, quirks: Quirks, constants: Iterable[FixedValue], unreadable: frozenset[int]
    ) -> None:
        self._port, self._quirks, self._unreadable = port, quirks, unreadable
        self._now = asyncio.get_running_loop().time
        self.held = {step.register.address: content_of(step) for step in constants}
        """What each address should hold. A write that may not have arrived is left out."""
        self._constant = set(self.held)
        self._last: dict[int, bytes] = {}
        self._earlier: defaultdict[int, deque[tuple[float, bytes]]] = defaultdict(deque)
        """By address, what was lately replaced and when, oldest first."""
        self._always: list[Block] = []
        self._in_turn: deque[Block] = deque()

    def holds(self, contents: Iterable[Content]) -> bool:
        for content in contents:  # noqa: SIM110 (a generator would cost more than the comparisons)
            if self.held.get(content.register.address) != content:
                return False
        return True

    def reads_back(self, contents: Iterable[Content]) -> bool:
        for content in contents:
            if not content.check or content.register.address in self._unreadable:
                return False
        return True

    def note(self, content: Content) -> None:
        """The device has acknowledged this write."""
        if not content.check:
            return
        address = content.register.address
        self.held[address] = content
        if (before := self._last.get(address, content.data)) != content.data:
            now, earlier = self._now(), self._earlier[address]
            earlier.append((now, before))
            while earlier[0][0] < now - self._quirks.read_back_s:
                earlier.popleft()
        self._last[address] = content.data

    async def confirm(self) -> str | None:
        """Waits for all that was noted to read back. From then on, `compare` covers it."""
        blocks = self._quirks.blocks(
            content.register for address, content in self.held.items() if address not in self._unreadable
        )
        self._always = [b for b in blocks if any(r.address not in self._constant for r in b.registers)]
        self._in_turn = deque(block for block in blocks if block not in self._always)
        return await settled(lambda: self.compare(at_once=True), self._quirks)

    async def compare(self, at_once: bool) -> str | None:
        """Unless `at_once`, a value may lag, and only one of the requests for constants is made."""
        self._in_turn.rotate()
        others = list(self._in_turn)
        differences = []
        for block in (*self._always, *(others if at_once else others[:1])):
            before, since = self.held.copy(), self._now() - self._quirks.read_back_s
            data = await self._port.read(block.function, block.address, block.count)
            for register in block.registers:
                content = before.get(register.address)
                # Skip what is being written at this very moment.
                if content is None or self.held.get(register.address) is not content:
                    continue
                found = block.words(data, register.addresses)
                if found != content.data and (at_once or not self._lags(register, found, since)):
                    differences.append(_difference(content, found))
        return "; ".join(differences) or None

    def _lags(self, register: Register, found: bytes, since: float) -> bool:
        return any(data == found and until > since for until, data in self._earlier[register.address])


def _difference(wanted: Content, found: bytes) -> str:
    register = wanted.register
    was, should = (register.unpack(data) * register.scale + 0.0 for data in (found, wanted.data))
    return f"{register.name} reads {was:.10g}, not {should:.10g}"
