"""What the agents and the allocator of `pooled` say to each other; see docs/theory/pooled.md."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, NamedTuple, Protocol, TypeVar

import msgspec

from filter import Bounds
from hil.messaging.topics import FORMAT
from plant.grid import Inverter
from synthesis.check.proof import StateRange

REPEAT_S = 0.5
"""Each side repeats its last word this often."""
SILENT_S = 3.0
"""A side that is not heard for this long is taken for dead. That never frees any room."""

_MOST_BYTES = 1 << 20
_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**53)]
_Word = Annotated[str, msgspec.Meta(max_length=1000)]
_Shape = TypeVar("_Shape")


class Box(NamedTuple):
    """Measured from the nominal set-point, in per unit."""

    p_min: float = 0.0
    p_max: float = 0.0
    q_min: float = 0.0
    q_max: float = 0.0

    def hull(self, other: Box) -> Box:
        (a, b, c, d), (e, f, g, h) = self, other
        return Box(min(a, e), max(b, f), min(c, g), max(d, h))

    def meet(self, other: Box) -> Box:
        (a, b, c, d), (e, f, g, h) = self, other
        return Box(max(a, e), min(b, f), max(c, g), min(d, h))

    def holds(self, other: Box) -> bool:
        (a, b, c, d), (e, f, g, h) = self, other
        return a <= e and f <= b and c <= g and h <= d

    def about(self, unit: Inverter) -> Bounds:
        """As set-points, and within their ranges."""
        (p_min, p_max), (q_min, q_max), p, q = unit.p_range, unit.q_range, unit.p_set, unit.q_set
        a, b, c, d = self
        return Bounds(max(p + a, p_min), min(p + b, p_max), max(q + c, q_min), min(q + d, q_max))


class _Message(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    format: int = FORMAT
    certificate: _Word
    """Its digest."""


class Request(_Message, frozen=True, tag="request"):
    """From an agent: what it is commanded, and what it may still be using."""

    inverter: _Word
    session: _Word
    serial: _Count
    """Rises with each request of a session."""
    epoch: _Word = msgspec.field(name="term")
    """The one whose grants it takes. At first its session, which is no allocator's."""
    number: _Count
    """Of the last grant that it took in that epoch."""
    wanted: tuple[float, float]
    held: Box | None
    """Its box, and every set-point that has not settled. None while an earlier agent's may not have."""
    stuck: bool = False
    """It cannot confirm its writes, so `held` will not shrink."""


class Call(_Message, frozen=True, tag="call"):
    """Asks every agent to join a new epoch. With nobody in `leaving`, it only says why there is none."""

    allocator: _Word
    epoch: _Word = msgspec.field(name="term")
    leaving: dict[str, _Word]
    """The epoch that each agent was last heard to be in. One that has left it since must not join."""
    missing: tuple[_Word, ...] = ()
    """The agents that it waits to hear."""


class Allocation(msgspec.Struct, frozen=True):
    """One inverter's part of a grant."""

    proven: Box | None
    """Its box in the set that was proven. None where there is no such set, so that `box` may only shrink."""
    box: Box
    """Where its set-points are to stay, or to go."""
    ceiling: Box
    """A command within this will get its room."""


class Grant(_Message, frozen=True, tag="grant"):
    allocator: _Word
    epoch: _Word = msgspec.field(name="term")
    number: _Count
    allocations: dict[str, Allocation] = msgspec.field(name="lots")
    binds: _Word | None = None
    """The limit that keeps some command from being given whole."""
    assured: bool = True
    """Every inverter can have the certificate's own box, for the asking."""


class Listener(Protocol):
    """An agent, to whatever brings it the allocator's messages."""

    def awaits(self, grant: Grant) -> bool:
        """Whether it would take this grant, were it proven."""

    def hear(self, message: Call | Grant, ranges: Mapping[str, StateRange]) -> bool:
        """Whether it took a new grant. `ranges` are where that is proven to keep each inverter."""

    def refuse(self, why: str) -> None: ...


def pack(message: Request | Call | Grant) -> bytes:
    return msgspec.json.encode(message)


def read_request(payload: bytes) -> Request:
    """Raises ValueError, which says what is wrong."""
    request = _read(payload, _REQUESTS)
    if request.held is not None and not request.held.holds(Box()):
        raise ValueError("what is held must include the nominal set-point")
    return request


def read_answer(payload: bytes) -> Call | Grant:
    """Raises ValueError, which says what is wrong."""
    return _read(payload, _ANSWERS)


_REQUESTS = msgspec.json.Decoder(Request)
_ANSWERS: msgspec.json.Decoder[Call | Grant] = msgspec.json.Decoder(Call | Grant)


def _read(payload: bytes, decoder: msgspec.json.Decoder[_Shape]) -> _Shape:
    if len(payload) > _MOST_BYTES:
        raise ValueError(f"it is larger than {_MOST_BYTES >> 20} MB")
    try:
        message = decoder.decode(payload)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)[:200]) from None
    if getattr(message, "format", None) != FORMAT:
        raise ValueError(f"this release reads format {FORMAT}")
    return message
