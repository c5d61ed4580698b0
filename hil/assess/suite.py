"""The standard suite: scenarios derived from a bench, after the tests of IEEE 2030.8."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import tomlkit

from hil.bench.bench import Bench
from hil.files.table import FORMAT
from plant.grid import Load
from plant.units.following import FollowingInverter

DURATION_S = 60.0
_STEP_WITHOUT_RANGE = 0.25
"""Where no load declares a range, each steps by this share of itself."""
_UNDER_A_CLOUD = 0.2
_SLOW_LINK_S = 1.0
_MOST_STAIRS = 10

_Action = tuple[str, Mapping[str, object]]
_Event = tuple[float, Sequence[_Action]]


class Derived(NamedTuple):
    name: str
    purpose: str
    text: str | None
    """The scenario file. None if the bench cannot have this scenario, and then `purpose` says why."""


def standard_suite(bench: Bench, duration_s: float = DURATION_S) -> list[Derived]:
    """In each scenario the disturbance comes after a sixth of the run, and most end after seven twelfths."""
    return [
        Derived(name, purpose, _text(purpose, duration_s, events) if events else None)
        for name, purpose, events in _scenarios(bench, duration_s / 12)
    ]


def _scenarios(bench: Bench, twelfth_s: float) -> Iterator[tuple[str, str, Sequence[_Event]]]:
    grid, start_s, back_s = bench.problem.grid, 2 * twelfth_s, 7 * twelfth_s
    (up, top), (down, bottom) = _stepped_loads(bench, 1), _stepped_loads(bench, 0)
    raised, restored = _load_actions(up), _load_actions(grid.loads)
    if grid.loads:
        yield "load-up", f"Every load steps {top}, and back.", [(start_s, raised), (back_s, restored)]
        lowered = _load_actions(down)
        yield "load-down", f"Every load steps {bottom}, and back.", [(start_s, lowered), (back_s, restored)]
    else:
        yield from ((name, "The bench has no load.", ()) for name in ("load-up", "load-down"))

    shaded, sunny = _available_actions(bench)
    purpose = "A cloud passes: the power available to each following inverter ramps down, and back."
    dwell_s = 0.0 if shaded else max((each.dwell for each in bench.problem.load_ranges), default=0.0)
    if not shaded:
        shaded, sunny = raised, restored
        how = f"goes in steps of {dwell_s:g} s" if dwell_s else "ramps"
        purpose = f"A cloud passes over solar panels behind the loads: each {how} {top}, and back."
    ramps: list[_Event] = []
    for at_s, actions, ends in ((start_s, shaded, (grid.loads, up)), (back_s, sunny, (up, grid.loads))):
        if dwell_s:
            ramps += _staircase(at_s, dwell_s, min(1 + int(twelfth_s / dwell_s), _MOST_STAIRS), *ends)
        else:
            ramps.append((at_s, [(key, {**x, "ramp_s": round(twelfth_s, 6)}) for key, x in actions]))
    yield (
        ("cloud", purpose, ramps) if shaded else ("cloud", "The bench has no solar inverter and no load.", ())
    )

    connected = [unit for unit in grid.inverters if unit.connected]
    for name in (unit.name for unit in connected):
        others = [unit for unit in connected if unit.name != name]
        if others and (grid.ties() or any(unit.forms_grid for unit in others)):
            leaves = "inverter", {"name": name, "connected": False}
            yield f"loss-of-{name}", f"{name} trips, and stays off.", [(start_s, [leaves])]
        else:
            yield f"loss-of-{name}", "It is the only unit" + " that forms the grid" * bool(others) + ".", ()

    tied = [source.name for source in grid.sources if source.connected]
    switched = tied or [source.name for source in grid.sources[:1]]
    states = ((start_s, not tied), (back_s, bool(tied)))
    events = [(at_s, [("source", {"name": x, "connected": on}) for x in switched]) for at_s, on in states]
    if not switched:
        yield "islanding", "The bench has no source to island from.", ()
    elif not any(unit.forms_grid for unit in connected):
        yield "islanding", "No unit forms the grid.", ()
    elif tied:
        yield "islanding", "The tie opens with no warning, and later recloses in phase.", events
    else:
        yield "islanding", "The tie closes in phase, and later opens with no warning.", events

    late_s = max(_SLOW_LINK_S, bench.problem.link.delay)
    slow, lost_s = ("fault", {"kind": "delay", "delay_s": late_s}), round(2 * twelfth_s, 6)
    purpose = f"As load-up, while every set-point takes effect {late_s:g} s later than usual."
    yield "slow-link", purpose, [(start_s, [*raised, slow]), (back_s, restored)]
    lost = "fault", {"kind": "broker", "duration_s": lost_s}
    purpose = f"As load-up, but the agents lose the broker for {lost_s:g} s when the loads step."
    yield "lost-link", purpose, [(start_s, [*raised, lost]), (back_s, restored)]


def _stepped_loads(bench: Bench, end: int) -> tuple[list[Load], str]:
    """At the bottom (0) or the top (1) of their ranges, with words for that."""
    loads = bench.problem.grid.loads
    ends = [complex(each.p[end], each.q[end]) for each in bench.problem.load_ranges]
    words = f"to the {'top' if end else 'bottom'} of its range"
    if all(power.real == load.power.real for power, load in zip(ends, loads, strict=True)):
        ends = [load.power * (1 + (2 * end - 1) * _STEP_WITHOUT_RANGE) for load in loads]
        words = f"{'up' if end else 'down'} by {_STEP_WITHOUT_RANGE:.0%}"
    return [Load(load.bus, power, load.model) for power, load in zip(ends, loads, strict=True)], words


def _staircase(
    at_s: float, dwell_s: float, count: int, before: Sequence[Load], after: Sequence[Load]
) -> Iterator[_Event]:
    """In the place of a ramp, whose steps would come sooner than the loads' dwell allows."""
    for done in range(count):
        left = (count - done - 1) / count
        loads = [
            replace(new, power=new.power + left * (old.power - new.power))
            for old, new in zip(before, after, strict=True)
        ]
        yield at_s + done * dwell_s, _load_actions(loads)


def _available_actions(bench: Bench) -> tuple[list[_Action], list[_Action]]:
    """Down to the bottom of each declared range, or to a fifth where there is none; and back."""
    shaded: list[_Action] = []
    sunny: list[_Action] = []
    for unit in bench.problem.grid.inverters:
        if isinstance(unit, FollowingInverter) and unit.available:
            lowest = min(unit.available_range or (unit.available,))
            least = lowest if lowest < unit.available else _UNDER_A_CLOUD * unit.available
            shaded.append(("available", {"name": unit.name, "p_pu": least}))
            sunny.append(("available", {"name": unit.name, "p_pu": unit.available}))
    return shaded, sunny


def _load_actions(loads: Sequence[Load]) -> list[_Action]:
    """In per unit, so that the end of a range is met to the last digit."""
    return [
        ("load", {"bus": x.bus, "model": x.model, "p_pu": x.power.real, "q_pu": x.power.imag}) for x in loads
    ]


def _text(purpose: str, duration_s: float, events: Sequence[_Event]) -> str:
    parts = [f"# {purpose}\nformat = {FORMAT}\nduration_s = {duration_s}\n"]
    for at_s, actions in events:
        for key, values in actions:
            (table := tomlkit.inline_table()).update(values)
            parts.append(f"[[event]]\nat_s = {round(at_s, 6)}\n{key} = {table.as_string()}\n")
    return "\n".join(parts)
