"""Reads a scenario file, and checks it against its bench."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path

from hil.bench.bench import Bench
from hil.bench.read_settings import Terminals, at_terminals
from hil.errors import InputError
from hil.files.keys import Keys, declared
from hil.files.limits import MOST_COMMANDS_PER_S, MOST_EVENTS, MOST_SCENARIO_BYTES
from hil.files.table import read_toml, show, suggest
from hil.scenario.keys import TIMED_KEYS, EventKeys, ExpectKeys, ScenarioKeys, TimedKeys
from hil.scenario.named_sets import NAMED_SETS, NAMED_SETS_HZ
from hil.scenario.read_disturbances import Switches, read_fault
from hil.scenario.read_powers import Powers
from hil.scenario.read_sources import Sources
from hil.scenario.scenario import (
    AvailableStep,
    Dispatch,
    Event,
    Expectations,
    LoadStep,
    Scenario,
    SourceStep,
    SwitchCommand,
    TimedLimit,
)
from hil.scenario.windows import read_window

_TAIL_TAUS = 3
"""How long a run must go on after it should have settled."""


def load_scenario(path: str | Path, bench: Bench) -> Scenario:
    """Raises InputError, with one message, for a scenario that cannot be played on `bench`."""
    values = read_toml(Path(path), MOST_SCENARIO_BYTES)
    if "base" in values and "duration_s" not in values:
        raise InputError(f"{path}: this is a bench, where a scenario is expected. Name the scenario second.")
    top = ScenarioKeys.read(Path(path), values)
    powers = Powers(bench, top.duration_s)
    recorded: set[Event] = set()
    events = sorted(
        itertools.islice(_events(top, bench, powers, recorded), MOST_EVENTS + 1), key=lambda event: event.at_s
    )
    if len(events) > MOST_EVENTS:
        raise top.error(
            "", f"with its ramps and profiles it has over {MOST_EVENTS:,} steps, the limit. Use fewer steps."
        )
    _check_rate(top, (event for event in events if event not in recorded) if recorded else events)
    last_s = next((event.at_s for event in reversed(events) if event not in recorded), 0.0)
    expect = _expectations(top.expect, bench, top.duration_s, last_s)
    includes, notes = tuple(dict.fromkeys(powers.profiles)), tuple(dict.fromkeys(powers.notes))
    return Scenario(
        top.path,
        top.duration_s,
        tuple(events),
        top.seed,
        top.coordinator,
        expect,
        includes,
        notes,
        frozenset(recorded),
        tuple(sorted(_switch_commands(top, bench), key=lambda command: command.at_s)),
    )


def _events(top: ScenarioKeys, bench: Bench, powers: Powers, recorded: set[Event]) -> Iterator[Event]:
    """Adds to `recorded` those that the file marks so."""
    switches, sources = Switches(bench), Sources(bench, top.duration_s)

    def steps(event: EventKeys) -> Iterator[Event]:
        for action in event.given:
            if action == "dispatch" and event.dispatch:
                yield from _in_series(powers.dispatch(event.dispatch, event.at_s), event.dispatch, event.at_s)
            elif action == "load" and event.load:
                yield from _in_series(powers.load(event.load, event.at_s), event.load, event.at_s)
            elif action == "available" and event.available:
                yield from _in_series(
                    powers.available(event.available, event.at_s), event.available, event.at_s
                )
            elif action == "line" and event.line:
                yield switches.line(event.line, event.at_s)
            elif action == "inverter" and event.inverter:
                yield switches.inverter(event.inverter, event.at_s)
            elif action == "source" and event.source:
                yield from _in_series(sources.steps(event.source, event.at_s), event.source, event.at_s)
            elif action == "fault" and event.fault:
                yield read_fault(event.fault, event.at_s, bench)

    for event in sorted(top.event, key=lambda event: event.at_s):
        _check_possible(event, top)
        for step in steps(event):
            if event.recorded:
                recorded.add(step)
            yield step


def _switch_commands(top: ScenarioKeys, bench: Bench) -> Iterator[SwitchCommand]:
    for event in top.event:
        if keys := event.switch:
            if keys.name not in bench.switch_names:
                hint = (
                    suggest(keys.name, bench.switch_names) if bench.switch_names else "Give the line a name."
                )
                raise keys.error(
                    "name", f"is {show(keys.name)}, and the bench has no such source or line. {hint}"
                )
            yield SwitchCommand(event.at_s, keys.name, keys.closed, event.recorded)


def _in_series(
    steps: Iterable[Dispatch | LoadStep | AvailableStep | SourceStep], keys: Keys, at_s: float
) -> Iterable[Event]:
    """Marks the steps that a ramp or a profile became."""
    if "ramp_s" in keys or "profile" in keys:
        return (replace(step, series_s=at_s) for step in steps)
    return steps


def _check_possible(event: EventKeys, top: ScenarioKeys) -> None:
    if event.at_s > top.duration_s:
        raise event.error(
            "at_s",
            f"is {event.at_s:g}, after the scenario's end at {top.duration_s:g} s. Move it, or raise "
            "duration_s.",
        )
    if event.given.keys() <= {"at_s", "recorded"}:
        actions = (key for key, each in declared(EventKeys).items() if each.table)
        raise event.error("", f"it does nothing. Add one of {', '.join(actions)}.")
    if event.dispatch and top.coordinator != "scenario":
        raise event.dispatch.error(
            "",
            f"coordinator = {show(top.coordinator)} gives the commands, so this is never sent. Remove one.",
        )
    if event.fault and event.fault.kind == "coordinator" and top.coordinator == "external":
        raise event.fault.error("", "an external coordinator cannot be silenced from here. Stop it yourself.")


def _check_rate(top: ScenarioKeys, events: Iterable[Event]) -> None:
    sent: defaultdict[str, list[float]] = defaultdict(list)
    for event in events:
        if isinstance(event, Dispatch):
            for name in event.inverters:
                sent[name].append(event.at_s)
    for name, times in sent.items():
        if (at_s := _first_overfull_second(times)) is not None:
            raise top.error(
                "",
                f"from {at_s:g} s on, {name} gets over {MOST_COMMANDS_PER_S:,} commands in a second, the "
                "limit. Use fewer steps.",
            )


def _first_overfull_second(times: Sequence[float]) -> float | None:
    spans = zip(times, times[MOST_COMMANDS_PER_S:], strict=False)
    return next((first for first, last in spans if last - first < 1 - 1e-6), None)


def _expectations(keys: ExpectKeys, bench: Bench, duration_s: float, last_event_s: float) -> Expectations:
    terminals = [(bench.devices[unit.name].base, unit.rating) for unit in bench.problem.grid.inverters]
    at_terminals(keys, terminals)
    settling_s = keys.settling_s
    tail_s = _TAIL_TAUS * max(unit.tau for unit in bench.problem.grid.inverters)
    if settling_s is not None and last_event_s + settling_s + tail_s > duration_s + 1e-9:
        raise keys.error(
            "settling_s",
            f"is {settling_s:g}, but the run ends {duration_s - last_event_s:g} s after its last event, "
            f"too soon to show a final value. Raise duration_s to {last_event_s + settling_s + tail_s:g}.",
        )
    if keys.timed_set and bench.base.frequency_hz != NAMED_SETS_HZ:
        raise keys.error(
            "timed_set",
            f"is for {NAMED_SETS_HZ} Hz, but the bench runs at {bench.base.frequency_hz:g} Hz. List your own "
            "limits under timed.",
        )
    timed = (*NAMED_SETS.get(keys.timed_set or "", ()), *(_timed(each, terminals) for each in keys.timed))
    windows = tuple(read_window(each, bench, duration_s) for each in keys.window)
    plain = {x.name: getattr(keys, x.name) for x in fields(Expectations) if x.name not in ("timed", "window")}
    return Expectations(**plain, timed=timed, window=windows)


def _timed(keys: TimedKeys, terminals: Terminals) -> TimedLimit:
    at_terminals(keys, terminals)
    if len(given := [key for key in TIMED_KEYS if key in keys]) != 1:
        raise keys.error("", f"it has {len(given)} levels. Give one of {', '.join(TIMED_KEYS)}.")
    (quantity, side), level = TIMED_KEYS[given[0]], getattr(keys, given[0])
    if quantity == "frequency_hz":
        keys.within(given[0], 0.5 * terminals[0][0].frequency_hz, 1.5 * terminals[0][0].frequency_hz)
    return TimedLimit(quantity, side, level, keys.longest_s)
