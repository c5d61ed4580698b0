"""A grid as trees of buses, and the ties that close loops between them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from hil.equipment.spec import MeterSpec
from plant.grid import Grid, Inverter, Line, Source

MOST_BUSES = 100
"""Of a larger grid, only the buses of inverters and sources are kept, and those where lines branch."""


@dataclass(eq=False)
class DrawnBranch:
    """One line, or several in a row where the buses between them are left out."""

    ends: tuple[DrawnBus, DrawnBus]
    lines: list[Line]

    @property
    def closed(self) -> bool:
        return all(line.closed for line in self.lines)

    @property
    def impedance(self) -> complex:
        return sum((line.impedance for line in self.lines), 0j)

    @property
    def tapped(self) -> bool:
        return any(line.tap != 1 for line in self.lines)

    def other(self, bus: DrawnBus) -> DrawnBus:
        return self.ends[self.ends[0] is bus]


@dataclass(eq=False)
class DrawnBus:
    number: int
    sources: list[Source] = field(default_factory=list)
    inverters: list[Inverter] = field(default_factory=list)
    meters: list[MeterSpec] = field(default_factory=list)
    load: complex | None = None
    shunt: complex | None = None
    folded: int = 0
    """How many buses were left out, and have their loads and shunts counted here."""
    links: list[DrawnBranch] = field(default_factory=list)
    branches: list[DrawnBranch] = field(default_factory=list)
    """The links that lead on from the root, the main one first."""
    ties: list[DrawnBranch] = field(default_factory=list)
    """The links that are no part of a tree."""

    def add_load(self, load: complex | None, shunt: complex | None) -> None:
        self.load = self.load if load is None else load + (self.load or 0)
        self.shunt = self.shunt if shunt is None else shunt + (self.shunt or 0)


def trees(grid: Grid, meters: Iterable[MeterSpec] = ()) -> list[DrawnBus]:
    """The root of each part that no line joins to another: a source's bus, or an end of the longest path."""
    buses = _buses(grid)
    for meter in meters:
        buses[_bus_of(meter, grid)].meters.append(meter)
    if len(buses) > MOST_BUSES:
        _fold(buses)
    roots, placed = [], set[DrawnBus]()
    for first in sorted(buses.values(), key=lambda bus: (not bus.sources, not bus.inverters, bus.number)):
        if first in placed:
            continue
        root = first
        if not first.sources:
            one = _furthest(first)
            root = min(one, _furthest(one), key=lambda bus: bus.number)
        arrivals = _spanning_tree(root)
        _assign_branches(arrivals)
        placed |= arrivals.keys()
        roots.append(root)
    return roots


def _bus_of(meter: MeterSpec, grid: Grid) -> int:
    if isinstance(meter.place, str):
        return grid.sources[grid.source_index(meter.place)].bus
    if meter.kind == "line":
        return grid.lines[meter.place].end if meter.at_line_end else grid.lines[meter.place].start
    return meter.place


def _buses(grid: Grid) -> dict[int, DrawnBus]:
    buses: dict[int, DrawnBus] = {}

    def at(number: int) -> DrawnBus:
        return buses.setdefault(number, DrawnBus(number))

    for source in grid.sources:
        at(source.bus).sources.append(source)
    for unit in grid.inverters:
        at(unit.bus).inverters.append(unit)
    for load in grid.loads:
        at(load.bus).add_load(load.power, None)
    for shunt in grid.shunts:
        at(shunt.bus).add_load(None, shunt.admittance)
    for line in grid.lines:
        _join(at(line.start), at(line.end), [line])
    return buses


def _join(one: DrawnBus, other: DrawnBus, lines: list[Line]) -> None:
    if one is not other:
        link = DrawnBranch((one, other), lines)
        one.links.append(link)
        other.links.append(link)


def _fold(buses: dict[int, DrawnBus]) -> None:
    waiting = deque(buses.values())
    while waiting:
        bus = waiting.popleft()
        if bus.sources or bus.inverters or bus.meters or len(bus.links) not in (1, 2):
            continue
        links, bus.links = sorted(bus.links, key=lambda link: not link.closed), []
        if not links[0].closed:  # Its load is fed by no neighbour.
            bus.links = links
            continue
        neighbours = [link.other(bus) for link in links]
        for link, neighbour in zip(links, neighbours, strict=True):
            neighbour.links.remove(link)
        if len(links) == 2:
            _join(neighbours[0], neighbours[1], links[0].lines + links[1].lines)
        neighbours[0].add_load(bus.load, bus.shunt)
        neighbours[0].folded += bus.folded + 1
        del buses[bus.number]
        waiting += neighbours


def _spanning_tree(root: DrawnBus) -> dict[DrawnBus, DrawnBranch | None]:
    """Each bus with the link that reaches it, nearest first. An open link serves only where no other does."""
    arrivals: dict[DrawnBus, DrawnBranch | None] = {}
    closed: deque[tuple[DrawnBus, DrawnBranch | None]] = deque([(root, None)])
    opened: deque[tuple[DrawnBus, DrawnBranch | None]] = deque()
    while closed or opened:
        bus, arrival = (closed or opened).popleft()
        if bus not in arrivals:
            arrivals[bus] = arrival
            for link in bus.links:
                (closed if link.closed else opened).append((link.other(bus), link))
    return arrivals


def _furthest(bus: DrawnBus) -> DrawnBus:
    return next(reversed(_spanning_tree(bus)))


def _assign_branches(arrivals: dict[DrawnBus, DrawnBranch | None]) -> None:
    """The branch with most buses behind it comes first, so that side branches nest only a few deep."""
    sizes: dict[DrawnBus, int] = {}
    for bus in reversed(arrivals):
        onward = [link for link in bus.links if link is not arrivals[bus]]
        behind = {link: sizes[link.other(bus)] for link in onward if arrivals[link.other(bus)] is link}
        bus.branches = sorted(behind, key=lambda link: -behind[link])
        bus.ties = [link for link in onward if link not in behind]
        sizes[bus] = 1 + sum(behind.values())
