"""Plug and play: after inverters or lines were switched, keeps the certificates that still hold."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from filter import Certificate
from synthesis.check import FalseCertificate
from synthesis.find import Certified, certify
from synthesis.kinds import check, kind_of, uncovered
from synthesis.problem import Problem
from synthesis.work import Work


class Recertified(NamedTuple):
    certified: Certified
    kept: tuple[str, ...]
    """The connected inverters whose agents can carry on as they are."""
    found: tuple[str, ...]
    """Those that have new numbers."""


def recertify(problem: Problem, old: Certificate, work: Work | None = None) -> Recertified:
    """What `carry_over` keeps, or else a new certificate of the same filter. Raises `NoCertificate`."""
    if carried := carry_over(problem, old, work):
        return carried
    names = tuple(unit.name for unit in problem.grid.inverters if unit.connected)
    return Recertified(replace(certify(problem, old.filter, work), reason="it was in use before"), (), names)


def carry_over(problem: Problem, old: Certificate, work: Work | None = None) -> Recertified | None:
    """`old` as checked for `problem`, or None if it does not hold there. The switching is not covered.

    A kind that can `mend` keeps or finds each inverter's entry alone. Otherwise all is kept, or nothing.
    """
    kind, names = kind_of(old), tuple(unit.name for unit in problem.grid.inverters if unit.connected)
    if uncovered(problem, kind):
        return None
    data = kind.mend(problem, old.data, work or Work()) if kind.mend else old.data
    if data is None:
        return None
    mended = replace(old, bench=problem.name, fingerprint=problem.fingerprint(), data=data)
    try:
        proof = check(problem, mended)
    except FalseCertificate:
        return None
    certified = Certified(replace(mended, claims=proof.claims), proof, "it was in use before")
    kept = names if data is old.data else _unchanged(names, old, mended)
    return Recertified(certified, kept, tuple(name for name in names if name not in kept))


def _unchanged(names: tuple[str, ...], old: Certificate, new: Certificate) -> tuple[str, ...]:
    return tuple(name for name in names if new.data["inverters"][name] == old.data["inverters"].get(name))
