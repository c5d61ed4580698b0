"""What tells several runs apart: a label and a line for each, and their responses to the same events."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from hil.reports.run_data import RunData
from hil.telemetry.manifest import filter_label
from hil.telemetry.summary import Response, values_text

_COLOURS = ("#0072b2", "#e08600", "#009e73", "#b5569a", "#5c4b9e", "#8a6d3b", "#3fb2d9", "#6b7b16")
_GOLDEN_ANGLE_DEG = 137.5


class RunLine(NamedTuple):
    label: str
    colour: str
    dashed: bool
    report: str | None
    """The address of the run's own report, from the page."""


def labels(runs: Sequence[RunData]) -> list[str]:
    """The fewest facts that differ between all the runs; or else their folders' names, or their numbers."""
    facts = list(zip(*map(_facts, runs), strict=True))
    choices = [
        [", ".join(filter(None, reversed(parts))) for parts in zip(*chosen, strict=True)]
        for count in range(1, len(facts) + 1)
        for chosen in combinations(facts, count)
    ]
    choices.append([run.folder.path.absolute().name for run in runs])
    numbers = [f"run {number}" for number in range(1, len(runs) + 1)]
    return next((each for each in choices if len(set(each)) == len(runs) and all(each)), numbers)


def run_lines(runs: Sequence[RunData], page: Path) -> list[RunLine]:
    """Runs that differ only in that one has no filter share a colour, and that one is dashed."""
    lines: list[RunLine] = []
    groups: list[dict[bool, tuple[str, ...]]] = []
    for run, label in zip(runs, labels(runs), strict=True):
        unfiltered, rest = filter_label(run.manifest) == "filter off", _facts(run)[1:]
        twins = [{not unfiltered: rest} == group for group in groups] if len(runs) > 2 else []
        place = twins.index(True) if any(twins) else len(groups)
        groups += [{}] * (place == len(groups))
        groups[place] = groups[place] | {unfiltered: rest}
        colour = (
            _COLOURS[place] if place < len(_COLOURS) else f"hsl({place * _GOLDEN_ANGLE_DEG % 360} 65% 40%)"
        )
        lines.append(RunLine(label, colour, unfiltered, _address(run.folder.path / "report.html", page)))
    return lines


def responses_by_event(runs: Sequence[RunData]) -> list[tuple[tuple[float, str], list[tuple[int, Response]]]]:
    """For each event's time and words: the place of each run that had it, with its response."""
    events: dict[tuple[float, str], list[tuple[int, Response]]] = {}
    for place, run in enumerate(runs):
        for response in run.responses:
            events.setdefault((round(response["at_s"], 2), response["what"]), []).append((place, response))
    return sorted(events.items(), key=lambda item: item[0])


def _facts(run: RunData) -> tuple[str, ...]:
    controller = run.summary.get("controller") if run.summary else None
    return (
        filter_label(run.manifest),
        run.manifest["scenario"],
        values_text(controller["values"]) if controller else "no controller",
        controller["name"] if controller else "",
    )


def _address(target: Path, page: Path) -> str | None:
    if not target.is_file():
        return None
    try:
        return quote(os.fsencode(Path(os.path.relpath(target.resolve(), page.resolve().parent)).as_posix()))
    except ValueError:  # Windows has no path from one drive to another.
        return target.resolve().as_uri()
