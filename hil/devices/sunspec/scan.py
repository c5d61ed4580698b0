"""Walks a device's chain of SunSpec models."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterable
from typing import Final, NamedTuple

from hil.devices.device import DeviceError
from hil.devices.layout import Quirks
from hil.devices.port import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    NoReply,
    Port,
    Refused,
    Unreachable,
)
from hil.devices.registers import LONGEST_READ, READ_HOLDING
from hil.devices.sunspec.models import END, MARK, Model, is_defined, points
from hil.devices.tcp import WrongTransaction

BASES: Final = (40000, 0, 50000)
_MARKS = (MARK, MARK[2:] + MARK[:2])
_NOT_THERE = (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE)
_MOST_MODELS = 200
_FIRST_INVERTER_MODEL, _FIRST_VENDOR_MODEL = 101, 64000
_FIXED_SIZE = (1, 101, 102, 103, 111, 112, 113, 120, 121, 122, 123, 701, 702, 703, 704, 715)
_NEAR = (-2, 2, -1, 1)
"""How lengths are miscounted: with the header, or with or without a pad."""


class Header(NamedTuple):
    model: int
    length: int


_THE_END, _NOTHING, _SILENCE = Header(END, 0), Header(0, 0), Header(0, -1)


class Chain:
    """Where each model is. Of several with one id, the first counts."""

    def __init__(
        self, port: Port, quirks: Quirks, headers: list[tuple[int, int, int]], flaw: str | None
    ) -> None:
        self.ids = tuple(model for model, _, _ in headers)
        self.starts = frozenset(address for _, address, _ in headers)
        self.flaw = flaw
        """Why there may be more models than were found."""
        self.holes: set[int] = set()
        """Addresses that the device refused to read."""
        self.max_block = quirks.max_block
        """Lower than the map's if the device refused a read only for its length."""
        self._port, self._quirks = port, quirks
        self._places = {model: (address, length) for model, address, length in reversed(headers)}

    async def first_of(
        self, wanted: Iterable[int], names: Collection[str], *, sparse: bool = False
    ) -> Model | None:
        """`names` are the points to be used. Others are read too, unless `sparse` or `max_gap` forbids."""
        model = next((model for model in wanted if model in self._places), None)
        if model is None:
            return None
        address, length = self._places[model]
        size, known = min(length + 2, 0x10000 - address), points(model)
        used = {*names, *(known[name].scale_factor for name in names if name in known)}
        whole = not sparse and self._quirks.max_gap == LONGEST_READ
        spans = [
            range(address + point.offset, address + point.offset + point.size)
            for name, point in list(known.items())[2:]
            if (name in used or (whole and name not in ("Pad", "MnAlrmInfo")))
            and point.offset + point.size <= size
        ]
        words: dict[int, bytes] = {}
        for piece in _pieces(spans, self.max_block, self._quirks.max_gap):
            await self._read(piece, words)
        data = b"".join(words.get(address + offset, b"\0\0") for offset in range(size))
        unread = frozenset(offset for offset in range(size) if address + offset not in words)
        return Model(model, address, data, unread, self._quirks.low_word_first)

    async def _read(self, spans: list[range], words: dict[int, bytes]) -> int:
        """Halves a read that is refused, down to single points. Returns the longest that was answered."""
        start, stop = spans[0].start, spans[-1].stop
        try:
            data = await self._port.read(READ_HOLDING, start, stop - start)
        except Refused as error:
            if error.code not in (ILLEGAL_ADDRESS, ILLEGAL_VALUE):
                raise
        else:
            words |= {at: data[2 * index : 2 * index + 2] for index, at in enumerate(range(start, stop))}
            return stop - start
        if len(spans) == 1:
            self.holes.update(spans[0])
            return 0
        first, second = spans[: len(spans) // 2], spans[len(spans) // 2 :]
        longest = max(await self._read(first, words), await self._read(second, words))
        self.holes.update(range(first[-1].stop, second[0].start))
        if self.holes.isdisjoint(range(start, stop)):
            self.max_block = min(self.max_block, max(longest, 4))
        return longest


async def scan(port: Port, quirks: Quirks) -> Chain:
    address = await _base(port) + 2
    headers: list[tuple[int, int, int]] = []
    header, flaw = await _header(port, address, first=True), None
    # Some devices end the chain with zeros, or with nothing at all.
    while header.model not in (0, END) and len(headers) < _MOST_MODELS:
        length, following = await _following(port, address, header)
        headers.append((header.model, address, length))
        address += 2 + length
        if following == _SILENCE:
            flaw = flaw or f"it falls silent at register {address}, or fails there, so {_suspects(headers)}"
        elif not _plausible(following) and (following != _NOTHING or length not in _lengths(header.model)):
            flaw = flaw or f"register {address} holds no known model's header, so {_suspects(headers)}"
        if flaw and _lengths(following.model) and following.length not in _lengths(following.model):
            break  # This is data that happens to equal a model's id.
        header = following
    return Chain(port, quirks, headers, flaw)


def _suspects(headers: list[tuple[int, int, int]]) -> str:
    """The last model, and a vendor model before it whose data may have been taken for further headers."""
    model, _, length = headers[-1]
    if length in _lengths(model):
        return f"the end marker after model {model} is missing"
    words = f"model {model}'s length of {length} may be wrong"
    for earlier, _, length in reversed(headers[:-1] if model < _FIRST_VENDOR_MODEL else []):
        if length in _lengths(earlier):
            break
        if earlier >= _FIRST_VENDOR_MODEL:
            return f"{words}, or before it model {earlier}'s length of {length} may be wrong"
    return words


async def _following(port: Port, address: int, header: Header) -> tuple[int, Header]:
    """A model's true length, and the next header. Its own length counts unless another plainly fits."""
    stated, usual = await _header(port, address + 2 + header.length), _lengths(header.model)
    if header.length in usual or stated.length in _lengths(stated.model) or stated == _THE_END:
        return header.length, stated
    others = [] if _plausible(stated) or stated == _SILENCE else [header.length + off for off in _NEAR]
    for length in (*usual, *(each for each in others if each >= 0)):
        found = await _header(port, address + 2 + length)
        better = found == _THE_END or (_plausible(found) and not _plausible(stated))
        if found.length in _lengths(found.model) or (length in usual and better):
            return length, found
    return header.length, stated


def _lengths(model: int) -> tuple[int, ...]:
    if model not in _FIXED_SIZE:
        return ()
    length = sum(point.size for point in points(model).values()) - 2
    return (length, length - 1) if model == 1 else (length,)


def _plausible(header: Header) -> bool:
    if header.model in (0, END):
        return header == _THE_END
    if header.model < _FIRST_INVERTER_MODEL and is_defined(header.model):
        # Small numbers are common in data, so these must have room for their points too.
        return header.length >= sum(point.size for point in points(header.model).values()) - 3
    return header.model >= _FIRST_VENDOR_MODEL or is_defined(header.model)


async def _header(port: Port, address: int, first: bool = False) -> Header:
    """A wrong length leads to any address, where a device may be silent, refuse, or drop the connection.

    It asks twice, so that one lost reply does not cut the chain short.
    """
    for _ in range(2 if address < 0xFFFF else 0):
        try:
            data = await _pair(port, address)
        except DeviceError as error:
            if isinstance(error, Unreachable | WrongTransaction) or (
                first and not isinstance(error, NoReply)
            ):
                raise
            continue
        return Header(*struct.unpack(">HH", data)) if data else _NOTHING
    return _SILENCE if address < 0xFFFF else _NOTHING


async def _base(port: Port) -> int:
    silence, answered = None, False
    for base in BASES:
        try:
            if await _pair(port, base) in _MARKS:
                return base
            answered = True
        except NoReply as error:
            silence = silence or error
    if silence and not answered:
        raise silence
    raise DeviceError(
        f'{port.name}: no SunSpec marker "SunS" at register 40000, 0 or 50000; check the unit id, turn on '
        "SunSpec in the device, or describe it with a register map"
    )


async def _pair(port: Port, address: int) -> bytes | None:
    try:
        return await port.read(READ_HOLDING, address, 2)
    except Refused as error:
        if error.code in _NOT_THERE:
            return None
        raise


def _pieces(spans: list[range], max_block: int, max_gap: int) -> list[list[range]]:
    """Requests that cover the points, and split none that fits into one: strict devices refuse that."""
    pieces: list[list[range]] = []
    for span in spans:
        last = pieces[-1] if pieces else None
        if last and span.stop - last[0].start <= max_block and span.start - last[-1].stop <= max_gap:
            last.append(span)
        else:
            pieces += [[span[start : start + max_block]] for start in range(0, len(span), max_block)]
    return pieces
