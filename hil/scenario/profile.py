"""A profile: P, Q or both against time, from a CSV file or a workbook."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from hil.errors import InputError
from hil.files.columns import Column, RowOwners, find_column, power_keys
from hil.files.limits import MOST_EVENTS, MOST_PROFILE_BYTES, MOST_PROFILE_LINES
from hil.files.sheet import Sheet, TableOptions, normalised, open_sheet
from hil.files.table import show, suggest
from hil.files.text import open_text
from hil.files.times import TIME_KEYS, EvenTimes, Times, heading_search, read_times
from hil.files.units import MOST_PU
from hil.files.workbook import is_workbook

_POWER_KEYS = (*power_keys("p", 1), *power_keys("q", 1))
_POWER = re.compile(r"^\W*[pq]($|_|set|k)|power|active|_(pu|[km]?w|[km]?va[rs]?)$")
"""A heading that should not be passed over in silence."""
_TOO_LONG = "Raise duration_s; or play a part of the profile with to_s, or play it faster with speed."
_COUNTS_FROM_1970 = "If its time counts from 1970, name the column as timestamp."

_Pair = tuple[Column | None, Column | None]


class Step(NamedTuple):
    """In per unit. None leaves a value as it is."""

    at_s: float
    p: float | None
    q: float | None
    owner: str | None = None
    """The one inverter or bus that it is for, if the profile says."""


class Owners(NamedTuple):
    """Whom a profile may name, in a column `key` or before its keys, and whom its event is for."""

    key: str = "inverter"
    known: Collection[str] = ()
    wanted: Collection[str] = ()


class ProfileWindow(NamedTuple):
    """Which part of a profile is played, and how fast.

    An end is in the file's own seconds, or is a timestamp.
    """

    start: float | str | None = None
    end: float | str | None = None
    speed: float = 1.0


def read_profile(
    path: Path,
    mapping: Mapping[str, str],
    power_va: float,
    start_s: float,
    end_s: float,
    *,
    options: TableOptions = TableOptions(),  # noqa: B008 - frozen
    owners: Owners = Owners(),  # noqa: B008
    window: ProfileWindow = ProfileWindow(),  # noqa: B008
    notes: list[str] | None = None,
) -> Iterator[Step]:
    """The window's start is played at `start_s`. `notes` is complete once the steps are used up."""
    _check_keys(path, mapping, owners)
    _check_length(path, window)
    own_keys = [f"{name}.{key}" for name in owners.wanted for key in _POWER_KEYS]
    search = heading_search(mapping, options, [*_POWER_KEYS, *own_keys], mapping.get(owners.key, owners.key))
    scales = power_keys("p", power_va) | power_keys("q", power_va)
    with open_sheet(path, MOST_PROFILE_BYTES, search, options, [] if notes is None else notes) as sheet:
        times, named = read_times(sheet, mapping), RowOwners(sheet, owners.key, owners.known, mapping)
        pairs = _power_columns(sheet, mapping, owners, {*times.positions}, named.position)
        played = False
        for time_s, owner, row in _rows_in_window(sheet, times, named, owners, window):
            if (at_s := round(start_s + time_s / window.speed, 9)) > end_s:
                raise sheet.error(
                    f"the row falls at {at_s:.12g} s, after the scenario's end at {end_s:.12g} s. "
                    + (_COUNTS_FROM_1970 if time_s > 5e8 else _TOO_LONG)
                )
            for name, pair in pairs.items():
                p, q = (_power(sheet, row, column, scales) if column else None for column in pair)
                if p is not None or q is not None:
                    played = True
                    yield Step(at_s, p, q, owner or name)
        if not played:
            whom = f" for {owners.key} {', '.join(owners.wanted)}" if named.position is not None else ""
            where = " in the window" if window[:2] != (None, None) else ""
            raise InputError(f"{path}: no row has a value{whom}{where}. Fill some in.")


def _rows_in_window(
    sheet: Sheet, times: Times | EvenTimes, named: RowOwners, owners: Owners, window: ProfileWindow
) -> Iterator[tuple[float, str | None, list[str]]]:
    """Each with its time since the window's start. The last row before the window stands at its start."""
    first_s, last_s = _seconds(sheet, times, "from", window.start), _seconds(sheet, times, "to", window.end)
    origin_s, last_s = first_s or 0.0, math.inf if last_s is None else last_s
    if last_s <= origin_s:
        raise InputError(f"{sheet.path}: the window does not end after it starts. Correct from and to.")
    earlier: dict[str | None, tuple[int, list[str]]] = {}
    latest_s = -math.inf

    def standing(owner: str | None) -> Iterator[tuple[float, str | None, list[str]]]:
        if owner in earlier:
            line, (sheet.line, row) = sheet.line, earlier.pop(owner)
            yield 0.0, owner, row
            sheet.line = line

    for row in sheet.rows():
        owner = named.read(row)
        time_s = times.read(row, owner)
        latest_s = max(latest_s, time_s)
        if owner is not None and owner not in owners.wanted:
            sheet.count(f"rows whose {owners.key} is not the event's are skipped")
        elif time_s < origin_s:
            if first_s is None:
                raise sheet.error(
                    f"the time {time_s:.12g} s is before the profile's start. Start at 0, with the earliest "
                    f"row first; or add from_s = {time_s:.12g}."
                )
            earlier[owner] = sheet.line, row
        elif time_s <= last_s:
            if time_s == origin_s:
                earlier.pop(owner, None)
            yield from standing(owner)
            yield time_s - origin_s, owner, row
        elif owner is None:  # With a column of names, another's rows may yet follow.
            break
    if latest_s < origin_s:
        raise InputError(
            f"{sheet.path}: the window starts at {origin_s:.12g} s of the file's time, after its last row at "
            f"{latest_s:.12g} s. Correct the start."
        )
    for owner in list(earlier):
        yield from standing(owner)


def _seconds(sheet: Sheet, times: Times | EvenTimes, key: str, end: float | str | None) -> float | None:
    """One end of the window, in the file's own time."""
    if not isinstance(end, str):
        return end
    first = " ".join(sheet.first[at] for at in times.positions)
    if (seconds := times.seconds_at(end)) is None:
        raise InputError(
            f"{sheet.path}: {key} = {show(end)} cannot be placed among its times"
            + (f", which begin with {show(first)}" if first else "")
            + '. If they are dates, write it as "2025-03-31 14:05", and add a zone such as Z only if they '
            f"have one or count from 1970. Otherwise give {key}_s, in seconds."
        )
    return seconds


def _check_keys(path: Path, mapping: Mapping[str, str], owners: Owners) -> None:
    common = [*TIME_KEYS, owners.key, *_POWER_KEYS]
    for key in mapping:
        name, _, plain = key.rpartition(".")
        if key not in common and not (name in owners.known and plain in _POWER_KEYS):
            known = [f"{name}.{plain}" for name in owners.known for plain in _POWER_KEYS] if name else common
            raise InputError(f"{path}: columns: unknown key {show(key)}. {suggest(key, known or common)}")


def _check_length(path: Path, window: ProfileWindow) -> None:
    """Counting lines takes far less time than reading them. A workbook cannot hold many more."""
    if is_workbook(path):
        return
    with open_text(path, MOST_PROFILE_BYTES) as text:
        lines = sum(block.count("\n") for block in iter(lambda: text.read(2**15), ""))
    is_whole = window[:2] == (None, None)
    if lines > (most := MOST_EVENTS if is_whole else MOST_PROFILE_LINES):
        advice = "Play a part of it with from_s and to_s" if lines <= MOST_PROFILE_LINES else "Cut the file"
        raise InputError(f"{path}: it has {lines:,} lines, and the limit is {most:,}. {advice}.")


def _power_columns(
    sheet: Sheet, mapping: Mapping[str, str], owners: Owners, used: set[int], named: int | None
) -> dict[str | None, _Pair]:
    """By the owner that has columns of its own, or else under None."""
    # Once the user names a power column, a column that is not named is none of this profile's.
    chosen = {key for key in mapping if key.rpartition(".")[2] in _POWER_KEYS}

    def find(name: str | None, stem: str) -> Column | None:
        keys = [f"{name}.{key}" if name else key for key in power_keys(stem, 1)]
        return find_column(sheet, keys, mapping) if not chosen or chosen & set(keys) else None

    every = {name: (find(name, "p"), find(name, "q")) for name in (None, *owners.known)}
    pairs = {name: pair for name, pair in every.items() if any(pair)}
    common = pairs.get(None, (None, None))
    if own := {name: pair for name, pair in pairs.items() if name}:
        if named is not None or any(
            x and y for pair in own.values() for x, y in zip(pair, common, strict=True)
        ):
            raise sheet.error(
                f"{owners.key} {next(iter(own))} has columns of its own, but others are common. Put a name "
                "before every heading of that power, or before none."
            )
        for column in filter(None, common):
            sheet.note(
                f"{show(sheet.headings[column.position])} names no {owners.key}, so it serves them all."
            )
        served = {name: (None, None) for name in owners.wanted if any(common)} | own
        pairs = {name: (p or common[0], q or common[1]) for name, (p, q) in served.items()}
    used |= {at for pair in pairs.values() for column in pair if column for at in column.positions}
    unused = [x for at, x in enumerate(sheet.headings) if x and at not in used and at != named]
    _check_unused(sheet, unused, bool(chosen), complete=all(every[None]), found=bool(pairs))
    if skipped := [name for name in pairs if name and name not in owners.wanted]:
        if len(skipped) == len(pairs):
            raise sheet.error(f"no column is for the event's {owners.key}; they are for {show(skipped)}.")
        sheet.note(f"the columns of {show(skipped)} are skipped, as the event is not for them.")
    return {name: pair for name, pair in pairs.items() if name not in skipped}


def _check_unused(sheet: Sheet, unused: list[str], chosen: bool, *, complete: bool, found: bool) -> None:
    remedy = (
        f"Call the columns {', '.join(_POWER_KEYS)}, or name those to use in the scenario, as in "
        'columns = { p_kw = "Feeder A" }.'
    )
    for heading in unused:
        if not chosen and not complete and _POWER.search(normalised(heading)):
            raise sheet.error(f"the column {show(heading)} looks like a power, but is unknown. {remedy}")
    if not found:
        raise sheet.error(f"no column gives P or Q. {remedy}")
    if unused and not chosen:
        sheet.note(f"these columns are not used: {show(unused)}.")


def _power(sheet: Sheet, row: list[str], column: Column, scales: Mapping[str, float]) -> float | None:
    if (value := column.read(sheet, row)) is None:
        sheet.count("cells without a value leave the value before standing")
        return None
    value /= scales[column.key.rpartition(".")[2]]
    if abs(value) > MOST_PU:
        problem = f"{show(row[column.position])} is {value:.3g} pu. Check the value and its unit."
        raise sheet.error(problem, column.position)
    return value
