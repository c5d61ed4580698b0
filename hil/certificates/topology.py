"""Chooses the certificate for a bench whose sources, lines or inverters have been switched."""

from __future__ import annotations

from filter import Certificate
from hil.certificates.obtain import cached_or_found
from synthesis.find import Certified
from synthesis.problem import NoCertificate, Problem
from synthesis.replug import Recertified, carry_over
from synthesis.work import Work

_NEARLY = 0.9
"""The old certificate is kept if it has this share of the room that a new one would give."""


def certify_topology(problem: Problem, old: Certified, work: Work | None) -> Recertified:
    """A certificate of the same filter for `problem`; otherwise raises `NoCertificate`.

    Boxes that were fitted to one topology may hold on another and still be far too narrow for it. So they
    are compared with the new topology's own. They are kept if nearly as good, since no set-point then moves.
    """
    carried = carry_over(problem, old.certificate, work)
    if carried and not old.kind.has_boxes:
        return carried
    names = tuple(unit.name for unit in problem.grid.inverters if unit.connected)
    try:
        own = cached_or_found(problem, old.kind, work)
    except NoCertificate:
        if carried:
            return carried
        raise
    if carried and _nearly_as_good(old.certificate, own.certificate, names):
        return carried
    return Recertified(own, (), names)


def _nearly_as_good(old: Certificate, own: Certificate, names: tuple[str, ...]) -> bool:
    def room(certificate: Certificate) -> list[float]:
        """The summed widths of the boxes of P and of Q, and the summed rates."""
        entries = [certificate.data["inverters"][name] for name in names]
        widths = [sum(entry[key][1] - entry[key][0] for entry in entries) for key in "pq"]
        return [*widths, sum(entry.get("rate", 0.0) for entry in entries)]

    return all(had >= _NEARLY * could for had, could in zip(room(old), room(own), strict=True))
