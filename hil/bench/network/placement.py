"""Puts standard droop inverters on one island: for its generators, near its loads, sized for their flow."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from hil.bench.network.imported import ImportedNetwork
from hil.files.limits import MOST_INVERTERS
from plant.grid import Grid, GridError, Inverter, Source
from plant.network import Real
from plant.powerflow import complete_set_points, equilibrium
from plant.stability import modes

LOADING = 0.45
"""The share of its rating that an inverter carries at rest."""
FREQUENCY_DROOP = 0.01
VOLTAGE_DROOP = 0.05
"""By these shares rated P moves the frequency, and rated Q the voltage."""
COUPLING = 0.015 + 0.15j
"""In per unit of the inverter's own rating."""
TAU_S = 0.02
_FLOORS = (0.5, 1e-3)
"""The smallest rating beside the mean. The second suits a network of several voltage levels."""
_DEFAULT_COUNTS = (4, 8, 16, 32)
_MOST_LOADING, _RESIZINGS = 0.55, 5
_TERMINAL_BAND, _MOST_CURRENT = 0.05, 0.8
_GOOD_BUS_BAND, _WIDEST_BUS_BAND = 0.1, 0.2
_SLOWEST_DECAY = 0.05


@dataclass(frozen=True)
class Placement:
    grid: Grid
    scheduled: bool
    """The generators' inverters give the file's P. Otherwise all share by rating."""


def place(
    network: ImportedNetwork, frequency_hz: float, count: int | None, sources: tuple[Source, ...] = ()
) -> Placement:
    """A grid that rests, stable, well inside usual limits. With no `count`, a few inverters that do."""
    if count is not None and count > (buses := len(set().union(*network.islands()) - network.star_buses)):
        raise GridError(f"its {buses} connected buses cannot take {count} inverters. Ask for fewer")
    try:
        return next(placements(network, frequency_hz, count, sources))
    except GridError as error:
        raise GridError(f"{error}. Ask for more with --inverters, or check the file's units") from None


def placements(
    network: ImportedNetwork,
    frequency_hz: float,
    count: int | None,
    sources: tuple[Source, ...],
    most: int = MOST_INVERTERS,
) -> Iterator[Placement]:
    """Each grid that `place` could give, the best first. Raises GridError if there is none."""
    bare = Grid((), network.lines, network.loads, network.shunts, sources)
    buses = sorted(set().union(*network.islands()) - network.star_buses)
    weights, distances = np.array([network.flows.get(bus, 0.0) for bus in buses]), _distances(bare, buses)
    schedule: dict[int, float] = defaultdict(float)
    for generator in network.generators:
        schedule[generator.bus] += generator.p
    # Where generators hold the voltage, the one that balances them is a generator too.
    slack = [supply.bus for supply in network.outside if schedule and not sources]
    given = list(dict.fromkeys([*slack, *sorted(schedule, key=lambda bus: -abs(schedule[bus]))]))
    schedule = {bus: p for bus, p in schedule.items() if bus not in slack}

    def attempt(count: int, scheduled: bool, floor: float, bus_band: float) -> Placement:
        sites = _sites(distances, weights, [buses.index(bus) for bus in given[:count]], count)
        chosen = [buses[site] for site in sites]
        served = _floored(np.bincount(distances[sites].argmin(axis=0), weights, count), floor)
        served *= weights.sum() / served.sum()
        if scheduled:
            # A generator may have to carry any share of the load, until the power flow shows its own.
            flows = np.where([bus in given for bus in chosen], weights.sum(), served)
            grid = _scheduled(bare, chosen, flows, served, schedule, frequency_hz)
        else:
            grid = _shared(bare, chosen, served, frequency_hz)
        return Placement(_checked(grid, bus_band), scheduled)

    usual = {min(n, max(len(network.flows), len(given))) for n in _DEFAULT_COUNTS}
    if given:
        usual = {min(len(given) + more, len(buses), MOST_INVERTERS) for more in (0, *_DEFAULT_COUNTS)}
    counts = sorted({min(n, most, len(buses)) for n in ([count] if count else usual)})
    ways, found = (True, False) if schedule else (False,), False
    bands = [*((n, _GOOD_BUS_BAND) for n in counts), (counts[-1], _WIDEST_BUS_BAND)]
    for (number, band), floor, way in itertools.product(bands, _FLOORS, ways):
        try:
            yield attempt(number, way, floor, band)
            found = True
        except GridError as error:
            problem = error
    if not found:
        raise GridError(f"with {counts[-1]} inverters, {problem}")


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _distances(grid: Grid, buses: list[int]) -> Real:
    """The least sum of |impedance| between each two of `buses`."""
    ends = {bus for line in grid.lines for bus in (line.start, line.end)}
    row = {bus: index for index, bus in enumerate([*buses, *ends.difference(buses)])}
    direct = np.full((len(row), len(row)), np.inf)
    for line in grid.lines:
        if line.closed:
            at = row[line.start], row[line.end]
            direct[at] = min(direct[at], abs(line.impedance))
    least = np.asarray(dijkstra(csgraph_from_dense(direct, null_value=np.inf), directed=False), float)
    return least[: len(buses), : len(buses)]


def _sites(distances: Real, weights: Real, given: list[int], count: int) -> list[int]:
    """Each further site most shortens the way, weighted by power, from the loads to their nearest site."""
    sites = list(given)
    nearest = distances[sites].min(axis=0, initial=np.inf)
    while len(sites) < count:
        cost = np.minimum(distances, nearest) @ weights
        cost[sites] = np.inf
        sites.append(int(cost.argmin()))
        nearest = np.minimum(nearest, distances[sites[-1]])
    return sorted(sites)


def _floored(flows: NDArray[Any], floor: float) -> Real:
    return np.asarray(np.maximum(flows, floor * flows.mean()), float)


def _with_inverters(bare: Grid, buses: list[int], flows: Real, frequency_hz: float) -> Grid:
    units = []
    for bus, flow in zip(buses, flows, strict=True):
        rating = rounded(flow / LOADING, 2)
        droops = FREQUENCY_DROOP * math.tau * frequency_hz / rating, VOLTAGE_DROOP / rating
        span = (-rating, rating)
        units.append(
            Inverter(
                f"inv{bus}", bus, rating, *droops, TAU_S, COUPLING / rating, 0, 0, span, span, direct=True
            )
        )
    return replace(bare, inverters=tuple(units))


def _shared(bare: Grid, buses: list[int], flows: Real, frequency_hz: float) -> Grid:
    """Shares P and Q by rating. To hold every terminal at 1 pu would circulate Q on resistive lines.

    Lines and capacitors have flows of their own, so an inverter that carries more than planned grows.
    """
    idle = sum(x.admittance for x in bare.shunts) + sum(x.charging for x in bare.lines if x.closed)
    flows = flows * max(1.0, abs(idle) / flows.sum())
    for _ in range(_RESIZINGS):
        grid = _with_inverters(bare, buses, flows, frequency_hz)
        total = sum(unit.rating for unit in grid.inverters)
        if grid.sources:  # Little then flows through them, and opening them changes little.
            share = sum((load.power for load in grid.loads), 0j) / total
            grid = _set(grid, {x.bus: share * x.rating for x in grid.inverters})
        else:
            for _ in range(3):
                q = float(equilibrium(grid).q.sum()) / total
                grid = _set(grid, {x.bus: 1j * q * x.rating for x in grid.inverters})
            grid = complete_set_points(grid, {unit.name for unit in grid.inverters}, ())
        carried = _carried(grid)
        if (carried <= _MOST_LOADING * np.array([unit.rating for unit in grid.inverters])).all():
            break
        flows = np.maximum(flows, carried)
    return grid


def _scheduled(
    bare: Grid, buses: list[int], flows: Real, least: Real, schedule: Mapping[int, float], frequency_hz: float
) -> Grid:
    """The generators' inverters give the file's P, and the others the rest. All hold 1 pu."""
    for _ in range(_RESIZINGS):
        grid = _with_inverters(bare, buses, flows, frequency_hz)
        names = {unit.name for unit in grid.inverters}
        grid = _set(grid, {bus: complex(schedule.get(bus, 0.0)) for bus in buses})
        if grid.sources:
            held = equilibrium(replace(grid, inverters=tuple(replace(x, droop_q=0) for x in grid.inverters)))
            grid = _set(grid, dict(zip(buses, held.p + 1j * held.q, strict=True)))
        else:
            free = {unit.name for unit in grid.inverters if unit.bus not in schedule}
            if not free:
                raise GridError("no inverter is left to balance the generators")
            grid = complete_set_points(grid, free, names)
        flows = np.maximum(_carried(grid), least)
    return grid


def _set(grid: Grid, powers: Mapping[int, complex]) -> Grid:
    units = (
        replace(x, p_set=float(powers[x.bus].real), q_set=float(powers[x.bus].imag)) for x in grid.inverters
    )
    return replace(grid, inverters=tuple(units))


def _carried(grid: Grid) -> Real:
    point = equilibrium(grid)
    return np.asarray(np.hypot(point.p, point.q))


def _checked(grid: Grid, bus_band: float) -> Grid:
    grid = _set(grid, {x.bus: complex(_tidy(x.p_set, x), _tidy(x.q_set, x)) for x in grid.inverters})
    point = equilibrium(grid)
    for unit, v, p, q in zip(grid.inverters, point.v, point.p, point.q, strict=True):
        current = math.hypot(p, q) / v / unit.rating
        if abs(v - 1) > _TERMINAL_BAND or current > _MOST_CURRENT:
            raise GridError(
                f"the one at bus {unit.bus} would rest at {v:.2f} pu and {current:.0%} of its current"
            )
    for bus, voltage in point.bus_voltages.items():
        if abs(abs(voltage) - 1) > bus_band:
            raise GridError(f"bus {bus} would rest at {abs(voltage):.2f} pu")
    if modes(grid).real.max() > -_SLOWEST_DECAY:
        raise GridError("the droop controls would not come to rest")
    return grid


def _tidy(power: float, unit: Inverter) -> float:
    return rounded(power, 4) if abs(power) > 1e-6 * unit.rating else 0.0
