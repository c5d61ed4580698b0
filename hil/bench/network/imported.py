"""What both network readers build, and the checks that they share."""

from __future__ import annotations

import cmath
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from hil.bench.network.file_unit import FileUnit
from hil.files import limits
from plant.grid import Grid, Line, Load, LoadModel, Shunt

_MOST_NAMED = 8
_SWITCH_SHARE = 1e-6


class NetworkFileError(Exception):
    """Names the element or line, what was found and what to do. The caller adds the file."""


@dataclass(frozen=True)
class Supply:
    """An outside grid, or a generator that holds its voltage. A bench has sources and inverters instead."""

    label: str
    bus: int
    voltage: float = 1.0
    p: float = 0.0
    """What a generator is set to give."""
    impedance: complex | None = None
    """Of an outside grid, if the file gives it."""


@dataclass(frozen=True)
class ImportedNetwork:
    lines: tuple[Line, ...]
    loads: tuple[Load, ...]
    shunts: tuple[Shunt, ...]
    bus_voltage_v: Mapping[int, float]
    """Nominal, line to line. A bus whose file gives none is left out."""
    notes: tuple[str, ...]
    """What the user should be told about how the file was read."""
    frequency_hz: float | None = None
    """None where the format states none."""
    outside: tuple[Supply, ...] = ()
    generators: tuple[Supply, ...] = ()
    flows: Mapping[int, float] = field(default_factory=dict)
    """The apparent power that each bus draws or gives, whichever is more: either may come alone."""
    star_buses: frozenset[int] = frozenset()
    """Inside three-winding transformers."""
    units: tuple[FileUnit, ...] = ()
    """What a bench's units could replace. Each is also among the loads, `outside` or `generators`."""
    replaced: tuple[FileUnit, ...] = ()
    """What a bench's units do replace. These are in no other field."""

    def islands(self) -> list[set[int]]:
        """The buses that closed lines join. A bus with nothing on it is an island too."""
        joined = Grid((), self.lines, self.loads, self.shunts).islands()
        every = {*self.bus_voltage_v, *self.flows, *(x.bus for x in (*self.outside, *self.generators))}
        every |= {x.bus for x in self.replaced}
        return joined + [{bus} for bus in sorted(every.difference(*joined))]

    def island_of(self, bus: int) -> ImportedNetwork:
        kept = next((island for island in self.islands() if bus in island), None)
        if kept is None:
            raise NetworkFileError(f"it has no bus {bus} in service, so no island holds it. Name another")
        others = sorted({bus for island in self.islands() for bus in island} - kept)
        loaded = [bus for bus in others if any(load.bus == bus for load in self.loads)]
        note = f"only the island of bus {bus} is taken. Left out are buses {named(others)}"
        note += f", with the loads on {named(loaded)}" if loaded else ""
        return replace(
            self,
            lines=tuple(line for line in self.lines if {line.start, line.end} <= kept),
            loads=tuple(x for x in self.loads if x.bus in kept),
            shunts=tuple(x for x in self.shunts if x.bus in kept),
            outside=tuple(x for x in self.outside if x.bus in kept),
            generators=tuple(x for x in self.generators if x.bus in kept),
            units=tuple(x for x in self.units if x.bus in kept),
            replaced=tuple(x for x in self.replaced if x.bus in kept),
            bus_voltage_v={bus: volts for bus, volts in self.bus_voltage_v.items() if bus in kept},
            flows={bus: flow for bus, flow in self.flows.items() if bus in kept},
            notes=(*self.notes, note) if others else self.notes,
        )


def named(items: Iterable[object]) -> str:
    """A list for a message, cut short if it is long."""
    words = [str(item) for item in items]
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return ", ".join(words[:_MOST_NAMED]) + more


def check_size(buses: int, branches: int) -> None:
    for count, most, what in ((buses, limits.MOST_BUSES, "buses"), (branches, limits.MOST_LINES, "branches")):
        if count > most:
            raise NetworkFileError(
                f"it has {count} {what}, and the limit is {most}. Cut out the microgrid's part"
            )
    if not buses:
        raise NetworkFileError("it has no buses")


class Builder:
    """Collects elements in per unit. What shares a bus is summed."""

    def __init__(self, replaced: Collection[str]) -> None:
        self._to_replace = frozenset(replaced)
        self._units: list[FileUnit] = []
        self._replaced: list[FileUnit] = []
        self.lines: list[Line] = []
        self.bus_voltage_v: dict[int, float] = {}
        self.notes: list[str] = []
        self.outside: list[Supply] = []
        self.generators: list[Supply] = []
        self.star_buses: set[int] = set()
        self._gross: dict[tuple[int, bool], complex] = defaultdict(complex)
        self._loads: dict[tuple[int, LoadModel], complex] = defaultdict(complex)
        self._shunts: dict[int, complex] = defaultdict(complex)

    def is_replaced(self, unit: FileUnit | None) -> bool:
        """Records `unit`. Unless the bench replaces it, the caller goes on to add its power."""
        if unit is None:
            return False
        replaced = unit.element in self._to_replace
        (self._replaced if replaced else self._units).append(unit)
        return replaced

    def load(self, bus: int, power: complex, model: LoadModel = "power") -> None:
        self._loads[bus, model] += power
        self._gross[bus, power.real < 0] += power

    def shunt(self, bus: int, admittance: complex) -> None:
        self._shunts[bus] += admittance

    def line(self, label: str, line: Line) -> None:
        if line.start == line.end:
            raise NetworkFileError(f"{label} starts and ends at bus {line.start}. Correct it or remove it")
        if line.impedance == 0:
            raise NetworkFileError(f"{label} has no impedance. Give it one, or merge its two buses")
        if not all(map(cmath.isfinite, (line.impedance, 1 / line.impedance, line.charging, line.tap))):
            raise NetworkFileError(
                f"{label} has an impedance, charging or ratio that is not finite. Correct it"
            )
        self.lines.append(line)

    def switch_impedance(self) -> float:
        """A switch stays a line, so that both buses keep their numbers. It is tiny beside the median line."""
        return _SWITCH_SHARE * statistics.median([abs(line.impedance) for line in self.lines] or [1.0])

    def dc_line(self, label: str, start: int, drawn: complex, end: int, given: complex) -> None:
        self.load(start, drawn)
        self.load(end, -given)
        self.notes.append(
            f"{label} is read as a constant load at bus {start}, and a negative one at bus {end}"
        )

    def half_open(self, line: Line, live: int) -> Line:
        """Adds what a line that is open at its other end draws at bus `live`; returns it open.

        Its charging stays in that shunt, so that it is not counted twice if the line is closed later.
        """
        half = line.charging / 2
        drawn = half + half / (1 + half * line.impedance)
        self.shunt(live, drawn / abs(line.tap) ** 2 if live == line.start else drawn)
        return replace(line, charging=0j, closed=False)

    def note(self, sentence: str, items: Iterable[object]) -> None:
        """Says `sentence` of `items`, if there are any."""
        if listed := named(items):
            self.notes.append(f"{sentence}: {listed}")

    def finish(self, frequency_hz: float | None = None) -> ImportedNetwork:
        if not all(map(cmath.isfinite, (*self._gross.values(), *self._shunts.values()))):
            raise NetworkFileError("a load or shunt is too large to be a number. Correct it")
        if unknown := self._to_replace - {unit.element for unit in self._replaced}:
            known = named(repr(unit.element) for unit in (*self._units, *self._replaced)) or "none"
            raise NetworkFileError(
                f"the bench's network.replaced names {named(map(repr, sorted(unknown)))}, but the file has "
                f"no such generator or storage in service. Correct the list; the file has {known}"
            )
        flows: dict[int, float] = {}
        for (bus, _), power in self._gross.items():
            if power:
                flows[bus] = max(flows.get(bus, 0.0), abs(power))
        return ImportedNetwork(
            tuple(self.lines),
            tuple(Load(bus, power, model) for (bus, model), power in sorted(self._loads.items()) if power),
            tuple(Shunt(bus, admittance) for bus, admittance in sorted(self._shunts.items()) if admittance),
            self.bus_voltage_v,
            tuple(self.notes),
            frequency_hz,
            tuple(self.outside),
            tuple(self.generators),
            flows,
            frozenset(self.star_buses),
            tuple(self._units),
            tuple(self._replaced),
        )
