"""Puts standard droop inverters on a network that has none: near its loads, and sized for them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from hil.bench.network.imported import ImportedNetwork, named
from plant.grid import Grid, GridError, Inverter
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
_TAU_S = 0.02
_SMALLEST_BESIDE_MEAN = 0.5
_DEFAULT_COUNTS = (4, 8, 16, 32)
_TERMINAL_BAND, _MOST_CURRENT = 0.05, 0.8
_GOOD_BUS_BAND, _WIDEST_BUS_BAND = 0.1, 0.2
_SLOWEST_DECAY = 0.05


def demand(network: ImportedNetwork) -> dict[int, float]:
    """The apparent power of the loads on each bus. Generation counts too: it may have to be absorbed."""
    total: dict[int, float] = {}
    for load in network.loads:
        total[load.bus] = total.get(load.bus, 0.0) + abs(load.power)
    if not total:
        raise GridError("it has no loads to size inverters by. Add some, or write the bench yourself")
    return total


def place(network: ImportedNetwork, frequency_hz: float, count: int | None) -> Grid:
    """A grid that rests, stable, well inside usual limits. With no `count`, a few inverters that do."""
    bare = Grid((), network.lines, network.loads, network.shunts)
    by_bus = demand(network)
    buses = _loaded_island(bare, set(by_bus))
    if count is not None and count > len(buses):
        raise GridError(f"its {len(buses)} connected buses cannot take {count} inverters. Ask for fewer")
    weights, distances = np.array([by_bus.get(bus, 0.0) for bus in buses]), _distances(bare, buses)

    def attempt(count: int, bus_band: float) -> Grid:
        sites = _sites(distances, weights, count)
        sized = zip(sites, _ratings(distances[sites], weights), strict=True)
        units = tuple(_inverter(buses[site], rating, frequency_hz) for site, rating in sized)
        try:
            return _checked(_dispatched(replace(bare, inverters=units)), bus_band)
        except GridError as error:
            raise GridError(
                f"with {count} inverters, {error}. Ask for more with --inverters, or check the file's units"
            ) from None

    *fewer, most = [count] if count else sorted({min(n, len(by_bus)) for n in _DEFAULT_COUNTS})
    for number in fewer:
        try:
            return attempt(number, _GOOD_BUS_BAND)
        except GridError:
            continue
    return attempt(most, _WIDEST_BUS_BAND)


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _loaded_island(grid: Grid, loaded: set[int]) -> list[int]:
    islands = [island for island in grid.islands() if island & loaded]
    if len(islands) > 1:
        raise GridError(
            f"without the outside grid its loads lie on {len(islands)} islands, those of buses "
            f"{named(min(island) for island in islands)}. Close a line between them, or keep only one"
        )
    return sorted(islands[0])


def _distances(grid: Grid, buses: list[int]) -> Real:
    """The least sum of |impedance| between each two buses."""
    row = {bus: index for index, bus in enumerate(buses)}
    direct = np.full((len(buses), len(buses)), np.inf)
    for line in grid.lines:
        if line.closed and line.start in row:
            ends = row[line.start], row[line.end]
            direct[ends] = min(direct[ends], abs(line.impedance))
    return np.asarray(dijkstra(csgraph_from_dense(direct, null_value=np.inf), directed=False), float)


def _sites(distances: Real, weights: Real, count: int) -> list[int]:
    """Each next site most shortens the way, weighted by power, from the loads to their nearest site."""
    sites: list[int] = []
    nearest = np.full(len(weights), np.inf)
    for _ in range(count):
        cost = np.minimum(distances, nearest) @ weights
        cost[sites] = np.inf
        sites.append(int(cost.argmin()))
        nearest = np.minimum(nearest, distances[sites[-1]])
    return sorted(sites)


def _ratings(from_sites: Real, weights: Real) -> list[float]:
    served = np.bincount(from_sites.argmin(axis=0), weights, len(from_sites))
    served = np.maximum(served, _SMALLEST_BESIDE_MEAN * served.mean())
    return [rounded(share * weights.sum() / LOADING, 2) for share in served / served.sum()]


def _inverter(bus: int, rating: float, frequency_hz: float) -> Inverter:
    droop_p = rounded(FREQUENCY_DROOP * math.tau * frequency_hz / rating, 4)
    coupling = complex(rounded(COUPLING.real / rating, 4), rounded(COUPLING.imag / rating, 4))
    span = (-rating, rating)
    return Inverter(
        f"inv{bus}",
        bus,
        rating,
        droop_p,
        rounded(VOLTAGE_DROOP / rating, 4),
        _TAU_S,
        coupling,
        0,
        0,
        span,
        span,
        direct=True,
    )


def _dispatched(grid: Grid) -> Grid:
    """Shares P and Q by rating. To hold every terminal at 1 pu would circulate Q on resistive lines."""
    total_rating = sum(unit.rating for unit in grid.inverters)
    for _ in range(3):
        share = float(equilibrium(grid).q.sum()) / total_rating
        grid = replace(grid, inverters=tuple(replace(x, q_set=share * x.rating) for x in grid.inverters))
    grid = complete_set_points(grid, {unit.name for unit in grid.inverters}, ())
    tidy = (replace(x, p_set=rounded(x.p_set, 4), q_set=rounded(x.q_set, 4)) for x in grid.inverters)
    return replace(grid, inverters=tuple(tidy))


def _checked(grid: Grid, bus_band: float) -> Grid:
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
