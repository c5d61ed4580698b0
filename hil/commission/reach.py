"""Certifies the bench with each proposed change, to show what that change costs in reach."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hil.bench.bench import Bench
from hil.commission.advice import Corrections
from plant.grid import GridError
from synthesis.find import Certified, certify
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work


@dataclass(frozen=True)
class Reach:
    """How far the filter that hardware would get lets the set-points move."""

    change: str
    support: Certified | str
    """The certificate, or why there is none."""
    p_kw: float = 0.0
    q_kvar: float = 0.0
    """The widths of all inverters' boxes, added up."""

    @property
    def filter(self) -> str | None:
        return None if isinstance(self.support, str) else self.support.certificate.filter


def reach_by_change(bench: Bench, changes: Corrections, work: Work) -> list[Reach]:
    """The bench as it stands, and then with one more change each time. The last has them all."""
    known: dict[str, Reach] = {}
    found = []
    for label, so_far in (("the bench as it stands", Corrections()), *_one_by_one(changes)):
        problem = so_far.applied(bench.problem)
        if (key := problem.fingerprint()) not in known:  # A var sign, for one, changes no proof.
            known[key] = reach_of(bench, problem, label, work)
        found.append(replace(known[key], change=label))
    return found


def reach_of(bench: Bench, problem: Problem, change: str, work: Work) -> Reach:
    try:
        certified = certify(problem, "auto", work, emulated=False)
    except (NoCertificate, GridError) as error:
        return Reach(change, str(error))
    boxes, kilo = certified.certificate.data["inverters"].values(), bench.base.power_va / 1e3
    p_kw, q_kvar = (kilo * sum(box[key][1] - box[key][0] for box in boxes) for key in "pq")
    return Reach(change, certified, p_kw, q_kvar)


def _one_by_one(changes: Corrections) -> Iterator[tuple[str, Corrections]]:
    so_far = Corrections(inverters=changes.inverters)
    if changes.inverters:
        yield "with the inverters' new values", so_far
    if changes.link:
        so_far = replace(so_far, link=changes.link)
        yield f"with {', '.join(f'link.{key} = {value:g}' for key, value in changes.link.items())}", so_far
    for key, value in changes.tolerance.items():
        so_far = replace(so_far, tolerance={**so_far.tolerance, key: value})
        yield f"with tolerance.{key} = {value:g}", so_far
