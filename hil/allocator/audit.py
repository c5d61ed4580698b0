"""Checks a whole run from its folder: that the record is whole, each grant, and every set-point."""

from __future__ import annotations

import json
import math
from bisect import bisect_left, bisect_right
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from filter import Certificate, CertificateError
from hil.allocator.boxes import joined
from hil.allocator.rate_audit import RateAudit
from hil.allocator.record import GrantRow, Topology, read_rows
from hil.allocator.switchings import switchings
from hil.errors import Disproved, InputError
from hil.messaging.grants import Box
from hil.telemetry.completeness import first_gap
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import Sample
from hil.telemetry.rows import GRANTS
from plant.grid import Inverter
from synthesis.check import FalseCertificate
from synthesis.check.interval import between
from synthesis.kinds import grant_judge, kind_of
from synthesis.problem import Problem

_ROUNDING_S, _ROUNDING_PU = 1e-8, 1e-12


class Audit(NamedTuple):
    grants: int
    sets: int
    topologies: int
    set_points: int
    """Those that were checked."""
    without_certificate: int = 0
    """Those of them that followed a switching to a certificate which the folder does not hold."""


class _BoxSet(NamedTuple):
    """A set of boxes, as set-points, and when it came into force."""

    time_s: float
    boxes: dict[str, Box]
    stage: _Stage


class _Stage:
    """The part of a run in one topology, under one certificate."""

    def __init__(
        self, problem: Problem, certificate: Certificate, from_s: float, is_known: bool = True
    ) -> None:
        """Unless it `is_known`, the bench's limits stand in for the stage's certificate."""
        self.is_known = is_known
        self._units, self.data, self.from_s = problem.grid.inverters, certificate.data, from_s
        self._judge = grant_judge(problem, certificate) if kind_of(certificate).grant_judge else None
        self.settling_s = certificate.data["settle_s"] + problem.link.delay if self._judge else 0.0
        self.seen: set[tuple[Box, ...]] = set()

    def own(self) -> _BoxSet:
        """The agents start within the certificate's own boxes."""
        entries = [(unit, self.data["inverters"][unit.name]) for unit in self._units if unit.connected]
        boxes = [
            Box(*(x - unit.p_set for x in entry["p"]), *(x - unit.q_set for x in entry["q"]))
            for unit, entry in entries
        ]
        return self._judged(self.from_s, tuple(boxes))

    def granted(self, row: GrantRow) -> _BoxSet | None:
        """None for a grant that could only shrink the boxes."""
        entries, names = row.inverters or {}, [unit.name for unit in self._units if unit.connected]
        if entries.keys() != set(names):
            raise FalseCertificate("it is not for the bench's connected inverters")
        boxes = tuple(box for name in names if (box := entries[name].proven))
        if boxes and len(boxes) < len(names):
            raise FalseCertificate("it lacks an inverter's box")
        return self._judged(row.time_s, boxes) if boxes else None

    def _judged(self, time_s: float, boxes: tuple[Box, ...]) -> _BoxSet:
        if self._judge and boxes not in self.seen:
            if not all(box.holds(Box()) for box in boxes):
                raise FalseCertificate("a box does not hold its nominal set-point")
            self._judge.prove(between(*joined(boxes)))
            self.seen.add(boxes)
        left = iter(boxes)
        about = {x.name: Box(*(next(left) if x.connected else Box()).about(x)[:4]) for x in self._units}
        return _BoxSet(time_s, about, self)


def audit(problem: Problem, certificate: Certificate, folder: Path) -> Audit:
    """`certificate` must have been checked. Raises `Disproved`, or `InputError` for what cannot be read."""
    run, kind = RunFolder(folder), kind_of(certificate)
    if strangers := set(run.manifest["inverters"]) - {unit.name for unit in problem.grid.inverters}:
        raise InputError(f"{folder} has the inverter {min(strangers)!a}, which the bench has not")
    if (run.manifest["filter"], run.manifest["period_s"]) != (kind.name, problem.link.period):
        raise Disproved(
            f"{folder} is refused: its run.json has another filter or period than the certificate"
        )
    if gap := first_gap(run):
        raise Disproved(f"{folder} is refused, since its record is not whole: {gap}")
    if not kind.has_boxes:
        return Audit(0, 0, 1, *_check_set_points(run, problem, [], []))
    stages, grants = [_Stage(problem, certificate, -math.inf)], 0
    sets = [stages[0].own()]
    for row in read_rows(folder) if kind.grant_judge else ():
        what = "the topology" if row.topology else f"grant {row.number}"
        try:
            if row.topology:
                stages.append(_Stage(*_switched(problem, row.topology, kind.name), row.time_s))
                sets.append(stages[-1].own())
            elif granted := stages[-1].granted(row):
                sets.append(granted)
        except (FalseCertificate, KeyError, TypeError, ValueError, ArithmeticError) as error:
            failed = kind_of(certificate).evidence.failed
            raise Disproved(f"{folder / GRANTS}: {what} at {row.time_s:g} s {failed}: {error}") from None
        grants += row.topology is None
    if not kind.grant_judge:
        units = tuple(replace(unit, connected=True) for unit in problem.grid.inverters)
        with_all = replace(problem, grid=replace(problem.grid, inverters=units))
        for time_s, data, is_known in switchings(problem, certificate.data, run.events()):
            stages.append(_Stage(with_all, replace(certificate, data=data), time_s, is_known))
            sets.append(stages[-1].own())
    counts = _check_set_points(run, problem, sets, stages if kind.has_ramp else [])
    return Audit(grants, sum(len(stage.seen) for stage in stages), len(stages), *counts)


def _switched(problem: Problem, topology: Topology, filter: str) -> tuple[Problem, Certificate]:
    grid = problem.grid
    units = zip(grid.inverters, topology.inverters, strict=True)
    lines = zip(grid.lines, topology.lines, strict=True)
    sources = zip(grid.sources, topology.sources, strict=True)
    grid = replace(
        grid,
        inverters=tuple(replace(unit, connected=on) for unit, on in units),
        lines=tuple(replace(line, closed=on) for line, on in lines),
        sources=tuple(replace(source, connected=on) for source, on in sources),
    )
    try:
        certificate = Certificate.from_json(json.dumps(topology.certificate))
    except CertificateError as error:
        raise FalseCertificate(f"its certificate cannot be read: {error}") from None
    if certificate.filter != filter:
        raise FalseCertificate(f"its certificate is not of the run's filter, {filter}")
    return replace(problem, grid=grid), certificate


def _check_set_points(
    run: RunFolder, problem: Problem, sets: list[_BoxSet], ramped: list[_Stage]
) -> tuple[int, int]:
    """Holds each against the boxes, the rate and waits of the `ramped` stages, and its own row's bounds.

    Counts them all, and those of stages whose certificate is not known.
    """
    times, starts = [each.time_s for each in sets], [stage.from_s for stage in ramped]
    units, count, without_certificate = {x.name: x for x in problem.grid.inverters}, 0, 0
    hardware = run.manifest["hardware"]
    rates = {name: RateAudit(x, ramped[0].data, name in hardware) for name, x in units.items() if ramped}
    # For each inverter: the stages that had begun by the start, and by the end, of its last cycle.
    begun = dict.fromkeys(rates, (1, 1))
    for sample in run.samples():
        start_s, end_s = sample.time_s - _ROUNDING_S, sample.time_s + sample.cycle_s + _ROUNDING_S
        breach = _outside_boxes(sample, sets, times, start_s, end_s) if sets else None
        if rate := rates.get(sample.inverter):
            at_start, at_end = begun[sample.inverter]
            begun[sample.inverter] = (
                bisect_left(starts, start_s),
                (last := bisect_right(starts, end_s)),
            )
            if last > at_start:
                rate.switched(ramped[last - 1].data, sample, first=last > at_end)
            else:
                breach = breach or rate.breach(sample)
        if breach := breach or _outside_bounds(sample, units[sample.inverter]):
            raise Disproved(f"{run.path} is refused: at {sample.time_s:g} s {breach}")
        if sample.p_applied_pu is not None:
            count += 1
            without_certificate += bool(sets) and not sets[bisect_right(times, end_s) - 1].stage.is_known
    if sets and not count:
        raise InputError(f"{run.path} holds no set-point, so there is nothing to prove")
    return count, without_certificate


def _outside_bounds(sample: Sample, unit: Inverter) -> str | None:
    """Under every filter, a set-point lies in its range and in its row's bounds. With none, it is nominal."""
    if (sample.p_applied_pu is None) != (sample.q_applied_pu is None):
        return f"{unit.name} has only one of its two set-points"
    for channel, value, least, most, nominal, (lowest, highest) in (
        ("P", sample.p_applied_pu, sample.p_min_pu, sample.p_max_pu, unit.p_set, unit.p_range),
        ("Q", sample.q_applied_pu, sample.q_min_pu, sample.q_max_pu, unit.q_set, unit.q_range),
    ):
        if value is None:
            continue
        if not lowest - _ROUNDING_PU <= value <= highest + _ROUNDING_PU:
            problem = f"outside its set-point range, {lowest:g} to {highest:g}"
        elif least is None or most is None:
            if abs(value - nominal) <= _ROUNDING_PU:
                continue
            problem = f"but a row without bounds must have the safe set-point, {nominal:g}"
        elif least - _ROUNDING_PU <= value <= most + _ROUNDING_PU:
            continue
        else:
            problem = f"outside the bounds in its row, {least:g} to {most:g}"
        return f"{unit.name} was given {channel} {value:g} pu, {problem}"
    return None


def _outside_boxes(
    sample: Sample, sets: list[_BoxSet], times: list[float], start_s: float, end_s: float
) -> str | None:
    """A set-point must lie in a set in force in its cycle, and in all that came until it had settled.

    A cycle that meets a switching may belong to either topology, and answers to the sets of that one alone.
    """
    p, q, name = sample.p_applied_pu, sample.q_applied_pu, sample.inverter
    if p is None or q is None:
        return None
    point = Box(p + _ROUNDING_PU, p - _ROUNDING_PU, q + _ROUNDING_PU, q - _ROUNDING_PU)
    first, after = bisect_left(times, start_s) - 1, bisect_right(times, end_s)
    broken: _BoxSet | None = sets[after - 1]
    for stage in {each.stage: None for each in sets[first:after] if each.boxes[name].holds(point)}:
        later = sets[after : bisect_right(times, start_s + stage.settling_s)]
        broken = next((x for x in later if x.stage is stage and not x.boxes[name].holds(point)), None)
        if broken is None:
            return None
    assert broken is not None
    if math.isinf(broken.time_s):
        which = "the certificate"
    elif not broken.stage.is_known:
        which = "its set-point range"
    elif broken.time_s == broken.stage.from_s:
        which = f"the topology from {broken.time_s:g} s"
    else:
        which = f"the grant at {broken.time_s:g} s"
    return f"{name} was given P {p:g} and Q {q:g} pu, which {which} does not cover"
