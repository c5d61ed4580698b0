"""Matches replies to requests by their shape, on links whose replies do not name their request.

A device answers in order. So a request stays on a list until its reply, or a later one, has come, and none
is sent while one whose reply could look the same is on that list. A short read of another length, the
marker, is sent first: its reply shows that everything before it was answered or lost.
"""

from __future__ import annotations

from hil.devices.port import HEAD
from hil.devices.registers import READ_BITS, READ_HOLDING, READ_INPUT, WRITES

_MARKER_COUNTS = (2, 1, 4, 3)


def opening(request: bytes) -> bytes:
    """How the reply starts: a read gives its byte count, and a write repeats its head."""
    if request[0] in WRITES:
        return request[:5]
    return bytes((request[0], (request[4] + 7) // 8 if request[0] in READ_BITS else 2 * request[4]))


def needs_marker(request: bytes, unanswered: list[bytes]) -> bool:
    """Any two writes count as alike, since some devices answer a write with something other than its head."""
    if request[0] in WRITES:
        return any(earlier[0] in WRITES for earlier in unanswered)
    return opening(request) in unanswered


def marker(request: bytes, unanswered: list[bytes]) -> bytes:
    """The read at the same address whose reply clears the most from `unanswered`."""
    function, address, _ = HEAD.unpack_from(request)
    function = READ_INPUT if function == READ_INPUT else READ_HOLDING
    reads = [HEAD.pack(function, address, count) for count in _MARKER_COUNTS]

    def cleared(read: bytes) -> int:
        return [*unanswered, opening(read)].index(opening(read))

    return max((read for read in reads if opening(read) != opening(request)), key=cleared)
