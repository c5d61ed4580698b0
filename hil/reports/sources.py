"""What the scenario did with each source: lines for the plots, and a few words for each change."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hil.bench.bench import Bench
from hil.scenario.scenario import SourceStep
from plant.grid import Source

_RAMP_GAP_S = 0.25
"""Steps of one quantity that are as close as this, or as the link's cycles, are listed as one change."""


class SourceChange(NamedTuple):
    start_s: float
    end_s: float
    source: str
    words: str


def changes(bench: Bench, steps: Sequence[SourceStep]) -> list[SourceChange]:
    found, gap_s = [], max(_RAMP_GAP_S, 1.5 * bench.problem.link.period)
    for source in bench.problem.grid.sources:
        own = [step for step in steps if step.source == source.name]
        for step in own:
            if step.connected is not None:
                words = "connected" if step.connected else "disconnected"
                found.append(SourceChange(step.at_s, step.at_s, source.name, words))
            if step.phase:
                words = f"phase jumped by {math.degrees(step.phase):+.4g}°"
                found.append(SourceChange(step.at_s, step.at_s, source.name, words))
        levels = _levels(bench, source, own)
        for word, key, unit in (("voltage", "voltage_pu", "pu"), ("frequency", "frequency_hz", "Hz")):
            found += [
                SourceChange(start_s, end_s, source.name, f"{word} went from {old:.5g} to {new:.5g} {unit}")
                for start_s, end_s, old, new in _moves(levels[key], gap_s)
            ]
    return sorted(found)


def source_lines(bench: Bench, steps: Sequence[SourceStep], times: Sequence[float]) -> list[dict[str, Any]]:
    """Each source's voltage and frequency at `times`. None while it is disconnected."""
    lines = []
    for source in bench.problem.grid.sources:
        levels = _levels(bench, source, [step for step in steps if step.source == source.name])
        held = {}
        for key, points in levels.items():
            at_s, values = np.array(points).T
            held[key] = values[np.searchsorted(at_s, np.add(times, 1e-9)) - 1]
        on = held.pop("connected")
        shown = {key: np.where(on, values.round(5), np.array(None)).tolist() for key, values in held.items()}
        lines.append({"name": source.name, **shown})
    return lines


def _levels(
    bench: Bench, source: Source, steps: Sequence[SourceStep]
) -> dict[str, list[tuple[float, float]]]:
    steps = [SourceStep(-math.inf, source.name, source.connected, source.voltage, source.omega), *steps]
    return {
        "connected": [(step.at_s, step.connected) for step in steps if step.connected is not None],
        "voltage_pu": [(step.at_s, step.voltage) for step in steps if step.voltage is not None],
        "frequency_hz": [(step.at_s, bench.hertz(step.omega)) for step in steps if step.omega is not None],
    }


def _moves(points: list[tuple[float, float]], gap_s: float) -> Iterator[tuple[float, float, float, float]]:
    """The start, end, old and new value of each step or ramp."""
    move = None
    for (_, old), (at_s, new) in pairwise(points):
        if new == old:
            continue
        if move and at_s - move[1] <= gap_s and (new > old) == (move[3] > move[2]):
            move = move[0], at_s, move[2], new
            continue
        if move:
            yield move
        move = at_s, at_s, old, new
    if move:
        yield move
