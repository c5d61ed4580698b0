"""Finds a certificate, has it proven, and chooses the filter for `auto`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from filter import Certificate, Claims
from synthesis.check import FalseCertificate, Proof
from synthesis.kinds import KINDS, FilterKind, check, kind_of, uncovered
from synthesis.problem import NoCertificate, Problem
from synthesis.stability import stability
from synthesis.work import Work


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    proof: Proof
    reason: str
    """Why it is this filter."""
    refusals: tuple[tuple[str, str], ...] = ()
    """The filters that `auto` tried first, each with the reason why it has no certificate."""

    @property
    def kind(self) -> FilterKind:
        return kind_of(self.certificate)


def certify(
    problem: Problem,
    choice: str = "auto",
    work: Work | None = None,
    *,
    emulated: bool = True,
    together: bool = False,
) -> Certified:
    """Returns only what the checker has passed; otherwise raises `NoCertificate`."""
    return choose(problem, choice, lambda kind: _find(problem, kind, work or Work()), emulated, together)


def choose(
    problem: Problem, choice: str, find: Callable[[FilterKind], Certified], emulated: bool, together: bool
) -> Certified:
    """`auto` takes the first kind that suits the run and can be certified.

    A kind with an allocator suits only agents that run `together`. One that covers no source does not suit a
    bench that has any, since a scenario may connect it.
    """
    if unstable := stability(problem).refusal:
        raise NoCertificate(unstable)
    if choice != "auto":
        return replace(find(kind := kind_of(choice)), reason=kind.qualified("it was asked for"))
    refusals: dict[str, str] = {}
    for kind in KINDS:
        if (
            kind.auto_reason
            and (emulated or not kind.hardware_risk)
            and (together or not kind.grant_judge)
            and (not problem.grid.sources or "Grid.sources" in kind.covers)
        ):
            try:
                found = find(kind)
            except NoCertificate as error:
                refusals[kind.name] = str(error)
                continue
            if not (kind.auto_passes_over and kind.auto_passes_over(found.certificate.data)):
                return replace(found, reason=_reason(kind, refusals), refusals=tuple(refusals.items()))
    alike: dict[str, list[str]] = {}
    for name, why in refusals.items():
        alike.setdefault(why, []).append(name)
    lines = (f"{', '.join(names)}: {why}" for why, names in alike.items())
    raise NoCertificate("\n".join(["no filter can be certified.", *lines]))


def _reason(kind: FilterKind, refusals: dict[str, str]) -> str:
    """It names the best filter that was refused, unless that is one which hardware would not get either."""
    missed = [name for name in refusals if not kind_of(name).hardware_risk]
    why = f"; {missed[0]} has no certificate here, and --filter {missed[0]} says why" if missed else ""
    return kind.qualified(kind.auto_reason or "") + why


def _find(problem: Problem, kind: FilterKind, work: Work) -> Certified:
    if refusal := uncovered(problem, kind):
        raise NoCertificate(refusal)
    name, data = kind.name, kind.find(problem, work)
    # The checker reads what a file would hold, not the search's own objects.
    certificate = Certificate.from_json(
        Certificate(name, problem.name, problem.fingerprint(), Claims(), data).to_json()
    )
    work.progress(f"checking the {name} certificate", 0, 1)
    try:
        proof = check(problem, certificate)
    except FalseCertificate as error:
        raise NoCertificate(f"the best candidate did not pass its check: {error}") from None
    work.progress(f"checking the {name} certificate", 1, 1)
    return Certified(replace(certificate, claims=proof.claims), proof, "it was asked for")
