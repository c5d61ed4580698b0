"""Reads a scenario file, and checks it against its bench."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from hil.bench.bench import Bench
from hil.bench.read_settings import Terminals
from hil.files.limits import MOST_COMMANDS_PER_S, MOST_DURATION_S, MOST_EVENTS, MOST_SCENARIO_BYTES
from hil.files.table import Table, read_toml, show
from hil.files.units import spellings
from hil.scenario.read_disturbances import Switches, read_fault
from hil.scenario.read_powers import Powers
from hil.scenario.scenario import Dispatch, Event, Expectations, Scenario

_ACTIONS = ("dispatch", "load", "line", "inverter", "fault")
_COORDINATORS: tuple[Literal["scenario", "losses", "external"], ...] = ("scenario", "losses", "external")
_TAIL_TAUS = 3
"""How long a run must go on after it should have settled."""


def load_scenario(path: str | Path, bench: Bench) -> Scenario:
    """Raises InputError, with one message, for a scenario that cannot be played on `bench`."""
    top = read_toml(Path(path), MOST_SCENARIO_BYTES)
    if "base" in top and "duration_s" not in top:
        raise top.error("", "this is a bench, where a scenario is expected. Name the scenario second.")
    top.only("format", "duration_s", "seed", "coordinator", "event", "expect")
    duration_s = top.number("duration_s", above=0, most=MOST_DURATION_S)
    seed = top.integer("seed", 0, least=0)
    coordinator = top.choice("coordinator", _COORDINATORS, _COORDINATORS[0])
    powers = Powers(bench, duration_s)
    stream = _events(top, bench, duration_s, coordinator, powers)
    events = sorted(itertools.islice(stream, MOST_EVENTS + 1), key=lambda event: event.at_s)
    if len(events) > MOST_EVENTS:
        raise top.error(
            "", f"with its ramps and profiles it has over {MOST_EVENTS:,} steps, the limit. Use fewer steps."
        )
    _check_rate(top, events)
    expect = _expectations(top.table("expect"), bench, duration_s, events[-1].at_s if events else 0.0)
    includes = tuple(dict.fromkeys(powers.profiles))
    return Scenario(top.path, duration_s, tuple(events), seed, coordinator, expect, includes)


def _events(top: Table, bench: Bench, duration_s: float, coordinator: str, powers: Powers) -> Iterator[Event]:
    switches = Switches(bench)
    timed = [(_start(table, duration_s), table) for table in top.tables("event")]
    for at_s, event in sorted(timed, key=lambda pair: pair[0]):
        for action in (key for key in event.values if key != "at_s"):
            table = event.table(action)
            _check_possible(table, action, bench, coordinator)
            if action == "dispatch":
                yield from powers.dispatch(table, at_s)
            elif action == "load":
                yield from powers.load(table, at_s)
            elif action == "line":
                yield switches.line(table, at_s)
            elif action == "inverter":
                yield switches.inverter(table, at_s)
            else:
                yield read_fault(table, at_s, bench)


def _start(event: Table, duration_s: float) -> float:
    event.only("at_s", *_ACTIONS)
    at_s = event.number("at_s", least=0)
    if at_s > duration_s:
        raise event.error(
            "at_s",
            f"is {at_s:g}, after the scenario's end at {duration_s:g} s. Move it, or raise duration_s.",
        )
    if len(event.values) == 1:
        raise event.error("", f"it does nothing. Add one of {', '.join(_ACTIONS)}.")
    return at_s


def _check_possible(table: Table, action: str, bench: Bench, coordinator: str) -> None:
    if action == "dispatch" and coordinator != "scenario":
        raise table.error(
            "",
            f"coordinator = {show(coordinator)} gives the commands, so this is never sent. Remove one.",
        )
    if action == "fault" and coordinator == "external" and table.values.get("kind") == "coordinator":
        raise table.error("", "an external coordinator cannot be silenced from here. Stop it yourself.")
    if action in ("load", "line") and len(bench.hardware) == len(bench.devices):
        raise table.error(
            "", f"every inverter is hardware, and a scenario cannot switch a real {action}. Remove the event."
        )


def _check_rate(top: Table, events: Iterable[Event]) -> None:
    sent: defaultdict[str, list[float]] = defaultdict(list)
    for event in events:
        if isinstance(event, Dispatch):
            for name in event.inverters:
                sent[name].append(event.at_s)
    for name, times in sent.items():
        if (at_s := _crowded(times)) is not None:
            raise top.error(
                "",
                f"from {at_s:g} s on, {name} gets over {MOST_COMMANDS_PER_S:,} commands in a second, the "
                "limit. Use fewer steps.",
            )


def _crowded(times: Sequence[float]) -> float | None:
    spans = zip(times, times[MOST_COMMANDS_PER_S:], strict=False)
    return next((first for first, last in spans if last - first < 1 - 1e-6), None)


def _expectations(table: Table, bench: Bench, duration_s: float, last_event_s: float) -> Expectations:
    bands = (*spellings(settling_voltage="v"), "settling_frequency_hz")
    shares = "modified_share", "delivered_share"
    table.only("frequency_hz", "settling_s", *shares, *bands, *spellings(voltage="v", current="a"))
    terminals = Terminals(
        (bench.devices[unit.name].base, unit.rating) for unit in bench.problem.grid.inverters
    )
    settling_s = table.number("settling_s", None, least=0)
    if settling_s is None and (band := next((key for key in bands if key in table), None)):
        raise table.error(band, "is given without settling_s. Add that, or leave the band out.")
    tail_s = _TAIL_TAUS * max(unit.tau for unit in bench.problem.grid.inverters)
    if settling_s is not None and last_event_s + settling_s + tail_s > duration_s + 1e-9:
        raise table.error(
            "settling_s",
            f"is {settling_s:g}, but the run ends {duration_s - last_event_s:g} s after its last event, "
            f"too soon to show a final value. Raise duration_s to {last_event_s + settling_s + tail_s:g}.",
        )
    usual = Expectations()
    return Expectations(
        voltage_pu=terminals.voltage(table) if terminals.volts.key(table, "voltage") in table else None,
        frequency_hz=terminals.frequency_hz(table) if "frequency_hz" in table else None,
        current_pu=terminals.current(table) if terminals.amperes.key(table, "current") in table else None,
        settling_s=settling_s,
        settling_voltage_pu=terminals.volts.number(
            table, "settling_voltage", usual.settling_voltage_pu, least=1e-6, most=1
        ),
        settling_frequency_hz=table.number("settling_frequency_hz", usual.settling_frequency_hz, above=0),
        modified_share=table.number("modified_share", None, least=0, most=1),
        delivered_share=table.number("delivered_share", None, least=0, most=1),
    )
