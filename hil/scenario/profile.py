"""A profile: P, Q or both against time, from a CSV file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from hil.errors import InputError
from hil.files.columns import TIME_KEYS, Column, Times, find_column, time_headings
from hil.files.limits import MOST_EVENTS, MOST_PROFILE_BYTES
from hil.files.sheet import Sheet, fold, open_sheet
from hil.files.table import show
from hil.files.text import open_text
from hil.files.units import MOST_PU

_P_KEYS, _Q_KEYS = ("p_pu", "p_kw", "p_w"), ("q_pu", "q_kvar", "q_var")
COLUMN_KEYS = (*TIME_KEYS, *_P_KEYS, *_Q_KEYS)
_POWER = re.compile(r"^[pq]($|_|set|k)|power|active|_(pu|[km]?w|[km]?va[rs]?)$")
"""A heading that should not be passed over in silence."""


class Step(NamedTuple):
    """In per unit. None leaves a value as it is."""

    at_s: float
    p: float | None
    q: float | None


def _power_scale(key: str, power_va: float) -> float:
    """How many of the unit in a key such as `p_kw` make 1 pu."""
    return 1.0 if key.endswith("_pu") else power_va / 1e3 if "_k" in key else power_va


def read_profile(
    path: Path, mapping: Mapping[str, str], power_va: float, start_s: float, end_s: float
) -> Iterator[Step]:
    """The file's times count from `start_s`."""
    _check_length(path)
    with open_sheet(path, MOST_PROFILE_BYTES, time_headings(mapping)) as sheet:
        times = Times(sheet, mapping)
        columns = _power_columns(sheet, mapping, times.column)
        before = None
        for row in sheet.rows():
            time_s = times.read(row)
            at_s = round(start_s + time_s, 9)
            if problem := _misplaced(time_s, before, at_s, end_s):
                where = times.column.position
                raise sheet.error(f"the time {show(row[where])} {problem}", where)
            before = time_s
            p, q = (None if column is None else _power(sheet, row, column, power_va) for column in columns)
            yield Step(at_s, p, q)


def _check_length(path: Path) -> None:
    """Counting lines takes far less time than reading them."""
    with open_text(path, MOST_PROFILE_BYTES) as text:
        lines = sum(block.count("\n") for block in iter(lambda: text.read(2**15), ""))
    if lines > MOST_EVENTS:
        raise InputError(
            f"{path}: it has {lines:,} lines, and the limit is {MOST_EVENTS:,}. Use fewer steps."
        )


def _misplaced(time_s: float, before: float | None, at_s: float, end_s: float) -> str | None:
    if time_s < 0 and before is None:
        return "is before the profile's start. Start at 0."
    if before is not None and time_s <= before:
        return "is not after the row before. Sort the rows by time."
    if at_s > end_s:
        return (
            f"falls at {at_s:.12g} s, after the scenario's end at {end_s:.12g} s. Raise duration_s, or "
            "shorten the profile."
        )
    return None


def _power_columns(sheet: Sheet, mapping: Mapping[str, str], time: Column) -> list[Column | None]:
    # Once the user names a power column, a column that is not named is none of this profile's.
    chosen = mapping.keys() & {*_P_KEYS, *_Q_KEYS}
    columns = [
        find_column(sheet, keys, mapping) if not chosen or chosen & set(keys) else None
        for keys in (_P_KEYS, _Q_KEYS)
    ]
    remedy = (
        f"Call the columns {', '.join((*_P_KEYS, *_Q_KEYS))}, or name those to use in the scenario, as in "
        'columns = { p_kw = "Feeder A" }.'
    )
    used = {column.position for column in (time, *columns) if column is not None}
    for position, heading in enumerate(sheet.headings):
        if not chosen and not all(columns) and position not in used and _POWER.search(fold(heading)):
            raise sheet.error(f"the column {show(heading)} looks like a power, but is unknown. {remedy}")
    if not any(columns):
        raise sheet.error(f"no column gives P or Q. {remedy}")
    return columns


def _power(sheet: Sheet, row: list[str], column: Column, power_va: float) -> float:
    value, cell = sheet.number(row, column.position), row[column.position]
    if value is None:
        raise sheet.error(
            f"the value is missing ({show(cell)}). Fill it in, or remove the row.", column.position
        )
    value /= _power_scale(column.key, power_va)
    if abs(value) > MOST_PU:
        raise sheet.error(f"{show(cell)} is {value:.3g} pu. Check the value and its unit.", column.position)
    return value
