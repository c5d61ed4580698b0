"""Turns InfluxDB's long form, a row for each field and time, into a row for each time.

An export lists one whole field after another, so the rows are sorted in a temporary file.
"""

from __future__ import annotations

import itertools
import sqlite3
from collections.abc import Iterable, Iterator
from datetime import datetime

from hil.errors import InputError
from hil.files.stated_unit import unit_called

MARKS = frozenset({"_time", "_field", "_value"})
CLASH = "\0"
"""Stands in a cell that several series give unlike values."""
_MOST_FIELDS = 10_000


class LongForm:
    def __init__(
        self, where: str, headings: list[str], rows: Iterable[tuple[int, list[str]]], tag: str | None
    ) -> None:
        """`where` goes before a line's number. Series that differ in `tag` get rows of their own."""
        self._store = sqlite3.connect("")
        self._fields: dict[str, int] = {}
        self._tags = [tag] if tag else []
        try:
            self._store.execute("create table cell (moment, time, tag, line, field, value)")
            cells = self._cells(where, headings, rows, tag)
            self._store.executemany("insert into cell values (?, ?, ?, ?, ?, ?)", cells)
            self._store.execute("create index by_time on cell (moment, tag, line)")
        except sqlite3.Error as error:
            raise InputError(
                f"A table in long form cannot be sorted ({error}). Free some disk space."
            ) from None
        self.headings = ["_time", *self._tags, *self._fields]

    def close(self) -> None:
        self._store.close()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        query = "select moment, tag, line, time, field, value from cell order by moment, tag, line"
        for (_, tag), group in itertools.groupby(self._store.execute(query), key=lambda cell: cell[:2]):
            cells, values = list(group), [""] * len(self._fields)
            for *_, field, value in cells:
                values[field] = value if values[field] in ("", value) else CLASH
            yield cells[0][2], [cells[0][3], *(tag for _ in self._tags), *values]

    def _cells(
        self, where: str, headings: list[str], rows: Iterable[tuple[int, list[str]]], tag: str | None
    ) -> Iterator[tuple[object, ...]]:
        for line, row in rows:
            if MARKS.issubset(row):  # Each table of an export may have its own headings.
                headings = row
                continue
            cell = dict(zip(headings, row, strict=False))
            if len(row) < len(headings) or any(row[len(headings) :]):
                raise InputError(
                    f"{where} {line}: the row has {len(row)} cells, under {len(headings)} headings. "
                    "Export the data again."
                )
            field = self._fields.setdefault(cell["_field"], len(self._fields))
            if field >= _MOST_FIELDS:
                raise InputError(
                    f"{where} {line}: it has over {_MOST_FIELDS:,} fields, the limit. Export fewer."
                )
            time, value = cell["_time"], cell["_value"]
            if (unit := unit_called(cell.get("unit", ""))) and value[-1:].isdigit():
                value = type(value)(f"{value} {unit.symbol}")
            yield _order(time), time, cell.get(tag, "") if tag else "", line, field, value


def _order(time: str) -> float | str:
    """As text, "00.5Z" would come before "00Z"."""
    try:
        return float(time) if time.isdigit() else datetime.fromisoformat(time).timestamp()
    except (ValueError, OverflowError, OSError):
        return time
