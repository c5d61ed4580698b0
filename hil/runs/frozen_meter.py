"""Tells a real meter whose readings are frozen from a grid at rest.

Identical readings are frozen once something else shows that they must have moved: the frequency of the
meter's island has changed, or the power through its closed source, or its own switch has opened under load.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from filter import Measurement
from hil.bench.bench import Bench
from hil.equipment.spec import MeterSpec
from hil.live.switches import SwitchState, switches
from hil.telemetry.meters import MeterSample

_TOLERANCES = 4.0
_LEAST_HZ = 0.1
"""Some meters give the frequency no finer than this."""
_LEAST_POWER = 0.05
"""As a share of the sum of the units' ratings."""
_SLOWEST_UPDATE_S = 2.0


class FrozenMeterWatch:
    def __init__(self, bench: Bench, spec: MeterSpec) -> None:
        grid, tolerance = bench.problem.grid, bench.problem.tolerance
        self._grid, self._spec = grid, spec
        self._closed_in_bench = {key: switch.closed for key, switch in switches(bench).items()}
        self._patience_s = max(bench.safety.frozen_s, _SLOWEST_UPDATE_S)
        self._least_omega = max(math.tau * _LEAST_HZ, _TOLERANCES * tolerance.omega)
        total_rating = sum(unit.rating for unit in grid.inverters)
        self._least_power = max(_LEAST_POWER, _TOLERANCES * tolerance.power) * total_rating
        self._first = MeterSample(0.0, spec.name)
        """The first of the readings that are identical."""
        self._units_then: dict[str, Measurement] = {}
        self._states: Mapping[str, SwitchState] = {}
        self._neighbours = self._connected_units({})
        self._due_s = math.inf
        self._cause: str | None = None

    @property
    def unchanged_since_s(self) -> float:
        return self._first.time_s

    def frozen(
        self, sample: MeterSample, units: Mapping[str, Measurement], states: Mapping[str, SwitchState]
    ) -> str | None:
        """Says what should have moved the readings. `units` has the last measurement of each real unit."""
        if _values(sample) != _values(self._first):
            self._first, self._units_then, self._due_s, self._cause = sample, dict(units), math.inf, None
        elif self._cause is None:
            if states != self._states:
                self._states, self._neighbours = states, self._connected_units(states)
            self._units_then = {**units, **self._units_then}
            cause = self._should_have_moved(sample, units)
            self._due_s = min(self._due_s, sample.time_s + self._patience_s) if cause else math.inf
            if sample.time_s >= self._due_s:
                self._cause = cause
        return self._cause

    def _should_have_moved(self, sample: MeterSample, units: Mapping[str, Measurement]) -> str | None:
        if sample.closed is False and abs(sample.p_pu or 0.0) > self._least_power:
            return "its switch is open"
        pairs = [(units[name], self._units_then[name]) for name in self._neighbours if name in units]
        least_change = min((abs(now.omega - then.omega) for now, then in pairs), default=0.0)
        if sample.frequency_hz is not None and least_change > self._least_omega:
            return "the frequency of the units on its island has changed"
        shows_balance = self._spec.kind == "source" and sample.p_pu is not None
        if shows_balance and abs(sum(now.p - then.p for now, then in pairs)) > self._least_power:
            return "the power of the units on its island has changed"
        return None

    def _connected_units(self, states: Mapping[str, SwitchState]) -> list[str]:
        """The units that surely share the meter's island. A switch that is in doubt counts as open."""
        closed = self._closed_in_bench | {key: bool(state[0]) for key, state in states.items()}
        grid, kind, place = self._grid, self._spec.kind, self._spec.place
        if kind != "bus" and not closed[f"{kind}:{place}"]:
            return []  # It may be wired to either side of its switch.
        if isinstance(place, str):
            bus = grid.sources[grid.source_index(place)].bus
        else:
            bus = grid.lines[place].start if kind == "line" else place
        lines = tuple(replace(line, closed=closed[f"line:{at}"]) for at, line in enumerate(grid.lines))
        island = next(buses for buses in replace(grid, lines=lines).islands() if bus in buses)
        return [unit.name for unit in grid.inverters if unit.bus in island]


def _values(sample: MeterSample) -> tuple[float | None, ...]:
    return sample.voltage_pu, sample.frequency_hz, sample.p_pu, sample.q_pu, sample.angle_deg
