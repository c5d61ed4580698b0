"""A kind of filter as one value. No field has a default, so a kind cannot leave a question unanswered."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from filter import Claims, Law
from filter.law import Arithmetic
from synthesis.check import Proof
from synthesis.limit import Limit
from synthesis.problem import Problem
from synthesis.work import Progress, Work

if TYPE_CHECKING:
    from plant.network import Real
    from synthesis.check.interval import Interval
    from synthesis.check.small_gain.loop import StateBounds

Data = Mapping[str, Any]
"""The numbers of a certificate, as JSON values."""


class EvidenceWords(NamedTuple):
    """The words for what a kind's claims rest on."""

    adjective: str
    """As in "every grant is …"."""
    noun: str
    """As in "the range that … gives"."""
    passed: str
    """As in "FILE … for BENCH", with {} for the filter's name."""
    failed: str
    """As in "the grant …: CAUSE"."""


PROVEN = EvidenceWords("proven", "the proof", "is a true {} certificate", "is not proven")
SIMULATED = EvidenceWords(
    "simulated, not proven",
    "the simulation",
    "passes its trials again as a {} certificate, simulated, not proven,",
    "fails its trials",
)


class GrantJudge(Protocol):
    """Decides whether a set of boxes may be granted. Boxes are every P and then every Q, from nominal."""

    room: Interval
    """The set-point ranges, measured from nominal."""

    def prove(self, boxes: Interval) -> StateBounds:
        """Where the inverters stay under these boxes. Raises `FalseCertificate` to refuse them."""

    def margins(self, boxes: Interval) -> tuple[Real, list[Limit]]:
        """An estimate of the distance to each limit, and those limits. It guides, and proves nothing."""

    def compile(self) -> None:
        """Makes later calls quicker, with the same answers. It may load numba."""


class Retrial(NamedTuple):
    """For numbers that the checker cannot prove, and that are simulated again when they come from a file."""

    run: Callable[[Problem, Data, Work], Data]
    """Gives the data to run with, or raises `FalseCertificate`. The answer is cached."""
    warning: Callable[[Data], str | None]
    """What the user must be told of the data that `run` gave."""


@dataclass(frozen=True, kw_only=True)
class FilterKind:
    name: str

    law: Callable[[Data, str, Arithmetic], Law]
    """A fresh law for the named inverter."""
    feedback: bool
    """The law's bounds depend on what is measured, so the agent watches for readings that are stale."""
    needs_angle: bool
    """The law needs each inverter's voltage angle, and the finer registers that carry it."""
    has_boxes: bool
    """Each inverter's entry in the data has a box: the ranges "p" and "q"."""
    has_ramp: bool
    """The law slows moves. Each entry has a "step" and a "rate", and the data have "wait_s"."""
    grant_judge: Callable[[Problem, Data], GrantJudge] | None
    """None if there is no allocator. Otherwise the law must be `filter.pooled.Pooled`."""

    covers: frozenset[str]
    """The parts of the model that the checker accounts for. A bench that uses any other is refused."""
    find: Callable[[Problem, Work], Data]
    """The search. It raises `NoCertificate`, and is never trusted."""
    needs_solver: bool
    """The search loads a solver, which an agent never does."""
    mend: Callable[[Problem, Data, Work], Data | None] | None
    """Keeps each inverter's entry that still holds on a changed bench. None where all hold or none does."""
    check: Callable[[Problem, Data], Proof]
    """The checker. It returns facts, or raises `FalseCertificate`."""
    retrial: Retrial | None
    simulate_cycle: Callable[[Problem, Data, Progress], float] | None
    """The longest period plus delay that simulation bears, for a link slower than the proof covers."""

    claims: Callable[[Problem, Data, Any], Claims]
    """Puts the facts that `check` returned into sentences."""
    evidence: EvidenceWords
    auto_reason: str | None
    """Why `auto` takes it, as in "Filter: NAME, since …". None if it must be asked for by name."""
    auto_passes_over: Callable[[Mapping[str, Any]], bool] | None
    """From a certificate's data: whether a later kind is likely to deliver more, so that `auto` goes on."""
    hardware_risk: str | None
    """Why `auto` never gives it to hardware, as in "the filter NAME, …". None if it does."""

    def qualified(self, reason: str) -> str:
        """The reason for a choice of this filter, which must say so if the filter is not proven."""
        return reason if self.evidence is PROVEN else f"{reason}; its limits are {self.evidence.adjective}"


def deferred(module: str, function: str) -> Callable[..., Any]:
    """Imports the function when it is called, so that an agent loads no search and only its own checker."""
    return lambda *arguments: getattr(import_module(module), function)(*arguments)
