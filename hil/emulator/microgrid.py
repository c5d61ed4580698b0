"""The plant on a clock: it is integrated up to the present whenever somebody looks at it."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from hil.bench.bench import Bench
from hil.scenario.scenario import AvailableStep, InverterSwitch, LineSwitch, LoadStep, SourceStep
from plant.battery import ChargeCounter
from plant.dynamics import Simulator
from plant.grid import Grid
from plant.network import Complex, Real
from plant.units.following import FollowingInverter

_SAME_INSTANT_S = 1e-7
_MOST_ROWS = 4096
GridEvent = LoadStep | AvailableStep | LineSwitch | InverterSwitch | SourceStep


class TerminalState(NamedTuple):
    """One inverter's true state, in per unit."""

    v: float
    omega: float
    p: float
    q: float
    angle: float
    """From the first connected inverter's; not wrapped."""
    connected: bool


class TrueStates(NamedTuple):
    """A row for each of some integration steps and jumps. The last axis is the inverter."""

    times_s: list[float]
    terminals: Real
    """Each row has the angles, the ω and the voltages."""
    powers: Complex
    connected: list[bool]
    unsettled: float
    """The largest error that solving for the loads has left so far."""


def changed(grid: Grid, event: GridEvent) -> Grid:
    """The grid after a scenario's event. A jump of phase leaves no trace in it."""
    if isinstance(event, SourceStep):
        new = {key: getattr(event, key) for key in ("connected", "voltage", "omega")}
        given = {key: value for key, value in new.items() if value is not None}
        return grid.with_source(replace(grid.sources[grid.source_index(event.source)], **given))
    if isinstance(event, LoadStep):
        return grid.with_load(event.load)
    if isinstance(event, AvailableStep):
        unit = grid.inverters[grid.index(event.inverter)]
        assert isinstance(unit, FollowingInverter)
        return grid.with_inverter(replace(unit, available=event.power))
    if isinstance(event, LineSwitch):
        return grid.with_line(event.line, replace(grid.lines[event.line], closed=event.closed))
    return grid.with_inverter(replace(grid.inverters[grid.index(event.inverter)], connected=event.connected))


def true_grid(bench: Bench) -> Grid:
    """The bench's grid, with the values that its inverters are emulated with."""
    grid = bench.problem.grid
    for unit in grid.inverters:
        true = bench.devices[unit.name].emulation
        grid = grid.with_inverter(
            replace(
                unit,
                droop_p=true.droop_p or unit.droop_p,
                droop_q=true.droop_q or unit.droop_q,
                tau=true.tau_s or unit.tau,
                direct=unit.direct if true.direct is None else true.direct,
            )
        )
    return grid


class Microgrid:
    """`observe` sees the state after every integration step, and after every jump between steps."""

    def __init__(self, grid: Grid, observe: Callable[[TrueStates], None] | None = None) -> None:
        self.simulator = Simulator(grid)
        self._switched = grid
        """In `_switched`, a following inverter that has stopped for lack of a grid is still connected."""
        self._charges = {
            index: ChargeCounter(each.battery) for index, each in enumerate(grid.inverters) if each.battery
        }
        self._observer = observe
        self._scheduled: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._terminals: tuple[list[list[float]], list[complex], float] | None = None
        """The simulator's `terminal` and `power`, and the angle that counts as zero."""
        self._unobserved = True
        self._observe_change()

    def schedule(self, at_s: float, action: Callable[[], None]) -> None:
        """Calls `action` with the plant standing at `at_s`, once it is advanced that far."""
        heapq.heappush(self._scheduled, (at_s, next(self._order), action))

    def run_scheduled(self, until_s: float) -> None:
        """Does what is scheduled up to that time, and integrates no further than that takes."""
        while self._scheduled and self._scheduled[0][0] <= until_s + _SAME_INSTANT_S:
            at_s, _, action = heapq.heappop(self._scheduled)
            self._integrate(at_s)
            action()

    def advance(self, until_s: float) -> None:
        self.run_scheduled(until_s)
        self._integrate(until_s)
        self._observe_change()

    def terminal(self, index: int) -> TerminalState:
        plant = self.simulator
        if self._terminals is None:
            rows = plant.terminal.tolist()
            zero = rows[0][plant.connected.index(True)] if True in plant.connected else 0.0
            self._terminals = rows, plant.power.tolist(), zero
        (angle, omega, v), powers, zero = self._terminals
        power = powers[index]
        return TerminalState(
            v[index], omega[index], power.real, power.imag, angle[index] - zero, plant.connected[index]
        )

    def charge(self, index: int) -> float | None:
        """A battery's state of charge, in percent. The model lets it pass 0 and 100."""
        return 100 * self._charges[index].charge if index in self._charges else None

    def available(self, index: int) -> float | None:
        """The most P that a following inverter's sun or wind gives now."""
        unit = self.simulator.grid.inverters[index]
        return unit.available if isinstance(unit, FollowingInverter) else None

    def set_point(self, index: int, p: float, q: float) -> None:
        self.simulator.p_set[index], self.simulator.q_set[index] = p, q
        self._terminals = None

    def retune(self, index: int, parameters: Iterable[str], factor: float) -> None:
        """Multiplies some of an inverter's `droop_p`, `droop_q` and `tau`."""
        for parameter in parameters:
            getattr(self.simulator, parameter)[index] *= factor
        self.simulator.refresh()
        self._terminals, self._unobserved = None, True

    def apply(self, event: GridEvent) -> None:
        grid = self._switched = changed(self._switched, event)
        if isinstance(event, AvailableStep):
            # The network stays as it is, and the inverter follows with its lag.
            self.simulator.grid = changed(self.simulator.grid, event)
            self.simulator.set_available(self.simulator.grid.index(event.inverter), event.power)
            return
        in_phase = isinstance(event, LineSwitch) and event.in_phase
        for unit in grid.stranded():  # It stops, and starts again when its island is formed.
            grid = grid.with_inverter(replace(unit, connected=False))
        self.simulator.set_grid(grid, in_phase=in_phase)
        if isinstance(event, SourceStep) and event.phase:
            self.simulator.source_state[0, self.simulator.grid.source_index(event.source)] += event.phase
            self.simulator.refresh()
        self._terminals, self._unobserved = None, True

    def _integrate(self, until_s: float) -> None:
        plant = self.simulator
        while until_s - plant.time > _SAME_INSTANT_S:
            self._observe_change()
            self._observe(*plant.advance_in_rows(min(until_s, plant.time + _MOST_ROWS * plant.step)))
            self._terminals = None

    def _observe(self, times_s: list[float], terminals: Real, powers: Complex) -> None:
        for index, counter in self._charges.items():
            for time_s, p in zip(times_s, powers[:, index].real.tolist(), strict=True):
                counter.add(time_s, p)
        if self._observer is not None:
            plant = self.simulator
            self._observer(TrueStates(times_s, terminals, powers, plant.connected, plant.unsettled))

    def _observe_change(self) -> None:
        """Changes at one instant are observed together, since no state lies between them."""
        if self._unobserved:
            plant, self._unobserved = self.simulator, False
            self._observe([plant.time], plant.terminal[None], plant.power[None])
