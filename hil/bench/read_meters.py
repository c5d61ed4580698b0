"""A bench's meters, the names of its lines, and the window of its synchronism check."""

from __future__ import annotations

from dataclasses import replace

from hil.bench.keys import BenchKeys, MeterKeys, MeterLineKeys
from hil.bench.read_inverter import check_url
from hil.bench.read_wiring import Wiring
from hil.equipment.spec import MeterSpec, SynchronismWindow
from hil.files.per_unit import Base
from hil.files.table import show, suggest
from plant.grid import Grid

_PLACES = ("bus", "source", "line")


def read_meters(top: BenchKeys, wiring: Wiring, grid: Grid, base: Base) -> tuple[MeterSpec, ...]:
    """A meter may have the name of the switch at which it stands."""
    taken = {unit.name.casefold() for unit in grid.inverters}
    for keys in top.meter:
        if keys.name.casefold() in taken:
            raise keys.error("name", "is used twice (case does not count). Rename one of the two.")
        taken.add(keys.name.casefold())
    return tuple(_meter(keys, wiring, grid, base) for keys in top.meter)


def read_line_names(top: BenchKeys, grid: Grid) -> dict[str, int]:
    """The listed lines follow those of an imported network."""
    taken = {name.casefold() for name in (*(x.name for x in grid.inverters), *(x.name for x in grid.sources))}
    names = {}
    for index, keys in enumerate(top.network.lines, len(grid.lines) - len(top.network.lines)):
        if keys.name is not None:
            if keys.name.casefold() in taken:
                raise keys.error("name", "is used twice (case does not count). Rename one of the two.")
            taken.add(keys.name.casefold())
            names[keys.name] = index
    return names


def read_synchronism(top: BenchKeys, grid: Grid, base: Base) -> SynchronismWindow:
    usual = SynchronismWindow.for_rating(sum(unit.rating for unit in grid.inverters) * base.power_va / 1e3)
    given = {key: getattr(top.synchronism, key) for key in vars(usual) if key in top.synchronism}
    return replace(usual, **given)


def _meter(keys: MeterKeys, wiring: Wiring, grid: Grid, base: Base) -> MeterSpec:
    if sum(key in keys for key in _PLACES) != 1:
        raise keys.error("", "it needs one place. Give exactly one of bus, source and line.")
    if keys.device:
        check_url(keys, keys.device)
    spec = MeterSpec(keys.name, "bus", 0, base, url=keys.device, map_path=keys.map, sign=keys.sign)
    if keys.line is not None:
        index, bus = _line(keys.line, grid), keys.line.start
        spec = replace(spec, kind="line", place=index, at_line_end=grid.lines[index].start != bus)
    elif keys.source is not None:
        if keys.source not in (names := [source.name for source in grid.sources]):
            hint = suggest(keys.source, names) if names else "It has no [[source]]."
            raise keys.error("source", f"is {show(keys.source)}, and the bench has no such source. {hint}")
        spec, bus = (
            replace(spec, kind="source", place=keys.source),
            grid.sources[names.index(keys.source)].bus,
        )
    else:
        assert keys.bus is not None
        if not any(keys.bus in island for island in grid.islands()):
            raise keys.error("bus", f"is {keys.bus}, and the bench has no such bus. Check the number.")
        spec, bus = replace(spec, place=keys.bus), keys.bus
    return replace(spec, base=wiring.base_at(base, bus))


def _line(keys: MeterLineKeys, grid: Grid) -> int:
    found = [
        index for index, line in enumerate(grid.lines) if {line.start, line.end} == {keys.start, keys.to}
    ]
    if not found:
        raise keys.error(
            "", f"the bench has no line from bus {keys.start} to bus {keys.to}. Check both numbers."
        )
    if len(found) > 1 and "circuit" not in keys:
        raise keys.error(
            "circuit", f"is missing, and {len(found)} lines join these buses. Say which, counting from 1."
        )
    keys.within("circuit", most=len(found))
    return found[keys.circuit - 1]
