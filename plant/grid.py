"""A microgrid as data: inverters, sources, lines, shunts and loads, in per unit of one power base."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, TypeVar

LoadModel = Literal["power", "impedance"]

KNEE = 0.7
"""Below this voltage (pu) a constant-power load becomes the impedance that it is at the knee."""

_LEAST_V = 0.01
"""A dead terminal reads no less than this where a power is divided by it."""

_Item = TypeVar("_Item")


class GridError(ValueError):
    """The grid cannot be solved. The message names the cause."""


@dataclass(frozen=True)
class Battery:
    """What stands behind an inverter. It has no effect on the dynamics."""

    energy: float
    """In per unit times seconds."""
    charge: float
    charge_range: tuple[float, float]
    """The state of charge at the start, and its limits, as shares of `energy`."""
    efficiency: float = 1.0
    """Of charging, and again of discharging."""

    def charge_rate(self, p: float) -> float:
        """How fast the state of charge changes, per second, while the inverter delivers `p`."""
        return -(p / self.efficiency if p > 0 else p * self.efficiency) / self.energy


@dataclass(frozen=True)
class Inverter:
    """An EMF behind `internal_x`, under the laws of `units.droop`. P and Q are those at the terminal.

    Every other kind of unit that takes set-points is a subclass, a genset too.
    """

    noun: ClassVar[str] = "inverter"
    forms_grid: ClassVar[bool] = True
    name: str
    bus: int
    rating: float
    """Rated apparent power, and so rated current at 1 pu of voltage."""
    droop_p: float
    """λp, in rad/s per pu."""
    droop_q: float
    """λq, in pu per pu."""
    tau: float
    coupling: complex
    """Impedance between the measured terminal and the bus. Never zero."""
    p_set: float
    q_set: float
    """The nominal set-points. They are also the safe set-point."""
    p_range: tuple[float, float]
    q_range: tuple[float, float]
    """What a set-point may ever be."""
    v0: float = 1.0
    connected: bool = True
    direct: bool = False
    """A set-point acts at once, and only the measured power is filtered."""
    internal_x: float = 0.0
    """Reactance between the source and the measured terminal."""
    p_limit: float | None = None
    q_limit: float | None = None
    """The |P| and |Q| at which the inverter's own limiter would act. The model ends there."""
    p_lowest: float | None = None
    q_lowest: float | None = None
    """Where given, the other end, and `p_limit` or `q_limit` is then only the highest."""
    battery: Battery | None = None

    @property
    def p_limits(self) -> tuple[float, float]:
        return _ends(self.p_lowest, self.p_limit)

    @property
    def q_limits(self) -> tuple[float, float]:
        return _ends(self.q_lowest, self.q_limit)

    @property
    def valid_outputs(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The ranges of P and of Q in which the model holds. They have no end if the limiter is simulated."""
        if self.past_limiter(-math.inf, -math.inf):
            return self.p_limits, self.q_limits
        return (-math.inf, math.inf), (-math.inf, math.inf)

    @property
    def has_curves(self) -> bool:
        """Whether it rests on something other than straight droop lines. It then has a `shift_at_rest`."""
        return False

    @property
    def impedance(self) -> complex:
        """Between the source and the bus."""
        return self.coupling + 1j * self.internal_x

    @property
    def p_nominal(self) -> float:
        """In a simulation `p_set` and `q_set` move, and these two stay."""
        return self.p_set

    @property
    def q_nominal(self) -> float:
        return self.q_set

    def equation_values(self) -> dict[str, float]:
        """Those parameters of its equations that are not attributes."""
        return {}

    def parameter(self, name: str) -> float:
        values = self.equation_values()
        return values[name] if name in values else float(getattr(self, name))

    def droop_equivalent(self, shift: complex = 0j) -> Inverter:
        """A droop inverter with the same coupling, whose terminal rests where this unit's does.

        `shift` is what the unit's curves add to its set-points of P and Q.
        """
        return self

    def as_plain_droop(self, **changes: Any) -> Inverter:
        """With only the fields of this class."""
        return Inverter(**{field.name: getattr(self, field.name) for field in fields(Inverter)} | changes)

    def shift_at_rest(self, omega: float, v: float, power: complex, shift: complex) -> complex:
        """The shift that its curves ask for, where `shift` has led to that state. At rest the two agree."""
        return 0j

    def source_voltage(self, v: float, p: float, q: float) -> float:
        """The voltage that the Q droop sets, from what is measured at the terminal."""
        drop = self.internal_x / max(v, _LEAST_V)
        return math.hypot(v + drop * q, drop * p)

    def past_limiter(self, p: float, q: float) -> str | None:
        """Words for an output at which the inverter's own limiter would act. None if it would not."""
        channels = ("p", p, self.p_limits, self.p_lowest), ("q", q, self.q_limits, self.q_lowest)
        for stem, output, (low, high), lowest in channels:
            if output < low or output > high:
                limit = f"{high:.4g}" if lowest is None else f"{low:.4g} to {high:.4g}"
                return f"{stem.upper()} is {output:.4g} pu, past its {stem}_limit_pu of {limit}"
        return None


@dataclass(frozen=True)
class Source:
    """A grid simulator or a utility: a stiff voltage behind `impedance`, whose angle turns at `omega`."""

    name: str
    bus: int
    impedance: complex
    """Never zero."""
    voltage: float = 1.0
    omega: float = 0.0
    """Its frequency less nominal, in rad/s."""
    voltage_range: tuple[float, float] = (1.0, 1.0)
    omega_range: tuple[float, float] = (0.0, 0.0)
    """What a certificate covers: any steps within them, with no jump of phase."""
    connected: bool = True


@dataclass(frozen=True)
class Line:
    """A π section behind an ideal transformer of complex ratio `tap`:1 at the `start` side."""

    start: int
    end: int
    impedance: complex
    charging: complex = 0j
    """Total shunt admittance; half of it stands at each end."""
    tap: complex = 1 + 0j
    closed: bool = True


@dataclass(frozen=True)
class Shunt:
    bus: int
    admittance: complex


@dataclass(frozen=True)
class Load:
    """Draws `power` at 1 pu of voltage. A grid has at most one load of each model on a bus."""

    bus: int
    power: complex
    model: LoadModel = "power"


@dataclass(frozen=True)
class Grid:
    inverters: tuple[Inverter, ...]
    lines: tuple[Line, ...]
    loads: tuple[Load, ...]
    shunts: tuple[Shunt, ...] = ()
    sources: tuple[Source, ...] = ()

    def index(self, name: str) -> int:
        """Position of the inverter called `name`."""
        return [inverter.name for inverter in self.inverters].index(name)

    def islands(self) -> list[set[int]]:
        """Sets of buses joined by closed lines, ordered by their lowest bus."""
        placed: list[Inverter | Load | Shunt | Source] = [*self.inverters, *self.loads]
        placed += [*self.shunts, *self.sources]
        neighbours: dict[int, set[int]] = {item.bus: set() for item in placed}
        for line in self.lines:
            neighbours.setdefault(line.start, set())
            neighbours.setdefault(line.end, set())
            if line.closed:
                neighbours[line.start].add(line.end)
                neighbours[line.end].add(line.start)
        islands: list[set[int]] = []
        seen: set[int] = set()
        for bus in sorted(neighbours):
            if bus in seen:
                continue
            island, frontier = {bus}, [bus]
            while frontier:
                fresh = neighbours[frontier.pop()] - island
                island |= fresh
                frontier.extend(fresh)
            seen |= island
            islands.append(island)
        return islands

    def live_buses(self) -> list[int]:
        """Buses that a connected inverter or source feeds, in rising order."""
        fed = {inverter.bus for inverter in self.inverters if inverter.connected}
        fed |= {source.bus for source in self.sources if source.connected}
        return sorted(bus for island in self.islands() if island & fed for bus in island)

    def stranded(self) -> list[Inverter]:
        """The connected following inverters on whose islands nothing forms the grid."""
        following = [unit for unit in self.inverters if unit.connected and not unit.forms_grid]
        formed = {unit.bus for unit in self.inverters if unit.connected and unit.forms_grid}
        formed |= {source.bus for source in self.sources if source.connected}
        dead = [island for island in (self.islands() if following else ()) if not island & formed]
        return [unit for unit in following if any(unit.bus in island for island in dead)]

    def ties(self) -> list[int]:
        """Positions of the connected sources that closed lines join to a connected inverter."""
        if not any(source.connected for source in self.sources):
            return []
        fed = {inverter.bus for inverter in self.inverters if inverter.connected}
        reached = {bus for island in self.islands() if island & fed for bus in island}
        return [i for i, source in enumerate(self.sources) if source.connected and source.bus in reached]

    def phase_shifts(self, reference: int) -> dict[int, float]:
        """The angle that transformers alone put between the reference bus and each bus of its island."""
        neighbours: dict[int, list[tuple[int, float]]] = {}
        for line in self.lines:
            if line.closed:
                neighbours.setdefault(line.start, []).append((line.end, -cmath.phase(line.tap)))
                neighbours.setdefault(line.end, []).append((line.start, cmath.phase(line.tap)))
        shifts, reached = {reference: 0.0}, [reference]
        for bus in reached:
            for other, shift in neighbours.get(bus, ()):
                if other not in shifts:
                    shifts[other] = shifts[bus] + shift
                    reached.append(other)
        return shifts

    def source_voltages(self) -> list[complex]:
        """The sources at rest. On each island the first is at angle 0, and the rest are in phase with it."""
        shifts: dict[int, float] = {}
        for source in self.sources:
            if source.connected and source.bus not in shifts:
                shifts |= self.phase_shifts(source.bus)
        return [cmath.rect(source.voltage, shifts.get(source.bus, 0.0)) for source in self.sources]

    def with_load(self, load: Load) -> Grid:
        """`load` takes the place of the load of its model on its bus, or is added."""
        for index, old in enumerate(self.loads):
            if (old.bus, old.model) == (load.bus, load.model):
                return replace(self, loads=_put(self.loads, index, load))
        return replace(self, loads=(*self.loads, load))

    def with_line(self, index: int, line: Line) -> Grid:
        return replace(self, lines=_put(self.lines, index, line))

    def with_inverter(self, inverter: Inverter) -> Grid:
        """`inverter` takes the place of the one of its name."""
        return replace(self, inverters=_put(self.inverters, self.index(inverter.name), inverter))

    def source_index(self, name: str) -> int:
        """Position of the source called `name`."""
        return [source.name for source in self.sources].index(name)

    def with_source(self, source: Source) -> Grid:
        """`source` takes the place of the one of its name."""
        return replace(self, sources=_put(self.sources, self.source_index(source.name), source))


def _ends(lowest: float | None, limit: float | None) -> tuple[float, float]:
    highest = math.inf if limit is None else limit
    return -highest if lowest is None else lowest, highest


def _put(items: tuple[_Item, ...], index: int, item: _Item) -> tuple[_Item, ...]:
    return (*items[:index], item, *items[index + 1 :])
