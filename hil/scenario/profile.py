"""A profile: P, Q or both against time, from a CSV file or a workbook."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from hil.errors import InputError
from hil.files.columns import Column, RowOwners, find_column, headings_in, power_keys
from hil.files.limits import MOST_EVENTS, MOST_PROFILE_BYTES
from hil.files.sheet import HeadingSearch, Sheet, TableOptions, normalised, open_sheet
from hil.files.table import show, suggest
from hil.files.text import open_text
from hil.files.times import TIME_KEYS, Times, time_headings
from hil.files.units import MOST_PU
from hil.files.workbook import is_workbook

_POWER_KEYS = (*power_keys("p", 1), *power_keys("q", 1))
COLUMN_KEYS = (*TIME_KEYS, "inverter", "bus", *_POWER_KEYS)
_POWER = re.compile(r"^\W*[pq]($|_|set|k)|power|active|_(pu|[km]?w|[km]?va[rs]?)$")
"""A heading that should not be passed over in silence."""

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


def read_profile(
    path: Path,
    mapping: Mapping[str, str],
    power_va: float,
    start_s: float,
    end_s: float,
    *,
    options: TableOptions = TableOptions(),  # noqa: B008 - frozen
    owners: Owners = Owners(),  # noqa: B008
    notes: list[str] | None = None,
) -> Iterator[Step]:
    """The file's times count from `start_s`. `notes` is complete once the steps are used up."""
    _check_keys(path, mapping, owners)
    _check_length(path)
    tag = mapping.get(owners.key, owners.key)
    search = HeadingSearch(time_headings(mapping), [*COLUMN_KEYS, *headings_in(mapping.values())], tag)
    scales = power_keys("p", power_va) | power_keys("q", power_va)
    with open_sheet(path, MOST_PROFILE_BYTES, search, options, [] if notes is None else notes) as sheet:
        times, named = Times(sheet, mapping), RowOwners(sheet, owners.key, owners.known, mapping)
        pairs = _power_columns(sheet, mapping, owners, {*times.positions}, named.position)
        played = False
        for row in sheet.rows():
            owner = named.read(row)
            time_s = times.read(row, owner)
            if owner is not None and owner not in owners.wanted:
                sheet.count(f"rows whose {owners.key} is not the event's are skipped")
                continue
            at_s = round(start_s + time_s, 9)
            if problem := _misplaced(time_s, at_s, end_s):
                raise sheet.error(f"the time {show(row[times.position])} {problem}", times.position)
            for name, pair in pairs.items():
                p, q = (_power(sheet, row, column, scales) if column else None for column in pair)
                if p is not None or q is not None:
                    played = True
                    yield Step(at_s, p, q, owner or name)
        if not played:
            whom = f" for {owners.key} {', '.join(owners.wanted)}" if named.position is not None else ""
            raise InputError(
                f"{path}: no row has a value{whom}. Fill some in; a workbook's formulas need their results "
                "saved with them."
            )


def _check_keys(path: Path, mapping: Mapping[str, str], owners: Owners) -> None:
    common = [*TIME_KEYS, owners.key, *_POWER_KEYS]
    for key in mapping:
        name, _, plain = key.rpartition(".")
        if key not in common and not (name in owners.known and plain in _POWER_KEYS):
            known = [f"{name}.{plain}" for name in owners.known for plain in _POWER_KEYS] if name else common
            raise InputError(f"{path}: columns: unknown key {show(key)}. {suggest(key, known or common)}")


def _check_length(path: Path) -> None:
    """Counting lines takes far less time than reading them. A workbook cannot hold many more."""
    if is_workbook(path):
        return
    with open_text(path, MOST_PROFILE_BYTES) as text:
        lines = sum(block.count("\n") for block in iter(lambda: text.read(2**15), ""))
    if lines > MOST_EVENTS:
        raise InputError(
            f"{path}: it has {lines:,} lines, and the limit is {MOST_EVENTS:,}. Use fewer steps."
        )


def _misplaced(time_s: float, at_s: float, end_s: float) -> str | None:
    if time_s < 0:
        return "is before the profile's start. Start at 0, with the earliest row first."
    if at_s <= end_s:
        return None
    advice = "Raise duration_s, or shorten the profile."
    if time_s > 5e8:
        advice = "If it counts from 1970, name the column as timestamp."
    return f"falls at {at_s:.12g} s, after the scenario's end at {end_s:.12g} s. {advice}"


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
    if (own := next((name for name in pairs if name), None)) and (None in pairs or named is not None):
        raise sheet.error(
            f"{owners.key} {own} has columns of its own, but others are common. Put a name before every "
            "power's heading, or before none."
        )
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
