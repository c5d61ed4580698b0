"""What the network can do to one inverter's P and Q, at any angles, in ball arithmetic.

With S = P + jQ, two discs hold while all voltages and this inverter's current are within limits:

    |S/v| ≤ Imax        |S/v − v·conj(Y_ii)| ≤ vmax·Σ|Y_ik| + Σ|H_il|·|d_l|

d_l is the current that load l draws beyond its nominal admittance; see `plant.network`.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from functools import reduce as fold

from flint import acb, acb_mat, arb, arb_mat

from plant.grid import KNEE, Load
from synthesis.check.network import ball, reduce
from synthesis.problem import LoadRange, Problem

_REFINEMENTS = 3


def widened(problem: Problem, spread: float) -> tuple[LoadRange, ...]:
    """The declared ranges, grown to cover each load's nominal P and Q ± spread·|S|."""

    def grown(declared: tuple[float, float], nominal: float, by: float) -> tuple[float, float]:
        return min(declared[0], nominal - by), max(declared[1], nominal + by)

    return tuple(
        LoadRange(
            grown(declared.p, load.power.real, spread * abs(load.power)),
            grown(declared.q, load.power.imag, spread * abs(load.power)),
        )
        for load, declared in zip(problem.grid.loads, problem.load_ranges, strict=True)
    )


class PowerDisc:
    """Bounds the power of one inverter. `radius` is None where only the current limit does."""

    def __init__(self, current: arb, own: acb, radius: arb | None) -> None:
        self.current, self.own, self.radius = current, own, radius

    def most(self, direction: complex, v_low: arb, v_high: arb) -> arb:
        """An upper bound on the component of S along `direction`, for v in [v_low, v_high]."""
        bound = v_high * self.current
        if self.radius is None:
            return bound.upper()
        # Any split of the direction between the two discs is sound, so floats may choose it.
        for part in _splits(direction, float(v_high) * complex(self.own), float(self.radius), self.current):
            share = ball(part)
            slope = (share.conjugate() * self.own).real
            rest = abs(share) * self.radius + abs(ball(direction) - share) * self.current
            per_volt = (v_low * slope).max(v_high * slope) + rest
            bound = bound.min((v_low * per_volt).max(v_high * per_volt))
        return bound.upper()


class PowerBounds:
    """The bench's network, reduced once for any ranges of load."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        reduction = reduce(problem.grid)
        self._own = [reduction.y[index, index] for index in range(reduction.y.nrows())]
        self._y, self._h, self._a, self._z = map(_sizes, (reduction.y, reduction.h, reduction.a, reduction.z))
        for index in range(len(self._own)):
            self._y[index, index] = 0

    def discs(self, ranges: Sequence[LoadRange]) -> dict[str, PowerDisc]:
        """One for each connected inverter, by name."""
        units, limits = self._problem.grid.inverters, self._problem.limits
        highest = _column([arb(limits.voltage[1])] * len(units))
        radii = self._y * highest
        extra = self._extra_currents(ranges, highest) if ranges else None
        if extra is not None:
            radii += self._h * extra
        bounded = extra is not None or not ranges
        return {
            unit.name: PowerDisc(
                arb(limits.current) * unit.rating,
                self._own[index].conjugate(),
                radii[index, 0].upper() if bounded else None,
            )
            for index, unit in enumerate(units)
            if unit.connected
        }

    def _extra_currents(self, ranges: Sequence[LoadRange], highest: arb_mat) -> arb_mat | None:
        """Bounds each |d|, from |U| ≤ |A|·vmax + |Z|·|d|. None if the loads' voltages cannot be bounded."""
        loads = [_LoadBound(*pair) for pair in zip(self._problem.grid.loads, ranges, strict=True)]
        unloaded = self._a * highest
        fixed = _largest((unloaded + self._z * _column([load.fixed for load in loads])).entries())
        feedback = _largest((self._z * _column([load.slope for load in loads])).entries())
        if not feedback < 1:
            return None
        extra = _column([load.current(fixed / (1 - feedback)) for load in loads])
        for _ in range(_REFINEMENTS):
            levels = (unloaded + self._z * extra).entries()
            extra = _column([load.current(level) for load, level in zip(loads, levels, strict=True)])
        return extra


class _LoadBound:
    """|d| = |S·w(u) − S_nominal|·u at the voltage u. It is never above `fixed` + `slope`·u."""

    def __init__(self, load: Load, span: LoadRange) -> None:
        self._nominal, self._constant = ball(load.power), load.model == "power"
        self._corners = [acb(p, q) for p in span.p for q in span.q]
        if self._constant:
            self.fixed, self.slope = _largest(map(abs, self._corners)) / KNEE, abs(self._nominal)
        else:
            self.fixed, self.slope = arb(0), _largest(abs(power - self._nominal) for power in self._corners)

    def current(self, level: arb) -> arb:
        """The most |d| at any voltage up to `level`.

        |d| is convex in S. It rises up to the knee, and above it |d|² = |S|²/u² + |S_nominal|²·u² − const
        is convex in u. So the most is at a corner of the range, and at the knee or at `level`.
        """
        if not self._constant:
            return (self.slope * level).upper()
        ends = (arb(KNEE), level.upper().max(arb(KNEE)))
        return _largest(abs(power / u - self._nominal * u) for power in self._corners for u in ends)


def _splits(direction: complex, centre: complex, radius: float, current: arb) -> list[complex]:
    """Parts of `direction` to bound by the network's disc: all of it, or its normal where the rims cross."""
    parts, distance, limit = [direction], abs(centre), float(current)
    if abs(radius - limit) < distance < radius + limit:
        cosine = (limit**2 + distance**2 - radius**2) / (2 * limit * distance)
        for side in (1, -1):
            outward = cmath.rect(1, cmath.phase(centre) + side * math.acos(max(-1.0, min(1.0, cosine))))
            normal = limit * outward - centre
            if abs(skew := (normal / outward).imag) > 1e-9 * radius:
                parts.append(normal * (direction / outward).imag / skew)
    return parts


def _sizes(matrix: acb_mat) -> arb_mat:
    return arb_mat(matrix.nrows(), matrix.ncols(), [abs(entry) for entry in matrix.entries()])


def _column(values: Sequence[arb]) -> arb_mat:
    return arb_mat(len(values), 1, list(values))


def _largest(values: Iterable[arb]) -> arb:
    return fold(arb.max, values).upper()
