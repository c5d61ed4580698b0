"""The kinds of filter. Other code asks a kind what it is and does, and never branches on its name."""

from __future__ import annotations

from dataclasses import replace

from filter import FLOATS, Certificate, CertificateError, Law
from filter.law import Arithmetic
from synthesis.check import FalseCertificate, Proof
from synthesis.check.proof import LimitNotHeld
from synthesis.kinds import box, paper, parts, pooled, ramp, sampled, screened
from synthesis.kinds.kind import PROVEN, FilterKind, GrantJudge
from synthesis.problem import Problem
from synthesis.stability import qualified, stability

__all__ = [
    "KINDS",
    "FilterKind",
    "caveat",
    "check",
    "grant_judge",
    "kind_of",
    "make_law",
    "names",
    "uncovered",
]

KINDS = [sampled.KIND, pooled.KIND, ramp.KIND, box.KIND, paper.KIND, screened.KIND]
"""In the order in which `auto` tries them."""


def names() -> tuple[str, ...]:
    return tuple(kind.name for kind in KINDS)


def kind_of(filter: str | Certificate) -> FilterKind:
    name = filter if isinstance(filter, str) else filter.filter
    for kind in KINDS:
        if kind.name == name:
            return kind
    raise CertificateError(f"the filter {name!r} is none of {', '.join(names())}")


def caveat(name: str) -> str:
    """What follows a filter's name in a result: nothing, unless the filter is not proven."""
    unproven = (kind for kind in KINDS if kind.name == name and kind.evidence is not PROVEN)
    return "".join(f" ({kind.evidence.adjective})" for kind in unproven)


def uncovered(problem: Problem, kind: FilterKind) -> str | None:
    """Why this kind cannot cover the bench, and which kind can. None if it covers every part in use."""
    used = list(parts.used(problem))
    for part, unit in used:
        if part not in kind.covers:
            able = [each for each in KINDS if each.auto_reason and each.covers >= {name for name, _ in used}]
            simplest = min(able, key=lambda each: each.grant_judge is not None, default=None)
            advice = f"Use --filter {simplest.name}" if simplest else "No filter covers this bench"
            return f"{kind.name} does not cover {parts.in_words(part, unit)}. {advice}."
    return None


def check(problem: Problem, certificate: Certificate) -> Proof:
    """Checks the certificate's numbers for `problem`, and words the result; or raises `FalseCertificate`.

    The name, fingerprint and sentences in the certificate play no part.
    """
    kind = _covering(problem, certificate)
    try:
        facts = kind.check(problem, certificate.data)
        return replace(facts, claims=qualified(problem, kind.claims(problem, certificate.data, facts)))
    except LimitNotHeld as error:
        raise FalseCertificate(error.words(problem)) from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise FalseCertificate(f"its data are incomplete or malformed ({error!r})") from error


def grant_judge(problem: Problem, certificate: Certificate) -> GrantJudge:
    """Building it may take seconds."""
    kind = _covering(problem, certificate)
    if kind.grant_judge is None:
        raise FalseCertificate(f"the filter {kind.name} has no grants")
    return kind.grant_judge(problem, certificate.data)


def make_law(certificate: Certificate, inverter: str, arithmetic: Arithmetic = FLOATS) -> Law:
    """A fresh law for one inverter. Check the certificate first: this trusts it."""
    return kind_of(certificate).law(certificate.data, inverter, arithmetic)


def _covering(problem: Problem, certificate: Certificate) -> FilterKind:
    kind = kind_of(certificate)
    if refusal := uncovered(problem, kind) or stability(problem).refusal:
        raise FalseCertificate(refusal)
    return kind
