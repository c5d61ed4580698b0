"""Chooses which of a network's generators and storage to keep as units, and places inverters beside them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from hil.bench.network.imported import ImportedNetwork, Supply
from hil.bench.network.kept_unit import KeptUnit, completed
from hil.bench.network.placement import Placement, place, placements, rounded
from plant.grid import GridError, Load, Source
from plant.powerflow import equilibrium

GUESSED_HZ = 60.0
GUESSED_STIFFNESS, _GUESSED_R_TO_X = 20, 0.1
"""Of an outside grid: its short-circuit power over the network's load, and its R over X."""
MOST_UNITS = 24
"""That the proof of a site covers."""
_RESERVES = (0.15, 0.35)
"""The shares of rating that forming units keep free for load steps, in the order in which they are tried."""
_ROOM_FOR_INVERTERS = (5, 9, 17)
_TERMINAL_BAND, _MOST_CURRENT = 0.07, 0.95


@dataclass(frozen=True)
class Site:
    network: ImportedNetwork
    """Without the elements that `kept` replaces."""
    placed: Placement
    """The placed inverters, and the source."""
    kept: tuple[KeptUnit, ...]
    too_small: int = 0
    """How many more could be kept, but for `MOST_UNITS`."""
    why_none_kept: str = ""


def choose_site(
    read: Callable[[Collection[str]], ImportedNetwork],
    count: int | None,
    keep_grid: bool,
    refusal: Callable[[Site], str | None],
) -> Site:
    """With kept units if `refusal` finds nothing against such a site, and else with placed inverters alone.

    `read` gives the network less the named elements. `count` is the number of inverters to place.
    """
    network = read(())
    hz, ties = network.frequency_hz or GUESSED_HZ, _ties(network) if keep_grid else [()]
    why: str | None = None
    for units in dict.fromkeys(_candidates(network, keep_grid, reserve) for reserve in _RESERVES):
        for sources in ties if units else ():
            try:
                site = _keeping(read, units, hz, count, sources)
            except GridError as error:
                why = str(error)
                continue
            if (why := refusal(site)) is None:
                return replace(site, too_small=len(units) - len(site.kept))
            break
    for sources in ties:
        try:
            return Site(network, place(network, hz, count, sources), (), why_none_kept=why or "")
        except GridError as error:
            problem = error
    raise problem


def _ties(network: ImportedNetwork) -> list[tuple[Source, ...]]:
    """The outside grid as a source: at the file's voltage, and else at 1 pu."""
    if not network.outside:
        raise GridError("its island has no outside grid to keep. Leave out --keep-grid")
    guess = complex(_GUESSED_R_TO_X, 1) / (GUESSED_STIFFNESS * sum(network.flows.values()))
    supply = network.outside[0]  # A certificate covers one source.
    z, voltage = supply.impedance or guess, supply.voltage if 0.8 <= supply.voltage <= 1.2 else 1.0
    source = Source(f"grid{supply.bus}", supply.bus, complex(rounded(z.real, 4), rounded(z.imag, 4)))
    return [(replace(source, voltage=each),) for each in dict.fromkeys((voltage, 1.0))]


def _candidates(network: ImportedNetwork, keep_grid: bool, reserve: float) -> tuple[KeptUnit, ...]:
    """The units that can be kept, from the largest rating down."""
    load = sum(network.flows.values())
    unsupplied = sum(x.power.real for x in network.loads) - sum(x.p for x in network.generators)
    units = (
        completed(x, max(unsupplied, 0.0) / len(network.outside) if x.slack else x.power, load, reserve)
        for x in network.units
        if not (x.slack and keep_grid)
    )
    return tuple(sorted(filter(None, units), key=lambda unit: -unit.rating))


def _keeping(
    read: Callable[[Collection[str]], ImportedNetwork],
    units: Sequence[KeptUnit],
    frequency_hz: float,
    count: int | None,
    sources: tuple[Source, ...],
) -> Site:
    """Keeps as many of `units` as fit beside the inverters."""
    problem = GridError(f"{count} inverters leave no room, as the proof of a site covers {MOST_UNITS} units")
    rooms = [count] if count else _ROOM_FOR_INVERTERS
    for number in dict.fromkeys(min(len(units), MOST_UNITS - room) for room in rooms if room < MOST_UNITS):
        kept = units[:number]
        network = read([unit.file.element for unit in kept])
        if count is None and number + len({x.bus for x in network.generators}) >= MOST_UNITS:
            problem = GridError(
                f"too many hold their voltage, as the proof of a site covers {MOST_UNITS} units"
            )
            continue
        holding = {x.file.bus for x in kept if x.file.holds_voltage}
        holding -= {x.bus for x in (*network.outside, *network.generators)}
        holding -= {x.file.bus for x in kept if x.file.slack}
        # If the generators cannot hold their voltage within their ratings, they give no Q.
        for held in (holding, set()) if holding else (holding,):
            stand_ins = _with_stand_ins(network, kept, held)
            wanted, most = count and count + len(held), MOST_UNITS - number + len(held)
            try:
                for placed in placements(stand_ins, frequency_hz, wanted, sources, most):
                    try:
                        return _site(network, placed, kept, held)
                    except GridError as error:
                        problem = error
            except GridError as error:
                problem = error
    raise problem


def _holds(unit: KeptUnit, held: set[int]) -> bool:
    return unit.file.holds_voltage and unit.file.bus in held


def _with_stand_ins(network: ImportedNetwork, kept: Sequence[KeptUnit], held: set[int]) -> ImportedNetwork:
    """For the power flow, each unit is a negative load, or on the buses in `held` a generator."""
    loads = defaultdict(complex, {(x.bus, x.model): x.power for x in network.loads})
    flows, generators = dict(network.flows), list(network.generators)
    for unit in kept:
        bus = unit.file.bus
        if _holds(unit, held):
            generators.append(Supply(str(unit.file), bus, p=unit.power.real))
        elif unit.power:
            loads[bus, "power"] -= unit.power_at_bus
            flows[bus] = max(flows.get(bus, 0.0), abs(unit.power))
    return replace(
        network,
        loads=tuple(Load(bus, power, model) for (bus, model), power in loads.items()),
        flows=flows,
        generators=tuple(generators),
        outside=(*network.outside, *(Supply(str(x.file), x.file.bus) for x in kept if x.file.slack)),
    )


def _site(network: ImportedNetwork, placed: Placement, kept: Sequence[KeptUnit], held: set[int]) -> Site:
    """Takes out the inverters on the buses in `held`, and gives their Q to the generators there."""
    grid, point = placed.grid, equilibrium(placed.grid)
    q_at = {
        x.bus: float(q - x.coupling.imag * (p**2 + q**2) / v**2)
        for x, v, p, q in zip(grid.inverters, point.v, point.p, point.q, strict=True)
    }
    if held and not (placed.scheduled and held <= q_at.keys()):
        raise GridError("the generators cannot hold their voltage at the file's P")

    def at_rest() -> Iterator[KeptUnit]:
        for unit in kept:
            bus = unit.file.bus
            if _holds(unit, held):
                share = unit.rating / sum(x.rating for x in kept if x.file.bus == bus and _holds(x, held))
                unit = replace(unit, power=complex(unit.power.real, share * q_at[bus]))
            at_bus = abs(point.bus_voltages[bus])
            v = abs(at_bus + unit.coupling * unit.power_at_bus.conjugate() / at_bus)
            current = abs(unit.power) / unit.rating
            if abs(v - 1) > _TERMINAL_BAND or (unit.file.holds_voltage and current > _MOST_CURRENT):
                raise GridError(f"{unit.file} would rest at {v:.2f} pu and {current:.0%} of its rating")
            yield replace(unit, v0=v)

    others = tuple(x for x in grid.inverters if x.bus not in held)
    return Site(network, replace(placed, grid=replace(grid, inverters=others)), tuple(at_rest()))
