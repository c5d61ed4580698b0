"""What both network readers build, and the checks that they share."""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from hil.files import limits
from plant.grid import Line, Load, LoadModel, Shunt

_MOST_NAMED = 8


class Unreadable(Exception):
    """Names the element or line, what was found and what to do. The caller adds the file."""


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


def named(items: Iterable[object]) -> str:
    """A list for a message, cut short if it is long."""
    words = [str(item) for item in items]
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return ", ".join(words[:_MOST_NAMED]) + more


def check_size(buses: int, branches: int) -> None:
    for count, most, what in ((buses, limits.MOST_BUSES, "buses"), (branches, limits.MOST_LINES, "branches")):
        if count > most:
            raise Unreadable(f"it has {count} {what}, and the limit is {most}. Cut out the microgrid's part")
    if not buses:
        raise Unreadable("it has no buses")


class Builder:
    """Collects elements in per unit. What shares a bus is summed."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.bus_voltage_v: dict[int, float] = {}
        self.notes: list[str] = []
        self._loads: dict[tuple[int, LoadModel], complex] = defaultdict(complex)
        self._shunts: dict[int, complex] = defaultdict(complex)

    def load(self, bus: int, power: complex, model: LoadModel = "power") -> None:
        self._loads[bus, model] += power

    def shunt(self, bus: int, admittance: complex) -> None:
        self._shunts[bus] += admittance

    def line(self, label: str, line: Line) -> None:
        if line.start == line.end:
            raise Unreadable(f"{label} starts and ends at bus {line.start}. Correct it or remove it")
        if line.impedance == 0:
            raise Unreadable(f"{label} has no impedance. Give it one, or merge its two buses")
        if not all(map(cmath.isfinite, (line.impedance, 1 / line.impedance, line.charging, line.tap))):
            raise Unreadable(f"{label} has an impedance, charging or ratio that is not finite. Correct it")
        self.lines.append(line)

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

    def drop_outside_grid(self, sources: Iterable[str]) -> None:
        self.note("the outside grid is dropped, so the inverters alone supply the network", sources)

    def finish(self, frequency_hz: float | None = None) -> ImportedNetwork:
        if not all(map(cmath.isfinite, (*self._loads.values(), *self._shunts.values()))):
            raise Unreadable("a load or shunt is too large to be a number. Correct it")
        return ImportedNetwork(
            tuple(self.lines),
            tuple(Load(bus, power, model) for (bus, model), power in sorted(self._loads.items()) if power),
            tuple(Shunt(bus, admittance) for bus, admittance in sorted(self._shunts.items()) if admittance),
            self.bus_voltage_v,
            tuple(self.notes),
            frequency_hz,
        )
