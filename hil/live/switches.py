"""The switches of a bench, under keys that a run and its page share."""

from __future__ import annotations

from dataclasses import dataclass

from hil.bench.bench import Bench
from hil.scenario.scenario import Event, InverterSwitch, LineSwitch, SourceStep

SwitchState = tuple[bool | None, str]
"""Whether it is closed, or None if that is not known; and the words that say how it is known."""


@dataclass(frozen=True)
class Switch:
    name: str
    closed: bool
    """In the bench file."""
    listed: bool
    """It is shown from the start. Any other is shown once a run has operated it."""


def switches(bench: Bench) -> dict[str, Switch]:
    grid, real = bench.problem.grid, {spec.place for spec in bench.equipment if spec.kind == "line"}
    found = {
        f"source:{each.name}": Switch(f"Source {each.name}", each.connected, True) for each in grid.sources
    }
    for number, line in enumerate(grid.lines):
        name = f"Line from bus {line.start} to bus {line.end}"
        found[f"line:{number}"] = Switch(
            name, line.closed, number in real or not line.closed or number in bench.line_names.values()
        )
    for unit in grid.inverters:
        found[f"inverter:{unit.name}"] = Switch(f"Inverter {unit.name}", unit.connected, not unit.connected)
    return found


def switching(event: Event) -> tuple[str, bool] | None:
    """The key of the switch that an event operates, and whether it closes it."""
    if isinstance(event, LineSwitch):
        return f"line:{event.line}", event.closed
    if isinstance(event, InverterSwitch):
        return f"inverter:{event.inverter}", event.connected
    if isinstance(event, SourceStep) and event.connected is not None:
        return f"source:{event.source}", event.connected
    return None
