"""A scenario's `line`, `inverter` and `fault` events."""

from __future__ import annotations

import math
from typing import NamedTuple, get_args

from hil.bench.bench import Bench
from hil.files.names import known_inverter
from hil.files.table import Table, show, suggest
from hil.scenario.read_powers import read_inverters
from hil.scenario.scenario import Fault, FaultKind, InverterSwitch, LineSwitch
from plant.grid import Grid


class Amount(NamedTuple):
    """The key under which a kind of fault takes its amount, and what that may be."""

    key: str
    least: float
    most: float


FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
AMOUNTS: dict[FaultKind, Amount] = {
    "delay": Amount("delay_s", -3600, 3600),
    "jitter": Amount("delay_s", 0, 3600),
    "late_replies": Amount("delay_s", 0, 3600),
    "lost_replies": Amount("share", 0, 1),
    "noise": Amount("factor", 0, 1000),
    "voltage_offset": Amount("factor", -1000, 1000),
    "frequency_offset": Amount("factor", -1000, 1000),
    "p_offset": Amount("factor", -1000, 1000),
    "q_offset": Amount("factor", -1000, 1000),
    "droop": Amount("factor", 0.01, 100),
    "droop_p": Amount("factor", 0.01, 100),
    "droop_q": Amount("factor", 0.01, 100),
    "tau": Amount("factor", 0.01, 100),
}
_MESSAGING = ("broker", "coordinator")


def lines_between(grid: Grid, one: int, other: int) -> list[int]:
    return [index for index, line in enumerate(grid.lines) if {line.start, line.end} == {one, other}]


class Switches:
    """Takes events in order of time, and refuses those that change nothing or leave no inverter."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._grid = bench, bench.problem.grid
        self._closed = [line.closed for line in self._grid.lines]
        self._connected = {unit.name: unit.connected for unit in self._grid.inverters}

    def line(self, table: Table, at_s: float) -> LineSwitch:
        table.only("from", "to", "circuit", "closed")
        start, end = table.integer("from"), table.integer("to")
        found = lines_between(self._grid, start, end)
        if not found:
            near = [f"{x.start} to {x.end}" for x in self._grid.lines if {x.start, x.end} & {start, end}]
            hint = f"The lines at these buses are {', '.join(near[:12])}." if near else "Check both numbers."
            raise table.error("", f"the bench has no line from bus {start} to bus {end}. {hint}")
        if len(found) > 1 and "circuit" not in table:
            raise table.error(
                "circuit", f"is missing, and {len(found)} lines join these buses. Say which, counting from 1."
            )
        index, closed = (
            found[table.integer("circuit", 1, least=1, most=len(found)) - 1],
            table.boolean("closed"),
        )
        if self._closed[index] == closed:
            raise _no_change(table, "closed", at_s)
        self._closed[index] = closed
        return LineSwitch(at_s, index, closed)

    def inverter(self, table: Table, at_s: float) -> InverterSwitch:
        table.only("name", "connected")
        name = known_inverter(table, "name", table.text("name"), self._connected)
        if name in self._bench.hardware:
            raise table.error("", f"{name} is hardware, which a scenario cannot switch. Remove the event.")
        connected = table.boolean("connected")
        if self._connected[name] == connected:
            raise _no_change(table, "connected", at_s)
        self._connected[name] = connected
        if not any(self._connected.values()):
            raise table.error("", f"no inverter is left once {name} leaves. Let another join first.")
        return InverterSwitch(at_s, name, connected)


def _no_change(table: Table, key: str, at_s: float) -> Exception:
    found = show(table.values[key])
    return table.error(key, f"is {found}, which it already is at {at_s:g} s. Correct or remove the event.")


def read_fault(table: Table, at_s: float, bench: Bench) -> Fault:
    table.only("kind", "inverters", "duration_s", *(amount.key for amount in AMOUNTS.values()))
    if (word := table.text("kind")) not in FAULT_KINDS:
        raise table.error("kind", f"is {show(word)}, an unknown fault. {suggest(word, FAULT_KINDS)}")
    kind = table.choice("kind", FAULT_KINDS)
    amount = AMOUNTS.get(kind)
    takes = [
        "duration_s",
        *([] if kind == "coordinator" else ["inverters"]),
        *([amount.key] if amount else []),
    ]
    if spare := sorted(table.values.keys() - {"kind", *takes}):
        raise table.error(
            spare[0], f"means nothing to the fault {show(kind)}, which takes {', '.join(takes)}."
        )
    names = read_inverters(table, bench)
    if kind not in _MESSAGING and (real := [name for name in names if name in bench.hardware]):
        raise table.error(
            "",
            f"{real[0]} is hardware, and only an emulated inverter can be given this fault. Name only those.",
        )
    if kind == "reboot" and "duration_s" not in table:
        raise table.error("duration_s", "is missing. Say how long the reboot takes.")
    duration_s = table.number("duration_s", math.inf, above=0)
    size = table.number(amount.key, least=amount.least, most=amount.most) if amount else 0.0
    return Fault(at_s, names, kind, duration_s, size)
