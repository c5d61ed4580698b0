"""Simulates one switching from given set-points, at the corners of the bench's declared ranges.

A switch closes in phase, as its synchronism check demands. The result is simulated, and proves nothing.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from hil.agent.limits import breaches, breaches_at_rest
from hil.bench.bench import Bench
from hil.emulator.microgrid import changed
from hil.errors import BenchFailure
from hil.scenario.scenario import Dispatch, Event, Fault, LineSwitch, SourceStep
from plant.dynamics import Simulator
from plant.grid import Grid, GridError
from plant.lags import settling_time
from plant.units.following import FollowingInverter
from plant.units.genset import Genset, isochronous_tie
from synthesis.problem import LoadRange

SetPoints = Mapping[str, tuple[float, float]]

_MARGIN = 0.05
"""Of the current limit, and of half the voltage and frequency bands: for errors of the gains and sensors."""
_SHARES = (1.0, 0.8, 0.6, 0.4, 0.2)
"""Of the way from the safe set-points to the wanted ones."""
_MOST_LOAD_PATTERNS = 8
_LEAST_S = 2.0
_UNSOLVED_PU = 1e-3


def switchings(bench: Bench, events: Iterable[Event]) -> dict[Event, Switching]:
    """The events that operate a switch for which the bench names a device or an operator."""
    real = {(spec.kind, spec.place) for spec in bench.equipment}
    grid = bench.problem.grid
    found: dict[Event, Switching] = {}
    for event in events if any(kind != "load" for kind, _ in real) else ():
        if isinstance(event, Dispatch | Fault):
            continue
        if (isinstance(event, LineSwitch) and ("line", event.line) in real) or (
            isinstance(event, SourceStep) and event.connected is not None and ("source", event.source) in real
        ):
            found[event] = Switching.of(bench, grid, event)
        grid = changed(grid, event)
    return found


def unbearable(planned: Mapping[Event, Switching]) -> Iterator[str]:
    """Words for each switching that breaks a limit even at the safe set-points."""
    outcomes: dict[tuple[Grid, Grid], str | None] = {}
    for event, switching in planned.items():
        if (key := (switching.before, switching.after)) not in outcomes:
            outcomes[key] = switching.breach_at_safe_set_points()
            if outcomes[key]:
                yield (
                    f"the switching at {event.at_s:g} s breaks a limit even at the safe set-points: in "
                    f"simulation {outcomes[key]}. Move the safe set-points nearer to the loads, or narrow "
                    "the bench's ranges"
                )


@dataclass(frozen=True)
class Switching:
    """The grid on either side of one switching, with the loads and sources as they stand then."""

    bench: Bench
    before: Grid
    after: Grid

    @staticmethod
    def of(bench: Bench, grid: Grid, event: LineSwitch | SourceStep) -> Switching:
        """A source takes its new voltage and frequency while its switch is open."""
        if isinstance(event, SourceStep) and event.connected:
            grid = changed(grid, replace(event, connected=None))
        return Switching(bench, grid, changed(grid, event))

    def breach_at_safe_set_points(self) -> str | None:
        """Words for a limit that breaks although no inverter has a command.

        A load bank that the run sets and watches counts as it stands, and not at the ends of its range.
        """
        watched = {spec.place for spec in self.bench.equipment if spec.url}
        problem = self.bench.problem
        ranges = tuple(
            LoadRange((load.power.real,) * 2, (load.power.imag,) * 2)
            if (load.bus, load.model) in watched
            else declared
            for load, declared in zip(self.before.loads, problem.load_ranges, strict=False)
        )
        known = replace(self.bench, problem=replace(problem, load_ranges=ranges))
        return replace(self, bench=known)._breach({}, 0.0)

    def bearable(self, wanted: SetPoints) -> SetPoints:
        """`wanted`, moved towards the safe set-points as far as the switching needs.

        Raises `BenchFailure` if even those will not do, as after a change that the scenario did not have.
        """
        safe = {unit.name: (unit.p_set, unit.q_set) for unit in self.before.inverters}
        for share in _SHARES if wanted != safe else ():
            tried = {
                name: (p + (share - 1) * (p - safe[name][0]), q + (share - 1) * (q - safe[name][1]))
                for name, (p, q) in wanted.items()
            }
            if self._breach(tried, _MARGIN) is None:
                return tried
        if self.bench.hardware and (breach := self.breach_at_safe_set_points()):
            raise BenchFailure(
                f"a switch was not operated: in simulation, even at the safe set-points, {breach}"
            )
        return safe

    def _breach(self, set_points: SetPoints, margin: float) -> str | None:
        for before in self._corners(with_set_points(self.before, set_points)):
            sources = zip(before.sources, self.after.sources, strict=True)
            after = replace(
                before,
                lines=self.after.lines,
                sources=tuple(replace(source, connected=new.connected) for source, new in sources),
            )
            try:
                what = self._simulate(before, after, margin)
            except GridError as error:
                what = f"it cannot be simulated, since {error}"
            if what:
                return f"{what}, with {self._describe(before)}"
        return None

    def _simulate(self, before: Grid, after: Grid, margin: float) -> str | None:
        span_s = max(_LEAST_S, *map(settling_time, before.inverters))
        if unworkable := _unworkable(after):
            return unworkable
        plant = just_switched(before, after, span_s)
        extremes = plant.watch(signed=True)
        plant.advance(plant.time + span_s)
        if not plant.unsettled < _UNSOLVED_PU:
            return "the voltage collapses"
        for index, unit in enumerate(after.inverters):
            if not unit.connected:
                continue
            low_angle, low_omega, low_v, high_angle, high_omega, high_v, current = extremes[
                :7, index, 0
            ].tolist()
            low_p, low_q, high_p, high_q = extremes[9:, index, 0].tolist()
            limits = self.bench.problem.limits.of(unit.name)
            v_margin, omega_margin = (
                margin * (high - low) / 2 for low, high in (limits.voltage, limits.omega)
            )
            for side, v, omega in ((-1, low_v, low_omega), (1, high_v, high_omega)):
                state = v + side * v_margin, omega + side * omega_margin, current / unit.rating / (1 - margin)
                for found in breaches(
                    self.bench, unit.name, *state, max(-low_angle, high_angle) / (1 - margin)
                ):
                    return (
                        f"the {found.cause} of {unit.name} reaches {found.value:.3f} {found.unit}, against a "
                        f"limit of {found.limit:g} {found.unit}"
                    )
            if isinstance(unit, Genset) and low_p < unit.p_limits[0] + margin * unit.rating:
                kilo = self.bench.base.power_va / 1e3
                return (
                    f"the power of {unit.name} falls to {low_p * kilo:.3g} kW, against a minimum load of "
                    f"{unit.p_limits[0] * kilo:g} kW"
                )
            if margin and (past := unit.past_limiter(low_p, low_q) or unit.past_limiter(high_p, high_q)):
                return f"{unit.name}'s {past}"
        return self._breach_at_rest(plant)

    def _breach_at_rest(self, plant: Simulator) -> str | None:
        """A swing may pass a continuous limit, or a unit's most P or Q. The state that it ends in may not."""
        states = zip(
            plant.grid.inverters, plant.v.tolist(), plant.omega.tolist(), plant.power.tolist(), strict=True
        )
        for unit, v, omega, power in states:
            if not unit.connected:
                continue
            for found in breaches_at_rest(self.bench, unit.name, v, omega, abs(power) / v / unit.rating):
                return (
                    f"the {found.cause} of {unit.name} stays at {found.value:.3f} {found.unit}, against a "
                    f"continuous limit of {found.limit:g} {found.unit}"
                )
            if past := unit.past_limiter(power.real, power.imag):
                return f"at rest {unit.name}'s {past}"
        return None

    def _corners(self, grid: Grid) -> Iterator[Grid]:
        """First the grid as the scenario leaves it, which may be outside the declared ranges."""
        corners = [grid]
        # Sources that are joined share one frequency, so they move within the range that they share.
        ranges = [source.omega_range for source in grid.sources] or [(0.0, 0.0)]
        omegas = max(low for low, _ in ranges), min(high for _, high in ranges)
        for loads, omega, end in itertools.product(self._load_patterns(), omegas, (0, 1)):
            sources = tuple(replace(x, omega=omega, voltage=x.voltage_range[end]) for x in grid.sources)
            # A load that a scenario has added comes last, and has no range.
            declared = (replace(load, power=power) for load, power in zip(grid.loads, loads, strict=False))
            corners.append(replace(grid, sources=sources, loads=(*declared, *grid.loads[len(loads) :])))
        corners += [_with_available(corner, end) for corner in corners[1:] for end in (0, 1)]
        return iter(dict.fromkeys(corners))

    def _load_patterns(self) -> list[list[complex]]:
        """All loads at the same corner; then each at its own end, in every way or in a seeded sample."""
        ranges = self.bench.problem.load_ranges
        patterns = [[complex(x.p[i], x.q[j]) for x in ranges] for i in (0, 1) for j in (0, 1)]
        count = 2 ** len(ranges)
        draw = random.Random(0).randrange
        for bits in (
            range(count) if count <= _MOST_LOAD_PATTERNS else map(draw, [count] * _MOST_LOAD_PATTERNS)
        ):
            patterns.append([complex(x.p[bits >> k & 1], x.q[bits >> k & 1]) for k, x in enumerate(ranges)])
        return patterns

    def _describe(self, grid: Grid) -> str:
        total = sum(load.power for load in grid.loads) * self.bench.base.power_va / 1e3
        sources = "".join(
            f" and source {x.name} at {x.voltage:.3g} pu and {self.bench.hertz(x.omega):.4g} Hz"
            for x in grid.sources
        )
        sources += "".join(
            f" and {x.available * self.bench.base.power_va / 1e3:.4g} kW available to {x.name}"
            for x in grid.inverters
            if isinstance(x, FollowingInverter) and x.available is not None
        )
        return f"loads of {total.real:.4g} kW and {total.imag:.4g} kvar{sources}"


def _with_available(grid: Grid, end: int) -> Grid:
    """With all sun and wind at the lower end (0) or the upper end (1) of their ranges."""
    for unit in grid.inverters:
        if isinstance(unit, FollowingInverter) and unit.available_range:
            grid = grid.with_inverter(replace(unit, available=unit.available_range[end]))
    return grid


def with_set_points(grid: Grid, set_points: SetPoints) -> Grid:
    for name, (p, q) in set_points.items():
        grid = grid.with_inverter(replace(grid.inverters[grid.index(name)], p_set=p, q_set=q))
    return grid


def just_switched(before: Grid, after: Grid, settling_s: float) -> Simulator:
    """A plant that was at rest on `before`, at the instant after it has switched in phase."""
    try:
        plant = Simulator(before)
    except GridError:  # Islands that share no frequency have no common steady state to start from.
        plant = Simulator(after)
        plant.set_grid(before)
        plant.advance(settling_s)
    plant.set_grid(after, in_phase=True)
    return plant


def _unworkable(grid: Grid) -> str | None:
    """Words for an island whose frequency nothing sets, or that both a genset and a source would hold."""
    stranded = grid.stranded()
    return f"nothing forms the grid for {stranded[0].name}" if stranded else isochronous_tie(grid)
