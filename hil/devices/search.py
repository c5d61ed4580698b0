"""Looks for a way to reach a device that does not answer. It only reads, and only at the given address."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import NamedTuple

from hil.devices.connect import Devices
from hil.devices.connection import RECONNECT_PAUSE_S, Closed
from hil.devices.device import DeviceError
from hil.devices.layout import Quirks
from hil.devices.port import NO_ANSWER_BEHIND_GATEWAY, NO_PATH, Garbled, NoReply, Refused, Unreachable
from hil.devices.tcp import WrongTransaction
from hil.devices.url import SerialLine, Socket, parse_url

_TIMEOUT_S = 0.5
_PAUSE_S = 2.0
_COMMON_UNITS = (1, 2, 3, 100, 126, 247, 255)
_LAST_SERIAL_UNIT = 247


class Attempt(NamedTuple):
    url: str
    pause_s: float
    """From connecting to the first request."""


class Search:
    """`request` is a read that the device should answer. `all_units` tries uncommon ids too."""

    def __init__(self, url: str, quirks: Quirks, request: tuple[int, int, int], all_units: bool) -> None:
        self._url, self._quirks, self._request, self._all_units = url, quirks, request, all_units
        self._heard: DeviceError | None = None
        """The first error which shows that something is there."""

    async def answering(self) -> AsyncIterator[Attempt]:
        """The other ways in which a device answers, likeliest first."""
        for attempt in self._attempts():
            error = await self._try(attempt)
            if isinstance(error, Closed):  # A device that takes one connection may still hold the last.
                error = await self._try(attempt)
            if isinstance(error, Unreachable):
                return
            if error is not None:
                self.note(error)
            refused = isinstance(error, Refused) and error.code not in (NO_PATH, NO_ANSWER_BEHIND_GATEWAY)
            if error is None or refused or isinstance(error, WrongTransaction):
                yield attempt

    def note(self, error: DeviceError) -> None:
        silent = isinstance(error, NoReply | Closed | Unreachable) and not isinstance(error, Garbled)
        self._heard = self._heard or (None if silent else error)

    def failure(self, first: DeviceError) -> DeviceError:
        """Says whether anything answered, what was tried, and what is left for the user to check."""
        serial = isinstance(parse_url(self._url)[0], SerialLine)
        common = ", ".join(map(str, _COMMON_UNITS[:-1])) + ("" if serial else " and 255")
        units = "every unit id" if self._all_units else f"the units {common}"
        tried = f"A pause and {units}" if serial else f"The other framing, a pause and {units}"
        if self._heard is None:
            heard = "Nothing answered" + ("" if serial else ", although the port accepts connections")
        else:
            heard = "Something answered" + ("" if self._heard is first else f" ({self._heard})")
        if serial:
            check = (
                "the baud rate and parity, that A and B are not swapped, and that no other master is there"
            )
        elif self._heard is None:
            check = "that Modbus is turned on, and that no other client holds the device's only connection"
        else:
            check = "the device's Modbus settings, and its map if it has one"
        wider = "" if self._all_units else ". --search-units tries every unit id, which can take two minutes"
        return DeviceError(f"{first}. {heard}. {tried} did not help. Check {check}{wider}")

    async def _try(self, attempt: Attempt) -> DeviceError | None:
        try:
            async with Devices(_TIMEOUT_S) as devices:
                port = devices.port(attempt.url, replace(self._quirks, connect_pause_s=attempt.pause_s))
                port.patience_s = 0.0  # A gateway answers for every absent unit, and asking again is slow.
                await port.read(*self._request)
        except DeviceError as error:
            return error
        finally:
            await asyncio.sleep(RECONNECT_PAUSE_S)
        return None

    def _attempts(self) -> Iterator[Attempt]:
        (where, given), pause_s = parse_url(self._url), self._quirks.connect_pause_s
        links = [where, replace(where, rtu=not where.rtu)] if isinstance(where, Socket) else [where]
        tries = [(link, given, pause_s) for link in links[1:]]
        tries += [(link, given, _PAUSE_S) for link in links if pause_s < _PAUSE_S]
        tries += [(link, unit, pause_s) for link in links for unit in _COMMON_UNITS if unit != given]
        if self._all_units:
            tries += [(where, unit, pause_s) for unit in range(256) if unit not in (given, *_COMMON_UNITS)]
        for link, unit, wait_s in tries:
            if 1 <= unit <= _LAST_SERIAL_UNIT or (isinstance(link, Socket) and not link.rtu):
                yield Attempt(link.url(unit), wait_s)
