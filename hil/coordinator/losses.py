"""The coordinator that lowers the network's losses, inside the bounds that the agents report.

Each proposal is one step of sequential convex programming. The bench's model is brought to rest under
the reported set-points, and its loads are corrected to the reported totals. Then a cone program finds
the small change of set-points that most lowers Σ r·|I|². The reported bounds are hard constraints.
Nominal frequency and the margins to the limits are penalties, so the program always has a solution.
Sun and wind are never curtailed to lower losses: such an inverter keeps its safe P, and only its Q is moved.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from hil.coordinator.losses_model import Affine, RestModel, rest_model
from hil.errors import BenchFailure
from plant.grid import Grid, GridError, Inverter
from plant.network import Real
from plant.powerflow import equilibrium
from plant.units.following import FollowingInverter
from synthesis.problem import Problem

if TYPE_CHECKING:
    from cvxpy import Expression

_LONGEST_STEP = 0.08
"""Of a set-point in one proposal, as a share of rating."""
_BOUND_MARGIN = 0.1
"""The share of a reported interval that is left free at each end, since bounds move between proposals."""
_ROOM_USED = 0.4
"""The share of the way from the bench's operating point to a limit that a plan may go."""
_PENALTY = 100.0
_MOVE_COST = 0.02
"""The cost of moving, which keeps set-points still where losses do not depend on them."""


class AgentReport(NamedTuple):
    """One agent's status, in per unit and rad/s."""

    v: float
    omega: float
    p: float
    q: float
    p_set: float
    q_set: float
    p_min: float
    p_max: float
    q_min: float
    q_max: float


class LossMinimiser:
    """Knows the bench's network and nominal loads, and nothing of the plant but the reports."""

    def __init__(self, problem: Problem) -> None:
        self._grid, self._limits = problem.grid, problem.limits.at_rest()
        self._start = equilibrium(problem.grid)

    def propose(self, reports: Mapping[str, AgentReport]) -> dict[str, tuple[float, float]]:
        """The next Pset and Qset of each inverter whose report has all its measurements."""
        units = [
            unit
            for unit in self._grid.inverters
            if unit.name in reports and all(map(math.isfinite, reports[unit.name][:6]))
        ]
        if not units:
            return {}
        reported = {unit.name: reports[unit.name] for unit in units}
        now, low, high = (
            np.array(
                [getattr(report, f"{part}_{edge}") for part in "pq" for report in reported.values()], float
            )
            for edge in ("set", "min", "max")
        )
        rating = np.tile([unit.rating for unit in units], 2)
        least, most = np.array([*(unit.p_range for unit in units), *(unit.q_range for unit in units)]).T
        low, high = _allowed_interval(now, np.fmax(low, least), np.fmin(high, most), _LONGEST_STEP * rating)
        for index, unit in enumerate(units):
            if _is_sunlit(unit):
                low[index] = high[index] = unit.p_set
        try:
            grid = self._estimate(reported)
            names = [unit.name for unit in grid.inverters]
            free = [names.index(name) + offset for offset in (0, len(names)) for name in reported]
            proposed = now + rating * self._best_change(
                grid, free, (low - now) / rating, (high - now) / rating
            )
        except (GridError, np.linalg.LinAlgError):
            # The model has no steady state at the present set-points, so go towards the safe ones.
            proposed = np.array([*(unit.p_set for unit in units), *(unit.q_set for unit in units)])
        p, q = np.clip(proposed, low, high).reshape(2, -1).tolist()
        return dict(zip(reported, zip(p, q, strict=True), strict=True))

    def _estimate(self, reported: Mapping[str, AgentReport]) -> Grid:
        """An inverter with no report is off, or at its safe set-point. Takes what fits the reports best."""
        updated = [
            _as_reported(unit, reported[unit.name]) if unit.name in reported else unit
            for unit in self._grid.inverters
        ]
        with_silent = tuple(unit for unit in updated if unit.connected)
        without = tuple(unit for unit in updated if unit.name in reported)
        fits = []
        for units in dict.fromkeys([with_silent, without]):
            grid = replace(self._grid, inverters=units)
            try:
                fits.append((_power_mismatch(grid, reported), grid))
            except GridError:
                continue
        if not fits:
            raise GridError("the model has no state of rest")
        extra, grid = min(fits, key=lambda fit: abs(fit[0]))
        if grid.ties():  # The source supplies whatever the loads draw, so the reports say nothing of them.
            return grid
        live = set(grid.live_buses())
        loads = [load for load in grid.loads if load.bus in live and load.power]
        total = sum(abs(load.power) for load in loads)
        return replace(
            grid, loads=tuple(replace(x, power=x.power + extra * abs(x.power) / total) for x in loads)
        )

    def _best_change(self, grid: Grid, free: list[int], low: Real, high: Real) -> Real:
        import cvxpy as cp

        model, change = rest_model(grid), cp.Variable(len(free))
        rating = sum(unit.rating for unit in grid.inverters)
        losses_now = max(float(model.dissipation.value @ model.dissipation.value), 1e-4 * rating)
        whole = np.eye(2 * len(grid.inverters))[:, free] @ change
        cost = cp.sum_squares(_after(model.dissipation, whole) / math.sqrt(losses_now))
        cost += _MOVE_COST * cp.sum_squares(change) / len(free)
        cost += _PENALTY * sum(cp.sum(cp.pos(excess)) for excess in self._excesses(grid, model, whole))
        program = cp.Problem(cp.Minimize(cost), [change >= low, change <= high])
        try:
            program.solve(solver=cp.CLARABEL)
        except cp.SolverError as error:
            raise BenchFailure(f"the loss minimiser's solver failed: {error}") from None
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or change.value is None:
            raise BenchFailure(f"the loss minimiser's solver ended with the status {program.status}")
        return np.asarray(change.value, float)

    def _excesses(self, grid: Grid, model: RestModel, change: Expression) -> list[Expression]:
        """By how much each planning limit is passed in the steady state after `change`."""
        import cvxpy as cp

        start, limits = self._start, self._limits
        on = [self._grid.index(unit.name) for unit in grid.inverters]
        rating, v = np.array([unit.rating for unit in grid.inverters]), _after(model.v, change)
        own = [limits.of(unit.name) for unit in grid.inverters]
        lowest, highest = (
            _planning_limit(start.v[on], ends) for ends in np.array([x.voltage for x in own]).T
        )
        at_start = np.hypot(start.p, start.q)[on] / start.v[on] / rating
        current = _planning_limit(at_start, np.array([x.current for x in own]))
        power = cp.norm(cp.vstack([_after(model.p, change), _after(model.q, change)]), axis=0)
        # Nominal frequency, unless the limits leave no room for it.
        omega = np.clip(0.0, *(_planning_limit(np.array(start.omega), limit) for limit in limits.omega))
        excesses = [lowest - v, v - highest, power / rating - cp.multiply(current, v)]
        excesses.append(cp.abs(_after(model.omega, change) - omega) / (limits.omega[1] - limits.omega[0]))
        if limits.angle is not None:
            widest = _planning_limit(np.abs(start.angle[on] - start.angle[on[0]]), limits.angle)
            excesses.append(cp.abs(_after(model.angle, change)) - widest)
        for index, unit in enumerate(grid.inverters):
            for output, rest, ends in ((model.p, start.p, unit.p_limits), (model.q, start.q, unit.q_limits)):
                for side, limit in zip((-1, 1), ends, strict=True):
                    if math.isfinite(limit):
                        planned = _planning_limit(rest[on[index]], limit)
                        excesses.append(side * (_after(output, change)[index] - planned) / unit.rating)
        if grid.loads:
            # An impedance draws less at a lower voltage, which would lower losses by serving less load.
            at_start = np.array([abs(start.bus_voltages.get(load.bus, 1.0)) for load in grid.loads])
            weights, load_v = np.array([abs(load.power) for load in grid.loads]), _after(model.load_v, change)
            excesses.append(weights / weights.sum() @ (at_start - load_v))
            excesses.append(np.minimum(at_start, _planning_limit(at_start, limits.voltage[0])) - load_v)
        return excesses


def _is_sunlit(unit: Inverter) -> TypeGuard[FollowingInverter]:
    return isinstance(unit, FollowingInverter) and unit.available is not None


def _as_reported(unit: Inverter, report: AgentReport) -> Inverter:
    unit = replace(unit, p_set=report.p_set, q_set=report.q_set, connected=True)
    return replace(unit, available=max(report.p, 0.0)) if _is_sunlit(unit) else unit


def _after(quantity: Affine, change: Expression) -> Expression:
    return quantity.slope @ change + quantity.value


def _planning_limit(start: Real, limit: Real | float) -> Real:
    return start + _ROOM_USED * (limit - start)


def _allowed_interval(now: Real, low: Real, high: Real, step: Real) -> tuple[Real, Real]:
    """Well inside the bounds, and within a step of the present set-point where the bounds allow it."""
    middle, half = (low + high) / 2, np.maximum(high - low, 0) * (0.5 - _BOUND_MARGIN)
    return np.clip(now - step, middle - half, middle + half), np.clip(
        now + step, middle - half, middle + half
    )


def _power_mismatch(grid: Grid, reported: Mapping[str, AgentReport]) -> complex:
    """How much more the reporting inverters supply than they would in the model."""
    point = equilibrium(grid)
    modelled = sum(complex(point.p[index], point.q[index]) for index in map(grid.index, reported))
    return sum(complex(report.p, report.q) for report in reported.values()) - modelled
