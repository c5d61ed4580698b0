"""The range of P and Q set-points that `ramp` or `pooled` allowed each inverter at each time of a run."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

from filter import Certificate
from hil.errors import InputError
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import Box, RecordedGrant
from synthesis.kinds import kind_of, make_law

CHANNELS = ("p_least_pu", "p_most_pu", "q_least_pu", "q_most_pu")
_UNKNOWN = (math.nan,) * 4
_NEW_CERTIFICATE = ("line_up", "line", "source")
"""The causes of the events after which the agents may hold a certificate that the folder does not have."""


class BindingInterval(NamedTuple):
    """A time in which one limit kept the boxes from following the commands."""

    start_s: float
    end_s: float
    words: str


class BoxHistory:
    def __init__(self, folder: RunFolder, certificate: Certificate | None, most_bindings: int) -> None:
        self._now = _certified(folder, certificate) if certificate else {}
        self.drawn = bool(self._now)
        self.bindings: list[BindingInterval] = []
        """The earliest intervals. One that lasted until the end of the run has an infinite `end_s`."""
        self.binds: str | None = None
        self._most_bindings = most_bindings
        unknown = dict.fromkeys(self._now, _UNKNOWN)
        switched = sorted(
            event.start_s
            for event in (folder.events() if self.drawn else ())
            if not event.inverter and event.cause in _NEW_CERTIFICATE
        )
        self._changes: Iterator[RecordedGrant] = heapq.merge(
            (RecordedGrant(time_s, 0, unknown, None) for time_s in switched),
            folder.grants(),
            key=lambda grant: grant.time_s,
        )
        self._next = next(self._changes, None)

    def at(self, time_s: float, inverter: str) -> Box:
        """Times must come in order. NaN where the box is not known."""
        while self._next and self._next.time_s <= time_s:
            self._take(self._next)
            self._next = next(self._changes, None)
        return self._now.get(inverter, _UNKNOWN)

    def _take(self, grant: RecordedGrant) -> None:
        self._now |= grant.boxes
        if grant.binds == self.binds:
            return
        if self.bindings and math.isinf(self.bindings[-1].end_s):
            self.bindings[-1] = self.bindings[-1]._replace(end_s=grant.time_s)
        if grant.binds and len(self.bindings) < self._most_bindings:
            self.bindings.append(BindingInterval(grant.time_s, math.inf, grant.binds))
        self.binds = grant.binds


def _certified(folder: RunFolder, certificate: Certificate) -> dict[str, Box]:
    """With an allocator, an agent has no box until its first grant."""
    try:
        kind = kind_of(certificate)
        if kind.grant_judge:
            return dict.fromkeys(folder.manifest["inverters"], _UNKNOWN)
        if not kind.has_ramp:
            return {}
        names = [name for name in folder.manifest["inverters"] if name in certificate.data["inverters"]]
        return {name: reach[:4] for name in names if (reach := make_law(certificate, name).reach)}
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{folder.path / 'certificate.json'} is damaged: {error!r}. Restore it from a copy of the run."
        ) from None
