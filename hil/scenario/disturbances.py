"""A scenario's events as its user wrote them, in words: the steps of a ramp or profile count as one."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

from hil.bench.bench import Bench
from hil.scenario.scenario import (
    AvailableStep,
    Dispatch,
    Event,
    Fault,
    InverterSwitch,
    LineSwitch,
    LoadStep,
    Scenario,
    SourceStep,
)

_ONE_RAMP_S = 0.25
"""Single steps of one thing that are as close as this, or as 1.5 periods of the link, count as a ramp too."""


@dataclass
class Disturbance:
    """One step or switching, or all the steps of one ramp or profile."""

    at_s: float
    last: Event

    def words(self, bench: Bench) -> str:
        words = _words(self.last, bench)
        over_s = self.last.at_s - self.at_s
        return f"{words} over {over_s:.4g} s" if over_s > 1e-9 else words


class Disturbances:
    """Takes events in order of time."""

    def __init__(self, bench: Bench) -> None:
        self._gap_s = max(_ONE_RAMP_S, 1.5 * bench.problem.link.period)
        self._latest: dict[Hashable, Disturbance] = {}

    def add(self, event: Event) -> Disturbance | None:
        """The disturbance that the event begins. None if it continues one."""
        series_s = (
            event.series_s if isinstance(event, Dispatch | LoadStep | AvailableStep | SourceStep) else None
        )
        key = _subject(event), series_s
        going = self._latest.get(key)
        if going and (series_s is not None or event.at_s - going.last.at_s <= self._gap_s + 1e-9):
            going.last = event
            return None
        self._latest[key] = begun = Disturbance(event.at_s if series_s is None else series_s, event)
        return begun


def disturbances(bench: Bench, scenario: Scenario) -> list[Disturbance]:
    """In order of time. A controller's recorded commands are its response, and are left out."""
    gather, recorded = Disturbances(bench), scenario.recorded
    events = (each for each in scenario.events if not (isinstance(each, Dispatch) and each in recorded))
    return sorted(filter(None, map(gather.add, events)), key=lambda each: each.at_s)


def listed(phrases: list[str], most: int = 3) -> str:
    """Joins what happens at one instant."""
    rest = f"; and {len(phrases) - most} more" if len(phrases) > most else ""
    return "; ".join(phrases[:most]) + rest


def _subject(event: Event) -> Hashable:
    """What a ramp can move. Any other event is its own subject."""
    if isinstance(event, LoadStep):
        return "load", event.load.bus, event.load.model
    if isinstance(event, AvailableStep):
        return "available", event.inverter
    if isinstance(event, Dispatch):
        return "dispatch", event.inverters
    if isinstance(event, SourceStep) and event.connected is None:
        return "source", event.source
    return event


def _words(event: Event, bench: Bench) -> str:
    kva = bench.base.power_va / 1e3
    if isinstance(event, LoadStep):
        power = event.load.power * kva
        return f"load at bus {event.load.bus} to {_powers(power.real, power.imag or None)}"
    if isinstance(event, Dispatch):
        p, q = (None if value is None else value * kva for value in (event.p, event.q))
        return f"dispatch of {_names(event.inverters, bench)} to {_powers(p, q)}"
    if isinstance(event, AvailableStep):
        return f"power available to {event.inverter} to {_powers(event.power * kva, None)}"
    if isinstance(event, LineSwitch):
        line = bench.problem.grid.lines[event.line]
        return f"line from bus {line.start} to {line.end} {'closes' if event.closed else 'opens'}"
    if isinstance(event, InverterSwitch):
        return f"{event.inverter} {'joins' if event.connected else 'leaves'}"
    if isinstance(event, SourceStep):
        return f"source {event.source} {_source_words(event, bench)}"
    return _fault_words(event, bench)


def _powers(p_kw: float | None, q_kvar: float | None) -> str:
    parts = ((p_kw, "kW"), (q_kvar, "kvar"))
    return " and ".join(f"{float(f'{value:.4g}'):g} {unit}" for value, unit in parts if value is not None)


def _names(names: tuple[str, ...], bench: Bench) -> str:
    if len(names) == len(bench.devices) > 1:
        return "all units"
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} units"


def _source_words(event: SourceStep, bench: Bench) -> str:
    parts = [] if event.connected is None else ["connects" if event.connected else "disconnects"]
    if event.voltage is not None:
        parts.append(f"to {event.voltage:.4g} pu")
    if event.omega is not None:
        parts.append(f"to {bench.hertz(event.omega):.5g} Hz")
    if event.phase:
        parts.append("jumps in phase")
    return ", ".join(parts)


def _fault_words(event: Fault, bench: Bench) -> str:
    where = "" if event.kind == "coordinator" else f" at {_names(event.inverters, bench)}"
    lasting = f" for {event.duration_s:g} s" if math.isfinite(event.duration_s) else ""
    return f"{event.kind} fault{where}{lasting}"
