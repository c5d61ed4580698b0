"""What a scenario asks of real equipment. All that cannot be done is refused before the run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from hil.bench.bench import Bench
from hil.equipment.layout import CLOSED, EquipmentLayout, Setting, words
from hil.equipment.spec import Equipment, Kind, Place
from hil.errors import InputError
from hil.scenario.scenario import Event, LineSwitch, LoadStep, Scenario, SourceStep
from plant.grid import Grid
from synthesis.problem import Problem

_QUICKEST_PERSON_S = 1.0


@dataclass(frozen=True, eq=False)
class Item:
    name: str
    spec: Equipment
    layout: EquipmentLayout | None
    """None where a person operates it."""
    start: Setting
    """As the bench describes it."""
    between_live: bool = False
    """Closing it may join two live sides."""
    dwell_s: float = 0.0
    """How long each of its steps must stand, as the proof assumes."""

    def setting(self, event: Event) -> Setting | None:
        """What `event` asks of it, if it is about it at all. Raises `InputError` for what it cannot do."""
        if _place(event) != (self.spec.kind, self.spec.place):
            return None
        if isinstance(event, SourceStep) and event.phase:
            raise InputError(f"{self.name} is real, and a run cannot jump its phase. Remove phase_deg.")
        setting = dict(_setting(self.spec, event))
        layout = self.layout
        if layout is None:
            return setting
        for key, value in list(setting.items()):
            if not layout.sets(key) and math.isclose(value, self.start[key], abs_tol=1e-6):
                del setting[key]
            elif why := layout.misfit(key, value):
                raise InputError(
                    f"{self.name} cannot be set to {words({key: value})} at {event.at_s:g} s: {why}."
                )
        if CLOSED in setting and self.between_live and not layout.sync_check:
            raise InputError(
                f"{self.name} can close between two live sides, in the scenario or when it is put back. "
                "If it closes only when they are in phase, say sync_check = true under [device] in "
                f"{self.spec.map_path}. If not, leave it to a person: operator = true."
            )
        return setting

    def order(self, setting: Setting) -> str:
        careful = " (only in phase)" if self.between_live and setting.get(CLOSED) else ""
        return f"set {self.name} to {words(setting)}{careful}"


def plan(bench: Bench, scenario: Scenario) -> tuple[Item, ...]:
    switched = {event.line for event in scenario.events if isinstance(event, LineSwitch)}
    switched.update(bench.line_names.values())  # A controller may operate these.
    items = tuple(_item(spec, bench.problem, switched) for spec in bench.equipment)
    for item in items:
        times = [event.at_s for event in scenario.events if item.setting(event)]
        gaps = (later - earlier for earlier, later in pairwise(times))
        if item.layout is None and any(gap < _QUICKEST_PERSON_S - 1e-9 for gap in gaps):
            raise InputError(
                f"{scenario.path}: a person operates {item.name}, and cannot follow a ramp or a profile. "
                f"Give it single steps, {_QUICKEST_PERSON_S:g} s or more apart."
            )
    return items


def watched_switches(bench: Bench) -> tuple[Item, ...]:
    """For an agent that runs apart. It operates nothing, and leaves others to move loads and sources."""
    items = (_item(spec, bench.problem, set()) for spec in bench.equipment if spec.kind != "load")
    return tuple(
        replace(item, start={CLOSED: item.start[CLOSED]})
        for item in items
        if item.layout and item.layout.sets(CLOSED)
    )


def concerned(items: Sequence[Item], event: Event) -> tuple[Item, Setting] | None:
    return next(((item, setting) for item in items if (setting := item.setting(event))), None)


def _item(spec: Equipment, problem: Problem, switched: set[int]) -> Item:
    from hil.equipment.read_map import load_map

    layout, place = load_map(spec.map_path, spec.kind) if spec.map_path else None, spec.place
    grid = problem.grid
    if isinstance(place, tuple):
        index = [(load.bus, load.model) for load in grid.loads].index(place)
        start = _setting(spec, LoadStep(0, grid.loads[index]))
        return Item(
            f"the load at bus {place[0]}", spec, layout, start, dwell_s=problem.load_ranges[index].dwell
        )
    if isinstance(place, str):
        source = grid.sources[grid.source_index(place)]
        start = _setting(spec, SourceStep(0, place, source.connected, source.voltage, source.omega))
        return Item(f"source {place}", spec, layout, start, between_live=True)
    line = grid.lines[place]
    name = f"the line from bus {line.start} to bus {line.end}"
    return Item(name, spec, layout, {CLOSED: line.closed}, _between_live(grid, place, switched))


def _between_live(grid: Grid, index: int, switched: set[int]) -> bool:
    """Whether its ends can be apart, and can both be fed, however the switched lines stand."""
    fed = {unit.bus for unit in grid.inverters} | {source.bus for source in grid.sources}
    ends = {grid.lines[index].start, grid.lines[index].end}

    def sides(others_closed: bool) -> list[set[int]]:
        lines = tuple(
            replace(line, closed=other != index and (others_closed if other in switched else line.closed))
            for other, line in enumerate(grid.lines)
        )
        return [island for island in replace(grid, lines=lines).islands() if island & ends]

    return len(sides(False)) == 2 and all(side & fed for side in sides(True))


def _place(event: Event) -> tuple[Kind, Place] | None:
    if isinstance(event, LoadStep):
        return "load", (event.load.bus, event.load.model)
    if isinstance(event, LineSwitch):
        return "line", event.line
    return ("source", event.source) if isinstance(event, SourceStep) else None


def _setting(spec: Equipment, event: Event) -> Setting:
    base, setting = spec.base, {}
    if isinstance(event, LoadStep):
        setting = {"p": event.load.power.real * base.power_va, "q": event.load.power.imag * base.power_va}
    elif isinstance(event, LineSwitch):
        setting[CLOSED] = event.closed
    elif isinstance(event, SourceStep):
        if event.voltage is not None:
            setting["voltage"] = event.voltage * base.voltage_v
        if event.omega is not None:
            setting["frequency"] = base.frequency_hz + event.omega / math.tau
        if event.connected is not None:
            setting[CLOSED] = event.connected
    return setting
