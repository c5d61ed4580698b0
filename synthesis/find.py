"""Finds a certificate, has it proven, and chooses the filter for `auto`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Literal

from filter import Certificate, Claims
from filter.certificate import FilterName
from synthesis.check import FalseCertificate, Proof, check
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

Choice = FilterName | Literal["auto"]


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    proof: Proof
    reason: str
    """Why it is this filter."""


def certify(
    problem: Problem,
    choice: Choice = "auto",
    work: Work | None = None,
    *,
    emulated: bool = True,
    together: bool = False,
) -> Certified:
    """Returns only what the checker has proven; otherwise raises `NoCertificate`."""
    return choose(choice, lambda name: _find(problem, name, work or Work()), emulated, together)


def choose(
    choice: Choice, find: Callable[[FilterName], Certified], emulated: bool = True, together: bool = False
) -> Certified:
    """`auto` takes the first that can be certified. Hardware gets `sampled` only by name.

    The others prove current too, survive a dead agent, and have no feedback that a wrong model could upset.
    `pooled` needs an allocator, so it is taken only where the agents run `together`.
    """
    if choice != "auto":
        return find(choice)
    names: tuple[FilterName, ...] = ("pooled", "ramp", "box") if together else ("ramp", "box")
    if emulated:
        names = ("sampled", *names)
    refusals: dict[str, str] = {}
    for name in names:
        try:
            return replace(find(name), reason=_reason(name, refusals))
        except NoCertificate as error:
            refusals[name] = str(error)
    raise NoCertificate("\n".join(["no filter can be certified.", *map(": ".join, refusals.items())]))


def _reason(name: FilterName, refusals: dict[str, str]) -> str:
    if refusals:
        return "; and ".join(f"{x} cannot be certified: {why.rstrip('.')}" for x, why in refusals.items())
    if name == "sampled":
        return "sampled can be certified at this bench's period and delay"
    return "it proves voltage, frequency and current, as hardware needs"


def _find(problem: Problem, name: FilterName, work: Work) -> Certified:
    data = import_module(f"synthesis.{name}").find(problem, work)
    # The checker reads what a file would hold, not the search's own objects.
    certificate = Certificate.from_json(
        Certificate(name, problem.name, problem.fingerprint(), Claims(), data).to_json()
    )
    work.progress(f"checking the {name} certificate", 0, 1)
    try:
        proof = check(problem, certificate)
    except FalseCertificate as error:
        raise NoCertificate(f"the best candidate could not be proven: {error}") from None
    work.progress(f"checking the {name} certificate", 1, 1)
    return Certified(replace(certificate, claims=proof.claims), proof, "it was asked for")
