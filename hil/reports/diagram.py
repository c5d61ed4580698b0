"""The one-line diagram of a bench, and the tags that show where a run broke a limit or came nearest to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hil.bench.bench import Bench
from hil.reports.inputs import nameplates
from hil.reports.one_line.layout import Feeder, Sizes, lay_out
from hil.reports.one_line.tree import DrawnBranch, trees
from hil.reports.peaks import LIMITS, format_near_limit
from hil.reports.run_data import RunData

_LETTERS = {"voltage_pu": "V", "frequency_hz": "f", "current_pu": "I", "p_pu": "P", "soc_percent": "SoC"}
_UNIT_LIMITS = {
    "p_pu": ("minimum_load", "min. load", "went below its minimum load"),
    "soc_percent": ("charge", "charge", "left its range of charge"),
}
"""By quantity: the cause of a violation, the text of its tag, and its explanation."""
_MOST_WRITTEN_OUT = 30
"""With more inverters and loads than this, their figures show only under the pointer."""
_COMPACT_ZOOM, _SMALL_ZOOM = 0.85, 1.25


class Mark(NamedTuple):
    text: str
    used: float
    """Above 1 for a limit that was broken."""
    explanation: str


class Diagram:
    def __init__(self, bench: Bench, marks: Mapping[str, list[Mark]], width: int) -> None:
        self.bench, self.marks, self.nameplates = bench, marks, nameplates(bench)
        grid = bench.problem.grid
        self._line_numbers = {id(line): number for number, line in enumerate(grid.lines)}
        compact = len(grid.inverters) + len(grid.loads) > _MOST_WRITTEN_OUT
        self.sizes = Sizes({name: len(marks) for name, marks in self.marks.items()}, compact)
        room = width / _COMPACT_ZOOM if compact else width
        self.feeders = [lay_out(root, room, self.sizes) for root in trees(grid, bench.meters)]
        self.width = max(feeder.width for feeder in self.feeders)
        self.height = sum(feeder.height for feeder in self.feeders)
        self.zoom = _COMPACT_ZOOM if compact else _SMALL_ZOOM if self.width < width / 3 else 1
        self.folded = sum(map(_folded, self.feeders))
        """How many buses are left out."""

    def line_numbers(self, *links: DrawnBranch) -> str:
        """The positions of the links' lines in the grid, by which the live page finds their switches."""
        return " ".join(str(self._line_numbers[id(line)]) for link in links for line in link.lines)


def marks_of(run: RunData) -> dict[str, list[Mark]]:
    return {name: list(_marks(run, name)) for name in run.readings}


def _folded(feeder: Feeder) -> int:
    own = sum(bus.folded for bus in {bar.bus for bar in feeder.bars})
    return own + sum(_folded(branch) for _, branch in feeder.branches)


def _marks(run: RunData, name: str) -> Iterator[Mark]:
    broken = {key: words for key, (cause, *words) in _UNIT_LIMITS.items() if (name, cause) in run.broken}
    for quantity, approach in run.approaches[name].items():
        if quantity not in broken and (approach.used > 1 or approach in run.nearest):
            word, unit = LIMITS[quantity]
            how = "broke" if approach.used > 1 else "came nearest to"
            text = f"{_LETTERS[quantity]} {format_near_limit(approach.value, approach.limit)} {unit}"
            yield Mark(text, approach.used, f"{name} {how} the {word} limit of {approach.limit:g} {unit}")
    for text, words in broken.values():
        yield Mark(text, 2, f"{name} {words}")
    if (name, "angle") in run.broken:
        yield Mark("angle", 2, f"{name} broke the angle limit")
    for timed in run.timed:
        if timed["inverter"] == name and run.outcomes.get(timed["name"]) == "failed":
            sign = "<" if timed["side"] == "below" else ">"
            text = f"{_LETTERS[timed['quantity']]}{sign}{timed['level']:g} {timed['longest_s']:.3g} s"
            yield Mark(text, 2, f"{name} broke this: {timed['name']}")
