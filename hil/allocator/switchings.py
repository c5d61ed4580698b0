"""What a run with no allocator allowed after each switching, as far as its folder shows that.

The folder holds only the first certificate. The event of each switching says in words which one followed.
Where that is another one, or the words are not known here, the bench's own limits take its place.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from hil.telemetry.records import SafetyEvent
from plant.grid import Grid
from synthesis.problem import Problem

_CAUSES = ("line", "line_up", "source")
_NO_SWITCHING = re.compile(r"the (?:voltage|frequency|phase) of source ")
_SWITCHING = re.compile(r"(.*?) (?:(connected|closed|joined)|disconnected|opened|left)[;,] (.*)", re.DOTALL)


class Switching(NamedTuple):
    time_s: float
    data: Mapping[str, Any]
    """As a certificate's data, with an entry for every inverter of the bench."""
    is_known: bool
    """False if `data` has only the bench's limits, which hold under any certificate."""


def switchings(
    problem: Problem, first: Mapping[str, Any], events: Iterable[SafetyEvent]
) -> Iterator[Switching]:
    """`first` is the data of the certificate that the run began with."""
    held = {
        x.name: {"p": (x.p_set, x.p_set), "q": (x.q_set, x.q_set), "step": 0.0, "rate": 0.0}
        for x in problem.grid.inverters
    }
    own = {**first, "inverters": held | first["inverters"]}
    state = _switches(problem.grid)
    visited: dict[frozenset[tuple[str, bool]], Mapping[str, Any] | None] = {frozenset(state.items()): own}
    certificate: Mapping[str, Any] | None = own
    is_followed, is_covered = True, True
    found = (x for x in events if x.kind == "assumption" and x.cause in _CAUSES)
    for event in sorted(found, key=lambda x: x.start_s):
        if _NO_SWITCHING.match(event.message):
            continue
        words = _SWITCHING.fullmatch(event.message)
        outcome = words[3] if words else ""
        if words and words[1] in state:
            state[words[1]] = bool(words[2])
        else:
            is_followed = False
        if "every inverter holds its safe set-point" in outcome:
            is_covered = False
        elif not outcome.startswith("as it already stood"):
            is_covered, topology = True, frozenset(state.items())
            if "has its earlier certificate again" in outcome:
                certificate = visited.get(topology) if is_followed else None
            elif "keeps its certificate" not in outcome:
                certificate = None
            visited[topology] = certificate
        data = certificate if is_covered else {**first, "inverters": held}
        yield Switching(event.start_s, data or _bench_limits(problem, own), data is not None)


def _switches(grid: Grid) -> dict[str, bool]:
    """Whether each is closed, by its name in events. Parallel lines share a name, so they are left out."""
    named = [
        *((f"source {x.name}", x.connected) for x in grid.sources),
        *((f"the line from bus {x.start} to bus {x.end}", x.closed) for x in grid.lines),
        *((x.name, x.connected) for x in grid.inverters),
    ]
    counts = Counter(name for name, _ in named)
    return {name: closed for name, closed in named if counts[name] == 1}


def _bench_limits(problem: Problem, first: Mapping[str, Any]) -> dict[str, Any]:
    """The set-point ranges; and the fastest ramp and shortest wait of `first`, or of any search's result."""
    units, link = problem.grid.inverters, problem.link
    entries: dict[str, dict[str, Any]] = {x.name: {"p": x.p_range, "q": x.q_range} for x in units}
    if "wait_s" not in first:
        return {**first, "inverters": entries}
    from synthesis.ramp import STEP, fastest_passing

    rate = fastest_passing(problem, lambda _: True) if problem.auto_rate else problem.ramp_rate
    step = max(STEP, rate * link.period)
    for unit in units:
        had = first["inverters"][unit.name]
        entries[unit.name]["rate"] = max(had["rate"], rate * unit.rating)
        entries[unit.name]["step"] = max(had["step"], step * (1 + 1e-9) * unit.rating)
    return {**first, "inverters": entries, "wait_s": min(first["wait_s"], link.delay + step / rate)}
