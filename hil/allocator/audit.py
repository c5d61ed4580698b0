"""Proves a whole run under `pooled`, from its folder: each grant, and that the set-points kept to them."""

from __future__ import annotations

import json
import math
from bisect import bisect_left, bisect_right
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from filter import Certificate, CertificateError
from hil.allocator.boxes import joined
from hil.allocator.record import LineUp, Row, read_rows
from hil.errors import Disproved, InputError
from hil.messaging.grants import Box
from hil.telemetry.folder import RunFolder
from hil.telemetry.rows import GRANTS
from synthesis.check import FalseCertificate
from synthesis.check.interval import between
from synthesis.kinds import grant_judge
from synthesis.problem import Problem

_ROUNDING_S, _ROUNDING_PU = 1e-8, 1e-12


class Audit(NamedTuple):
    grants: int
    sets: int
    line_ups: int
    set_points: int


class _Proven(NamedTuple):
    """A set of boxes, as set-points, and when it came into force."""

    time_s: float
    boxes: dict[str, Box]
    line_up: int
    linger_s: float


class _Stage:
    """One line-up."""

    def __init__(self, problem: Problem, certificate: Certificate, index: int) -> None:
        self._units, self._data, self._index = problem.grid.inverters, certificate.data, index
        self._judge = grant_judge(problem, certificate)
        self._linger_s = certificate.data["settle_s"] + problem.link.delay
        self.seen: set[tuple[Box, ...]] = set()

    def own(self, time_s: float) -> _Proven:
        """The agents start within the certificate's own boxes."""
        entries = [(unit, self._data["inverters"][unit.name]) for unit in self._units if unit.connected]
        boxes = [
            Box(*(x - unit.p_set for x in entry["p"]), *(x - unit.q_set for x in entry["q"]))
            for unit, entry in entries
        ]
        return self._proven(time_s, tuple(boxes))

    def granted(self, row: Row) -> _Proven | None:
        """None for a grant that could only shrink the boxes."""
        entries, names = row.inverters or {}, [unit.name for unit in self._units if unit.connected]
        if entries.keys() != set(names):
            raise FalseCertificate("it is not for the bench's connected inverters")
        boxes = tuple(box for name in names if (box := entries[name].proven))
        if boxes and len(boxes) < len(names):
            raise FalseCertificate("it lacks an inverter's box")
        return self._proven(row.time_s, boxes) if boxes else None

    def _proven(self, time_s: float, boxes: tuple[Box, ...]) -> _Proven:
        if boxes not in self.seen:
            if not all(box.holds(Box()) for box in boxes):
                raise FalseCertificate("a box does not hold its nominal set-point")
            self._judge.prove(between(*joined(boxes)))
            self.seen.add(boxes)
        left = iter(boxes)
        about = {x.name: Box(*(next(left) if x.connected else Box()).about(x)[:4]) for x in self._units}
        return _Proven(time_s, about, self._index, self._linger_s)


def audit(problem: Problem, certificate: Certificate, folder: Path) -> Audit:
    """`certificate` must have been checked. Raises `Disproved`, or `InputError` for what cannot be read."""
    stages, grants = [_Stage(problem, certificate, 0)], 0
    sets = [stages[0].own(-math.inf)]
    for row in read_rows(folder):
        what = "the line-up" if row.line_up else f"grant {row.number}"
        try:
            if row.line_up:
                stages.append(_Stage(*_switched(problem, row.line_up), len(stages)))
                sets.append(stages[-1].own(row.time_s))
            elif proven := stages[-1].granted(row):
                sets.append(proven)
        except (FalseCertificate, KeyError, TypeError, ValueError, ArithmeticError) as error:
            raise Disproved(f"{folder / GRANTS}: {what} at {row.time_s:g} s is not proven: {error}") from None
        grants += row.line_up is None
    count = _hold_set_points(RunFolder(folder), sets)
    return Audit(grants, sum(len(stage.seen) for stage in stages), len(stages), count)


def _switched(problem: Problem, line_up: LineUp) -> tuple[Problem, Certificate]:
    grid = problem.grid
    units = zip(grid.inverters, line_up.inverters, strict=True)
    lines, sources = (
        zip(grid.lines, line_up.lines, strict=True),
        zip(grid.sources, line_up.sources, strict=True),
    )
    grid = replace(
        grid,
        inverters=tuple(replace(unit, connected=on) for unit, on in units),
        lines=tuple(replace(line, closed=on) for line, on in lines),
        sources=tuple(replace(source, connected=on) for source, on in sources),
    )
    try:
        return replace(problem, grid=grid), Certificate.from_json(json.dumps(line_up.certificate))
    except CertificateError as error:
        raise FalseCertificate(f"its certificate cannot be read: {error}") from None


def _hold_set_points(run: RunFolder, sets: list[_Proven]) -> int:
    """Each must lie in a set that was in force in its cycle, and in all that came before it had settled."""
    times, count = [proven.time_s for proven in sets], 0
    for sample in run.samples():
        p, q, start_s = sample.p_applied_pu, sample.q_applied_pu, sample.time_s
        if p is None or q is None:
            continue
        if sample.inverter not in sets[0].boxes:
            raise InputError(f"{run.path} has the inverter {sample.inverter!a}, which the bench has not")
        first = bisect_left(times, start_s - _ROUNDING_S) - 1
        after = bisect_right(times, start_s + sample.cycle_s + _ROUNDING_S)
        last, point = (
            sets[after - 1],
            Box(p + _ROUNDING_PU, p - _ROUNDING_PU, q + _ROUNDING_PU, q - _ROUNDING_PU),
        )
        later = sets[after : bisect_right(times, start_s + last.linger_s - _ROUNDING_S)]
        broken = [x for x in later if x.line_up == last.line_up and not x.boxes[sample.inverter].holds(point)]
        if not any(x.boxes[sample.inverter].holds(point) for x in sets[first:after]):
            broken = [last]
        if broken:
            which = (
                "the first boxes" if math.isinf(broken[0].time_s) else f"the grant at {broken[0].time_s:g} s"
            )
            raise Disproved(
                f"{run.path} is not proven: at {start_s:g} s {sample.inverter} was given P {p:g} and "
                f"Q {q:g} pu, which the proof of {which} does not cover"
            )
        count += 1
    if not count:
        raise InputError(f"{run.path} holds no set-point, so there is nothing to prove")
    return count
