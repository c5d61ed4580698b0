"""Plug and play: after inverters or lines were switched, keeps the certificates that still hold."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from filter import Certificate
from synthesis.check import FalseCertificate
from synthesis.find import Certified, certify
from synthesis.kinds import check, kind_of, uncovered
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work


class Replugged(NamedTuple):
    certified: Certified
    kept: tuple[str, ...]
    """The connected inverters whose agents can carry on as they are."""
    found: tuple[str, ...]
    """Those that have new numbers."""


def recertify(problem: Problem, old: Certificate, work: Work | None = None) -> Replugged:
    """A proven certificate of the same filter for `problem`; otherwise raises `NoCertificate`.

    A kind that can `mend` keeps or finds each inverter's entry alone. Otherwise all of the certificate is
    kept, or none. The switching itself is not proven.
    """
    work, kind = work or Work(), kind_of(old)
    if refusal := uncovered(problem, kind):
        raise NoCertificate(refusal)
    names = tuple(unit.name for unit in problem.grid.inverters if unit.connected)
    data = kind.mend(problem, old.data, work) if kind.mend else old.data
    if data is not None:
        with suppress(FalseCertificate):
            mended = replace(old, bench=problem.name, fingerprint=problem.fingerprint(), data=data)
            proof = check(problem, mended)
            certified = Certified(replace(mended, claims=proof.claims), proof, "it was in use before")
            kept = names if data is old.data else _unchanged(names, old, mended)
            return Replugged(certified, kept, tuple(name for name in names if name not in kept))
    certified = certify(problem, old.filter, work)
    return Replugged(replace(certified, reason="it was in use before"), (), names)


def _unchanged(names: tuple[str, ...], old: Certificate, new: Certificate) -> tuple[str, ...]:
    return tuple(name for name in names if new.data["inverters"][name] == old.data["inverters"].get(name))
