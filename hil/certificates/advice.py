"""Words what a user can do about a bench that has no certificate, or a command that a run's filter cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from filter import Certificate
from hil.bench.bench import Bench
from hil.certificates.coverage import Departure
from hil.certificates.obtain import cached_or_found
from hil.files.shell import command_line
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import SafetyEvent, Sample
from plant.grid import GridError
from plant.network import Real
from synthesis.advice.changes import changes
from synthesis.advice.cut import WORTH_TELLING, Granted, harm
from synthesis.advice.refusal import load_step
from synthesis.check import FalseCertificate
from synthesis.find import Certified
from synthesis.kinds import KINDS, FilterKind
from synthesis.limit import difference
from synthesis.problem import NoCertificate, Problem
from synthesis.stability import stability
from synthesis.work import Work

_MOST_CUTS = 20
_NOT_BY_BOXES = "charge", "uncertified", "switching", "allocator"
_FEW_INVERTERS = 8
"""For more, the estimates take longer than a user should wait at the end of a run."""


class _Cut(NamedTuple):
    """The commands that stood when one of them was cut, and what was in force. Both are from nominal."""

    time_s: float
    problem: Problem
    certified: Certified
    asked: Real
    given: Real

    def words(self) -> str:
        """Of the set-point that fell furthest short."""
        units = [unit for unit in self.problem.grid.inverters if unit.connected]
        index = int(np.abs(self.asked - self.given).argmax())
        unit, is_p = units[index % len(units)], index < len(units)
        asked, given = (
            difference(
                self.problem, "P" if is_p else "Q", unit.name, (unit.p_set if is_p else unit.q_set) + x[index]
            )
            for x in (self.asked, self.given)
        )
        return f"At {self.time_s:.3g} s {unit.name} was asked for {asked}, and got {given}."


def advise_on_bench(problem: Problem, kind: FilterKind, work: Work) -> Iterator[str]:
    """If the bench cannot have this filter, each change and each other filter is tried by a search."""

    def refusal(tried: Problem, by: FilterKind) -> str | None:
        try:
            cached_or_found(tried, by, work)
        except NoCertificate as error:
            return str(error).rstrip(".")
        return None

    if (why := refusal(problem, kind)) is None:
        yield f"The bench has a {kind.name} certificate. For advice on a cut command, give a run folder."
        return
    yield f"The bench has no {kind.name} certificate: {why}."
    if stability(problem).refusal:
        return
    if step := load_step(problem):
        yield step
    for words, changed in changes(problem):
        yield f"It {'still has none' if refusal(changed, kind) else 'has one'} with {words}."
    for other in KINDS:
        if other.has_boxes and other is not kind and not refusal(problem, other):
            yield f"As it is, it can run under --filter {other.name} ({other.evidence.adjective})."


def advise_on_run(
    bench: Bench,
    certified: Certified,
    departures: Sequence[Departure],
    folder: RunFolder,
    work: Work,
    thorough: bool,
) -> list[str]:
    """Sentences about the first cut command that was harmless, or else the first. None if none was cut.

    Unless it is `thorough`, it seeks no certificate and leaves out the estimates for a large bench.
    """
    first = None
    for cut in _cuts(bench, certified, departures, folder) if certified.kind.has_boxes else ():
        if (harmful := harm(cut.problem, cut.asked)) is None:
            return [cut.words(), *_on_harmless(cut, folder, work, thorough)]
        first = first or [cut.words(), f"That cut was needed: under the whole command {harmful}."]
    return first or _other_cuts(folder)


def _other_cuts(folder: RunFolder) -> list[str]:
    """The first cut of each cause that lies outside the boxes, such as the guard of a battery's charge."""
    firsts: dict[str, SafetyEvent] = {}
    for event in folder.events():
        if event.kind == "intervention" and event.cause in _NOT_BY_BOXES:
            firsts.setdefault(event.cause, event)
    return [f"At {x.start_s:.3g} s, at {x.inverter}, {x.message}." for x in firsts.values()]


def _on_harmless(cut: _Cut, folder: RunFolder, work: Work, thorough: bool) -> Iterator[str]:
    kind, more = cut.certified.kind, f"`{command_line('advise', folder.path)}`"
    if _beyond_range(cut):
        yield "That is beyond its set-point range, which p_range_pu and q_range_pu set."
        return
    yield "With the loads at nominal, the whole command would come to rest within the limits."
    if not kind.grant_judge:
        yield f"The boxes of {kind.name} are fixed, so they must hold whatever the others are commanded."
    if not thorough and (not kind.grant_judge or len(cut.asked) > 2 * _FEW_INVERTERS):
        yield f"{more} estimates what would let more through."
        return
    delivered = float(1 - np.abs(cut.asked - cut.given).sum() / np.abs(cut.asked).sum())
    gains: list[tuple[float, str]] = []
    others = [other for other in KINDS if thorough and other.grant_judge and other is not kind]
    for index, each in enumerate([kind, *others] if kind.grant_judge else others):
        flag = f"--filter {each.name} ({each.evidence.adjective})"
        with suppress(NoCertificate, FalseCertificate, GridError, ArithmeticError):
            find = partial(_certificate, each, work)
            certificate = cut.certified.certificate if each is kind else find(cut.problem)
            granted = Granted(cut.problem, certificate, cut.asked)
            if each is not kind:
                gains.append((granted.delivered, flag))
            if granted.binds and index == 0:
                under, also = ("", "") if each is kind else (f" under {each.name}", f"{flag}, and ")
                yield f"What binds{under} is {granted.binds}. {granted.room() or ''}".rstrip()
                gains += [(x, also + words) for x, words in granted.gains(find if thorough else None)]
    better = sorted((gain for gain in gains if gain[0] >= delivered + WORTH_TELLING), reverse=True)
    yield f"Of the commands that stood then, {delivered:.0%} was delivered."
    yield from (f"It would be about {share:.0%} with {words}." for share, words in better)
    if not thorough:
        yield f"These are estimates. {more} finds a certificate for each change, and tries other filters."
    elif not better:
        yield "No change that was tried would deliver more."


def _certificate(kind: FilterKind, work: Work, problem: Problem) -> Certificate:
    return cached_or_found(problem, kind, work).certificate


def _beyond_range(cut: _Cut) -> bool:
    """Whether the set-point ranges alone account for the cut."""
    units = [unit for unit in cut.problem.grid.inverters if unit.connected]
    ends = [np.subtract(x.p_range, x.p_set) for x in units] + [np.subtract(x.q_range, x.q_set) for x in units]
    return bool(np.allclose(np.clip(cut.asked, *np.transpose(ends)), cut.given, atol=1e-6))


def _cuts(
    bench: Bench, certified: Certified, departures: Sequence[Departure], folder: RunFolder
) -> Iterator[_Cut]:
    """The first few, each as it stood when it ended."""
    successors = {each.message: each.successor for each in departures if each.topology}
    switchings: list[SafetyEvent] = []

    def cut_ends() -> Iterator[float]:
        for event in folder.events():
            if not event.inverter and event.message in successors:
                switchings.append(event)
            elif event.kind == "intervention" and event.cause == "box" and event.command is not None:
                yield np.inf if event.end_s is None else event.end_s

    ends = sorted(set(islice(cut_ends(), _MOST_CUTS)))
    for time_s, latest in _samples_at(folder, ends, bench.problem.link.period):
        before = [successors[event.message] for event in switchings if event.start_s <= time_s]
        if (state := before[-1] if before else (bench, certified)) is None:
            continue
        problem = state[0].problem
        rows = [
            (
                x.p_requested_pu - unit.p_set,
                x.q_requested_pu - unit.q_set,
                x.p_applied_pu - unit.p_set,
                x.q_applied_pu - unit.q_set,
            )
            if (x := latest.get(unit.name)) and x.p_applied_pu is not None and x.q_applied_pu is not None
            else (0.0,) * 4
            for unit in problem.grid.inverters
            if unit.connected
        ]
        asked, given = np.transpose(rows).reshape(2, -1)
        if np.abs(asked - given).sum() > WORTH_TELLING * np.abs(asked).sum() > 0:
            yield _Cut(time_s, problem, state[1], asked, given)


def _samples_at(
    folder: RunFolder, ends: list[float], period_s: float
) -> Iterator[tuple[float, dict[str, Sample]]]:
    """Each inverter's last sample up to each of these times. It reads no further than the last."""
    latest: dict[str, Sample] = {}
    time_s = 0.0
    for sample in folder.samples() if ends else ():
        while sample.time_s > ends[0] + period_s / 2:
            yield time_s, latest
            if not (ends := ends[1:]):
                return
        latest[sample.inverter], time_s = sample, sample.time_s
    if ends:
        yield time_s, latest
