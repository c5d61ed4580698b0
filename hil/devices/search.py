"""Looks for a way to reach a device that does not answer. It only reads, and only at the given address."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import NamedTuple

from hil.devices.connect import Devices
from hil.devices.device import DeviceError
from hil.devices.layout import Quirks
from hil.devices.port import NO_ANSWER_BEHIND_GATEWAY, NO_PATH, Refused, Unreachable
from hil.devices.url import SerialLine, Socket, parse_url

_TIMEOUT_S = 0.5
_PAUSE_S = 2.0
_COMMON_UNITS = (1, 2, 3, 100, 126, 247, 255)
_LAST_SERIAL_UNIT = 247


class Way(NamedTuple):
    url: str
    pause_s: float


async def answering(url: str, quirks: Quirks, request: tuple[int, int, int]) -> AsyncIterator[Way]:
    """The other ways in which something answers the read `request`, likeliest first."""
    for way in _ways(url, quirks.connect_pause_s):
        async with Devices(_TIMEOUT_S) as devices:
            try:
                await devices.port(way.url, replace(quirks, connect_pause_s=way.pause_s)).read(*request)
            except Unreachable:
                return
            except DeviceError as error:
                if not isinstance(error, Refused) or error.code in (NO_PATH, NO_ANSWER_BEHIND_GATEWAY):
                    continue
        yield way


def in_vain(url: str) -> str:
    """What was tried, and what is left for the user to check."""
    units = ", ".join(map(str, _COMMON_UNITS[:-1]))
    if isinstance(parse_url(url)[0], SerialLine):
        return (
            f"A pause and the units {units} did not help. Check the baud rate, parity and unit id, that A "
            "and B are not swapped, and that no other master is on the line"
        )
    return (
        f"The other framing, a pause and the units {units} and 255 did not help. Check the unit id, that "
        "Modbus is turned on, and that no other client holds the device's only connection"
    )


def _ways(url: str, pause_s: float) -> Iterator[Way]:
    where, given = parse_url(url)
    links = [where, replace(where, rtu=not where.rtu)] if isinstance(where, Socket) else [where]
    tries = [(link, given, pause_s) for link in links[1:]]
    tries += [(link, given, _PAUSE_S) for link in links if pause_s < _PAUSE_S]
    tries += [(link, unit, pause_s) for link in links for unit in _COMMON_UNITS if unit != given]
    for link, unit, wait_s in tries:
        if 1 <= unit <= _LAST_SERIAL_UNIT or (isinstance(link, Socket) and not link.rtu):
            yield Way(link.url(unit), wait_s)
