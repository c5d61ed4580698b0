"""A scenario's `line`, `inverter` and `fault` events."""

from __future__ import annotations

import math
from typing import NamedTuple, get_args

from hil.bench.bench import Bench
from hil.files.keys import Keys
from hil.files.table import show
from hil.scenario.keys import FaultKeys, InverterSwitchKeys, LineSwitchKeys
from hil.scenario.read_powers import read_inverters, require_real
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

    def line(self, keys: LineSwitchKeys, at_s: float) -> LineSwitch:
        start, end = keys.start, keys.to
        found = lines_between(self._grid, start, end)
        if not found:
            near = [f"{x.start} to {x.end}" for x in self._grid.lines if {x.start, x.end} & {start, end}]
            hint = f"The lines at these buses are {', '.join(near[:12])}." if near else "Check both numbers."
            raise keys.error("", f"the bench has no line from bus {start} to bus {end}. {hint}")
        if len(found) > 1 and "circuit" not in keys:
            raise keys.error(
                "circuit", f"is missing, and {len(found)} lines join these buses. Say which, counting from 1."
            )
        keys.within("circuit", most=len(found))
        index, closed = found[keys.circuit - 1], keys.closed
        require_real(keys, self._bench, "line", index)
        if self._closed[index] == closed:
            raise no_change(keys, "closed", at_s)
        self._closed[index] = closed
        return LineSwitch(at_s, index, closed)

    def inverter(self, keys: InverterSwitchKeys, at_s: float) -> InverterSwitch:
        name, connected = keys.known("name", keys.name, self._connected), keys.connected
        if name in self._bench.hardware:
            raise keys.error("", f"{name} is hardware, which a scenario cannot switch. Remove the event.")
        if self._connected[name] == connected:
            raise no_change(keys, "connected", at_s)
        self._connected[name] = connected
        if not any(self._connected.values()):
            raise keys.error("", f"no inverter is left once {name} leaves. Let another join first.")
        return InverterSwitch(at_s, name, connected)


def no_change(keys: Keys, key: str, at_s: float) -> Exception:
    found = show(keys.given[key])
    return keys.error(key, f"is {found}, which it already is at {at_s:g} s. Correct or remove the event.")


def read_fault(keys: FaultKeys, at_s: float, bench: Bench) -> Fault:
    kind, amount = keys.kind, AMOUNTS.get(keys.kind)
    takes = [
        "duration_s",
        *([] if kind == "coordinator" else ["inverters"]),
        *([amount.key] if amount else []),
    ]
    if spare := sorted(keys.given.keys() - {"kind", *takes}):
        raise keys.error(
            spare[0], f"means nothing to the fault {show(kind)}, which takes {', '.join(takes)}."
        )
    names = read_inverters(keys, bench)
    if kind not in _MESSAGING and (real := [name for name in names if name in bench.hardware]):
        raise keys.error(
            "",
            f"{real[0]} is hardware, and only an emulated inverter can be given this fault. Name only those.",
        )
    if kind.startswith("droop"):
        forming = tuple(name for name in names if not bench.devices[name].role.follows)
        if forming != names and (not forming or "inverters" in keys):
            follower = next(name for name in names if name not in forming)
            raise keys.error(
                "",
                f"{follower} follows the grid, so it has no droop to change. Name only units that form it.",
            )
        names = forming
    if kind == "reboot" and "duration_s" not in keys:
        raise keys.error("duration_s", "is missing. Say how long the reboot takes.")
    if amount and amount.key not in keys:
        raise keys.error(amount.key, "is missing. Add it, as a number.")
    if amount:
        keys.within(*amount)
    return Fault(at_s, names, kind, keys.duration_s or math.inf, getattr(keys, amount.key) if amount else 0.0)
