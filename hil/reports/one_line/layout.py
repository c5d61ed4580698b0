"""Places a tree of buses within a width, in pixels, so that no wire crosses a symbol.

A feeder is a row of busbars that snakes down the page when it is too long. Under each bar hang its sources,
inverters and loads, and its side branches, each a feeder of its own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal, NamedTuple

from hil.equipment.spec import MeterSpec
from hil.reports.one_line.tree import DrawnBranch, DrawnBus
from plant.grid import Inverter, Source

MARK_HEIGHT = 17
_HEADROOM = 38
"""Above a row of bars, for the wires between them."""
_RISE = 12
_TIE_RISES = 21, 27, 33
_OVERHANG = 12
_MARGIN = 8
_BETWEEN_BUSES = 30
"""With room for a bus's number, at the right of its bar."""
_BARE_BUS = 32

Point = tuple[float, float]


class Symbol(NamedTuple):
    kind: Literal["source", "inverter", "meter", "load", "shunt"]
    bus: DrawnBus
    device: Source | Inverter | MeterSpec | None
    width: int
    height: int

    @property
    def entry(self) -> float:
        return self.width / 2


class Bar(NamedTuple):
    bus: DrawnBus
    left: float
    right: float
    y: float

    @property
    def middle(self) -> float:
        return (self.left + self.right) / 2


class Wire(NamedTuple):
    link: DrawnBranch | None
    """None for a busbar that goes on in the next row."""
    points: list[Point]

    @property
    def middle(self) -> Point:
        (x0, y0), (x1, y1) = self.points[len(self.points) // 2 - 1 :][:2]
        return (x0 + x1) / 2, (y0 + y1) / 2


@dataclass
class Feeder:
    """All places count from its own top left corner."""

    width: float = 0
    height: float = 0
    entry: float = 0
    """Where the wire from above meets its first bar."""
    bars: list[Bar] = field(default_factory=list)
    wires: list[Wire] = field(default_factory=list)
    stubs: list[tuple[Bar, list[DrawnBranch]]] = field(default_factory=list)
    """The ties to buses in other rows, which are named and not drawn."""
    symbols: list[tuple[Point, Symbol]] = field(default_factory=list)
    branches: list[tuple[Point, Feeder]] = field(default_factory=list)


class _Slot(NamedTuple):
    """A bus's place for one thing that hangs under it."""

    bus: DrawnBus
    arrival: DrawnBranch | None
    hung: Symbol | Feeder | None
    link: DrawnBranch | None = None
    """To a side branch."""

    @property
    def width(self) -> float:
        return self.hung.width if self.hung else _BARE_BUS


@dataclass(frozen=True)
class Sizes:
    marks: Mapping[str, int]
    """How many tags stand under each inverter."""
    compact: bool
    """Ratings and loads are not written out."""

    def symbols(self, bus: DrawnBus) -> list[Symbol]:
        found = [Symbol("source", bus, source, 96, 74) for source in bus.sources]
        found += [Symbol("meter", bus, meter, 76, 62) for meter in bus.meters]
        for unit in bus.inverters:
            marks = self.marks.get(unit.name, 0)
            width = min(max(40, 7 * len(unit.name) + 4), 88) if self.compact and not marks else 88
            found.append(Symbol("inverter", bus, unit, width, self.marks_y + MARK_HEIGHT * marks))
        if bus.load is not None:
            found.append(Symbol("load", bus, None, *((16, 28) if self.compact else (58, 54))))
        if bus.shunt is not None:
            found.append(Symbol("shunt", bus, None, *((18, 28) if self.compact else (58, 44))))
        return found

    @property
    def marks_y(self) -> int:
        return 59 if self.compact else 72


def lay_out(root: DrawnBus, width: float, sizes: Sizes) -> Feeder:
    room = width - 2 * _MARGIN
    rows = _rows(_slots(root, room - _BETWEEN_BUSES, sizes), room)
    feeder = Feeder(width=max(map(_row_width, rows)) + 2 * _MARGIN)
    for number, row in enumerate(rows):
        _place_row(feeder, row, leftward=number % 2 == 1)
    _tie(feeder)
    return feeder


def _slots(root: DrawnBus, room: float, sizes: Sizes) -> list[_Slot]:
    slots: list[_Slot] = []
    bus, arrival = root, None
    while True:
        own = [_Slot(bus, arrival, symbol) for symbol in sizes.symbols(bus)]
        own += [_Slot(bus, arrival, lay_out(link.other(bus), room, sizes), link) for link in bus.branches[1:]]
        slots += own or [_Slot(bus, arrival, None)]
        if not bus.branches:
            return slots
        arrival = bus.branches[0]
        bus = arrival.other(bus)


def _rows(slots: list[_Slot], room: float) -> list[list[_Slot]]:
    """A bus is split between rows only if no row could hold it."""
    rows: list[list[_Slot]] = [[]]
    for _, group in groupby(slots, key=lambda slot: slot.bus):
        own = list(group)
        for part in [own] if _row_width(own) <= room else [[slot] for slot in own]:
            if rows[-1] and _row_width(rows[-1] + part) > room:
                rows.append([])
            rows[-1] += part
    return rows


def _row_width(row: list[_Slot]) -> float:
    return sum(slot.width for slot in row) + _BETWEEN_BUSES * len({slot.bus for slot in row})


def _place_row(feeder: Feeder, row: list[_Slot], leftward: bool) -> None:
    y, used = feeder.height + _HEADROOM, float(_MARGIN)
    for bus, group in groupby(row, key=lambda slot: slot.bus):
        own, taps = list(group), []
        used += _BETWEEN_BUSES * leftward
        for slot in own:
            left = feeder.width - used - slot.width if leftward else used
            taps.append(_hang(feeder, slot, left, y))
            used += slot.width
        used += _BETWEEN_BUSES * (not leftward)
        bar = Bar(bus, min(taps) - _OVERHANG, max(taps) + _OVERHANG, y)
        if feeder.bars:
            feeder.wires.append(_wire(feeder.bars[-1], bar, own[0].arrival, leftward, feeder.width))
        else:
            feeder.entry = bar.left + 5
        feeder.bars.append(bar)
    feeder.height = y + max(slot.hung.height if slot.hung else 6 for slot in row)


def _hang(feeder: Feeder, slot: _Slot, left: float, y: float) -> float:
    """Returns where it meets the bar."""
    if slot.hung is None:
        return left + _BARE_BUS / 2
    x = left + slot.hung.entry
    if isinstance(slot.hung, Symbol):
        feeder.symbols.append(((x, y), slot.hung))
    else:
        feeder.branches.append(((left, y), slot.hung))
        feeder.wires.append(Wire(slot.link, [(x, y), (x, y + _HEADROOM)]))
    return x


def _wire(before: Bar, bar: Bar, link: DrawnBranch | None, leftward: bool, width: float) -> Wire:
    end = bar.right - 5 if leftward else bar.left + 5
    landing = [(end, bar.y - _RISE), (end, bar.y)]
    if before.y == bar.y:
        start = before.left + 5 if leftward else before.right - 5
        return Wire(link, [(start, bar.y), (start, bar.y - _RISE), *landing])
    start, edge = (before.right - 5, width - 3) if leftward else (before.left + 5, 3)
    turn = [(start, before.y), (start, before.y - _RISE), (edge, before.y - _RISE), (edge, bar.y - _RISE)]
    return Wire(None if before.bus is bar.bus else link, turn + landing)


def _tie(feeder: Feeder) -> None:
    """A tie within a row is drawn, if there is a free height for it."""
    bars = {bar.bus: bar for bar in feeder.bars}
    taken: dict[float, list[tuple[float, float]]] = {}
    drawn = set()
    for link in dict.fromkeys(link for bus in bars for link in bus.ties):
        one, other = (bars.get(bus) for bus in link.ends)
        if one is None or other is None or one.y != other.y:
            continue
        left, right = sorted((one.middle, other.middle))
        for top in (one.y - rise for rise in _TIE_RISES):
            if all(right <= start or end <= left for start, end in taken.setdefault(top, [])):
                taken[top].append((left, right))
                corners = [(left + 2, one.y), (left + 2, top), (right - 2, top), (right - 2, one.y)]
                feeder.wires.append(Wire(link, corners))
                drawn.add(link)
                break
    for bus, bar in bars.items():
        if named := [link for link in bus.ties if link not in drawn]:
            feeder.stubs.append((bar, named))
