"""The sampled filter: one barrier for ω, one for v, and the overload guard inside them.

Each channel is first order, τx' = −x + λ(u − w), so the worst state over delay plus hold is linear in
the measured state x, the new set-point u and the highest set-point m that may still be in force.
Solved for u, the upper bound is

    steady = offset − gain·x                       safe if it were in force for the whole cycle
    upper  = steady − carry·max(0, m − steady)     less what earlier writes may have used up

but never below `hold`, which turns the state back at the limit itself. The lower bound mirrors it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import Any

from filter.guard import Guard
from filter.law import Arithmetic, Bounds, Edge, Law, LawStatus, Measurement, Value

_EDGES: tuple[Edge, ...] = ("p_min", "p_max", "q_min", "q_max")


class Barrier:
    """The proven interval for one set-point."""

    def __init__(self, numbers: Mapping[str, Any], carry: float, memory: int, arithmetic: Arithmetic) -> None:
        self.range: tuple[float, float] = tuple(numbers["range"])
        self.limits: tuple[float, float] = tuple(numbers["limits"])
        self.written: deque[Value] = deque(maxlen=memory)
        """The set-points that may be in force or in flight."""
        sides = (numbers[side][key] for side in ("low", "high") for key in ("offset", "gain", "hold"))
        self._numbers: tuple[Any, ...] = (*self.range, *sides, carry, arithmetic.minimum, arithmetic.maximum)

    def interval(self, x: Value) -> tuple[Value, Value]:
        least, most, low_offset, low_gain, low_hold, offset, gain, hold, carry, minimum, maximum = (
            self._numbers
        )
        lowest = low = low_offset - low_gain * x
        highest = high = offset - gain * x
        for written in self.written:
            lowest, highest = minimum(lowest, written), maximum(highest, written)
        return (
            maximum(least, minimum(low_hold, low + carry * (low - lowest))),
            minimum(most, maximum(hold, high - carry * (highest - high))),
        )


class SampledLaw(Law):
    def __init__(self, numbers: Mapping[str, Any], arithmetic: Arithmetic) -> None:
        self._p, self._q = (
            Barrier(numbers[channel], numbers["carry"], numbers["memory"], arithmetic) for channel in "pq"
        )
        self._guard = Guard(numbers["guard"], arithmetic)
        self._minimum, self._maximum = arithmetic.minimum, arithmetic.maximum
        self._where = arithmetic.where
        self._limits = (*self._p.limits, *self._q.limits)
        self._proven = (*self._p.range, *self._q.range)
        self._last = Bounds(*self._proven)
        # Until `reset` says what is in force, it may be anything.
        self._p.written.extend(self._p.range)
        self._q.written.extend(self._q.range)

    def reset(self, p_set: Value, q_set: Value) -> None:
        self._p.written.clear()
        self._q.written.clear()
        self._guard.reset(p_set, q_set)
        self.commit(p_set, q_set)

    def drop(self, mask: Value) -> None:
        """As `reset` to the nominal set-points, for the runs in `mask` only."""
        for barrier, nominal in zip((self._p, self._q), self._guard.drop(mask), strict=True):
            kept = [self._where(mask, nominal, written) for written in barrier.written]
            barrier.written.clear()
            barrier.written.extend(kept)

    def bounds(self, measured: Measurement) -> Bounds:
        v, omega, p, q, _ = measured
        minimum, maximum = self._minimum, self._maximum
        p_min, p_max = self._p.interval(omega)
        q_min, q_max = self._q.interval(v)
        self._proven = p_min, p_max, q_min, q_max
        omega_min, omega_max, v_min, v_max = self._limits
        outside = (omega < omega_min) | (omega > omega_max) | (v < v_min) | (v > v_max)
        empty = (p_min > p_max) | (q_min > q_max)
        # The guard's bounds are clamped into the proven intervals, so it can only narrow them.
        p_low, p_high, q_low, q_high = self._guard.bounds(v, omega, p, q)
        self._last = bounds = Bounds(
            minimum(p_max, maximum(p_min, p_low)),
            minimum(p_max, maximum(p_min, p_high)),
            minimum(q_max, maximum(q_min, q_low)),
            minimum(q_max, maximum(q_min, q_high)),
            outside * LawStatus.OUTSIDE + empty * LawStatus.EMPTY,
        )
        return bounds

    def commit(self, p_set: Value, q_set: Value) -> None:
        # Adding zero copies an array, which the caller may go on to change.
        self._p.written.append(p_set + 0.0)
        self._q.written.append(q_set + 0.0)
        self._guard.commit(p_set, q_set)

    def cause(self, edge: Edge) -> str:
        index = _EDGES.index(edge)
        first = index - index % 2
        barrier, limit = (self._q, "voltage") if first else (self._p, "frequency")
        value = self._last[index]
        if value == barrier.range[index % 2]:
            return "range"
        (low, high), (least, most) = self._proven[first : first + 2], barrier.range
        return limit if value == low != least or value == high != most else "overload"


def make_law(data: Mapping[str, Any], inverter: str, arithmetic: Arithmetic) -> SampledLaw:
    return SampledLaw(data["inverters"][inverter], arithmetic)
