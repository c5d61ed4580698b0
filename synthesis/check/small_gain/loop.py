"""Closes the loop between the linear part and the remainder, and holds the result against the limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from plant.grid import KNEE, Grid, Inverter
from plant.network import Real
from synthesis.check.interval import Interval, around, exact, stack
from synthesis.check.proof import FalseCertificate, LimitNotHeld
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.linear import DIRECTIONS, Linear, LinearResponse, Signals, linearise
from synthesis.check.small_gain.remainder import ControlInputs, Remainder, Uncertainty, relative_voltage
from synthesis.check.small_gain.rest import Rest
from synthesis.limit import Limit, Quantity
from synthesis.problem import Limits

_MOST_ROUNDS = 60
_INFLATION = 0.001
_QUANTITIES: tuple[Quantity, ...] = ("voltage", "frequency", "current", "angle", "P", "Q")

Turn = Callable[[Interval], tuple[Any, Interval]]
"""Once round the loop: from ranges of the inputs to the signals, and on to the inputs that those cause."""


def inflated(needed: Interval) -> Interval:
    """The next ranges to try."""
    margin = _INFLATION * needed.size + 1e-30
    return Interval(np.minimum(needed.lo, 0) - margin, np.maximum(needed.hi, 0) + margin)


class NotClosed(FalseCertificate):
    """The remainder outgrows every bound that was tried for it."""

    def __init__(self) -> None:
        super().__init__(
            "no limit can be shown to hold: the swings of power and voltage are too large to bound"
        )


@dataclass(frozen=True)
class StateBounds:
    """Where each connected inverter stays, for all time."""

    voltage: Interval
    omega: Interval
    current: Interval
    """As a share of its rating."""
    angle: Interval
    p: Interval
    q: Interval


class PolygonDirections:
    """Directions over half a turn, from (1, 0). Each pair of neighbours has determinant 1."""

    def __init__(self, directions: Sequence[tuple[int, int]]) -> None:
        self._x, self._y = np.array([*directions, (-1, 0)], float).T[:, :, None]

    def point(self, x: Interval, y: Interval) -> Interval:
        """Along each direction and then against the first: a row for each."""
        along: Interval = x * self._x + y * self._y
        return along

    def rows(self, along: Interval) -> Interval:
        """The same of signals that are given along each direction in turn."""
        count = len(along.lo) // (len(self._x) - 1)
        return stack([along, -along[:count]])[np.arange(len(self._x) * count).reshape(-1, count)]

    def farthest(self, sides: Interval) -> Interval:
        """Bounds in such rows make a polygon, no point of which is further out than a corner."""
        ends, x, y = exact(np.stack([sides.lo, sides.hi])), self._x, self._y
        this, following = ends[:, :-1], ends[:, 1:]
        corners = (this * y[1:] - following * y[:-1]).square() + (following * x[:-1] - this * x[1:]).square()
        return around(0.0, exact(corners.hi.max(axis=(0, 1))).sqrt().hi)


FAN = PolygonDirections(DIRECTIONS)


class LimitedQuantity(NamedTuple):
    """One quantity of every connected inverter, and its limits."""

    what: Quantity
    values: Interval
    least: Real
    most: Real
    continuous: bool


class Invariant(NamedTuple):
    """Ranges that hold for all time."""

    bounds: StateBounds
    inputs: Interval
    signals: Any


class Loop:
    """Building it is the costly part, and depends on the grid alone."""

    def __init__(self, grid: Grid, stepped: bool = False) -> None:
        self.units = [unit for unit in grid.inverters if unit.connected]
        self.circuit = self._circuit_of(grid)
        self._limit_tables: dict[Limits, Real] = {}
        try:
            self.response = LinearResponse(self.linearise(), stepped)
        except (ArithmeticError, np.linalg.LinAlgError):
            raise FalseCertificate("the model is singular, or nearly so, at the droop equilibrium") from None

    def _circuit_of(self, grid: Grid) -> Circuit:
        if any(type(unit) is not Inverter for unit in self.units):
            raise FalseCertificate("this proof has the equations of plain droop inverters only")
        return Circuit(grid)

    def each(self, name: str) -> Real:
        """A parameter of every connected unit."""
        return np.array([getattr(unit, name) for unit in self.units], float)

    def set_point_gain(self) -> Interval:
        """Takes each set-point to its input of the linear part."""
        return stack([self.each("droop_p"), exact(self.each("droop_q")) / self.circuit.v])

    def one_rating(self) -> Real:
        """The size of the first inputs, those of P and of Q, if the remainder is each inverter's rating."""
        return self.set_point_gain().hi * np.tile(self.each("rating"), 2)

    def linearise(self) -> Linear:
        return linearise(self.circuit)

    def remainder(self, freedom: Uncertainty, traced: bool = False, dwells: bool = False) -> ControlInputs:
        return Remainder(self.circuit, freedom, self.response.system.blend, traced, dwells)

    def prove(self, freedom: Uncertainty, limits: Limits) -> StateBounds:
        remainder = self.remainder(freedom)

        def turn(inputs: Interval) -> tuple[Signals, Interval]:
            signals = self.response.system.named(self.response(inputs))
            return signals, remainder(signals)

        closed = self.close(turn, self.response.inputs, limits)
        Rest(self, freedom).hold(closed.signals, limits)
        return closed.bounds

    def close(
        self, turn: Turn, size: int, limits: Limits, state_bounds: Callable[[Any], StateBounds] | None = None
    ) -> Invariant:
        """Finds inputs W whose signals put the remainder strictly inside W, so that it never leaves W.

        `state_bounds` may be a compiled form of this loop's own.
        """
        inputs, state_bounds = exact(np.zeros(size)), state_bounds or self.state_bounds
        for _ in range(_MOST_ROUNDS):
            try:
                signals, needed = turn(inputs)
            except ArithmeticError:
                raise NotClosed from None
            bounds = state_bounds(signals)
            self.hold(bounds, signals, limits)
            if ((inputs.lo < needed.lo) & (needed.hi < inputs.hi)).all():
                return Invariant(bounds, inputs, signals)
            inputs = inflated(needed)
        raise NotClosed

    def state_bounds(self, signals: Any) -> StateBounds:
        circuit, count = self.circuit, len(self.circuit.units)
        level = signals.level[circuit.terminal]
        e = relative_voltage(level)
        current = self._apparent_power(signals, e) / circuit.terminal_v / circuit.each("rating")
        p, q = (
            start * (1 + level) + signals.along[DIRECTIONS.index(axis) * count :][:count]
            for start, axis in zip(circuit.output, ((1, 0), (0, 1)), strict=True)
        )
        omega, angle = signals.omega + circuit.omega, signals.angle + circuit.angle
        return StateBounds((1 + e) * circuit.terminal_v, omega, current, angle, p, q)

    def against(self, bounds: StateBounds, limits: Limits, continuous: bool = False) -> list[LimitedQuantity]:
        """Voltage, frequency and current come first."""
        values = bounds.voltage, bounds.omega, bounds.current, bounds.angle, bounds.p, bounds.q
        return [
            LimitedQuantity(what, x, least, most, continuous)
            for what, x, least, most in zip(_QUANTITIES, values, *self._limit_table(limits), strict=True)
        ]

    def _limit_table(self, limits: Limits) -> Real:
        """The least and the most, for each of `_QUANTITIES` and each unit."""
        if limits not in self._limit_tables:
            rows = []
            for unit in self.units:
                own = limits.of(unit.name)
                current, angle = (-np.inf, own.current), own.angle or np.inf
                rows.append((own.voltage, own.omega, current, (-angle, angle), unit.p_limits, unit.q_limits))
            self._limit_tables[limits] = np.array(rows, float).T.copy()
        return self._limit_tables[limits]

    def margins(self, quantities: Sequence[LimitedQuantity]) -> tuple[Real, list[Limit]]:
        """How far the values keep from each limit, and those limits."""
        found = [
            (gap, Limit(held.what, unit.name, limit, upper, held.continuous))
            for held in quantities
            for upper, gaps, ends in (
                (False, held.values.lo - held.least, held.least),
                (True, held.most - held.values.hi, held.most),
            )
            for gap, limit, unit in zip(gaps, ends.tolist(), self.units, strict=True)
            if math.isfinite(limit)
        ]
        return np.array([gap for gap, _ in found]), [limit for _, limit in found]

    def _apparent_power(self, signals: Signals, e: Interval) -> Interval:
        """v°·|I| = |S|/(1 + e) = |S° + (ΔS − ν·S° + S°·e²/2)/(1 + e)|."""
        start, moved = FAN.point(*self.circuit.output), FAN.rows(signals.along)
        return FAN.farthest(start + (moved + start * e.square() * 0.5) / (1 + e))

    def _lowest(self, signals: Any) -> dict[int, float]:
        """The least voltage of each bus that has a load."""
        lowest = self.circuit.bus_v * (1 + relative_voltage(signals.level[len(self.circuit.units) :]))
        return dict(zip(self.circuit.buses, lowest.lo, strict=False))

    def first_breach(self, quantities: Sequence[LimitedQuantity]) -> Limit | None:
        lower = np.array([(held.least, held.values.hi) for held in quantities])
        higher = np.array([(held.values.lo, held.most) for held in quantities])
        excess = lower - higher
        kept = (excess <= 0).all(axis=2)
        if kept.all():
            return None
        which, upper = divmod(int(kept.argmin()), 2)
        held, worst = quantities[which], int(excess[which, upper].argmax())
        limit = float((held.most if upper else held.least)[worst])
        return Limit(held.what, self.units[worst].name, limit, bool(upper), held.continuous)

    def hold(self, bounds: StateBounds, signals: Signals, limits: Limits) -> None:
        if breach := self.first_breach(self.against(bounds, limits)):
            raise LimitNotHeld(breach)
        loaded = {load.bus for load in self.circuit.grid.loads if load.model == "power"}
        for bus, voltage in self._lowest(signals).items():
            if bus in loaded and not voltage > KNEE:
                raise FalseCertificate(
                    f"the voltage of the load at bus {bus} cannot be shown to stay above {KNEE} pu"
                )
