"""Finds a table in a text file, and streams its rows."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hil.errors import InputError
from hil.files.headings import MOST_TITLE_LINES, REMARK, HeadingSearch, RawTable, Rows, TableOptions, tidy
from hil.files.limits import MOST_CSV_LINE_LENGTH
from hil.files.table import show
from hil.files.text import open_text

_SEPARATORS = ",;\t|"
_CUT_NUMBER = re.compile(r"[-+]?[\d.,]+[eE][-+]?")


class CsvText:
    def __init__(
        self, path: Path, limit_bytes: int, options: TableOptions, note: Callable[[str], None]
    ) -> None:
        if options.sheet is not None:
            raise InputError(f"{path}: it is text, and has no sheets. Name none.")
        self._path, self._limit_bytes, self._options, self._note = path, limit_bytes, options, note
        self._bytes_read = 0

    def find(self, search: HeadingSearch) -> RawTable:
        top = [line for _, line in itertools.islice(self._lines(), MOST_TITLE_LINES)]
        splits = [(n, x, _split(line, x)) for n, line in enumerate(top, 1) for x in _SEPARATORS]
        if (index := search.heading_row([cells for *_, cells in splits])) is None:
            first = next(filter(None, map(str.strip, top)), "")
            raise search.missed(self._path, self._options, first, self._options.garbled(top))
        line, separator, cells = splits[index]
        headings, size = tidy(cells), self._path.stat().st_size
        return RawTable(
            f"{self._path}, line",
            line,
            headings,
            lambda: self._rows(line, separator, len(headings)),
            lambda _: (self._bytes_read, size),
            separator,
            tidy(_split(top[line - 2], separator)) if line > 1 else (),
        )

    def _lines(self) -> Iterator[tuple[int, str]]:
        encoding = self._options.encoding
        with open_text(self._path, self._limit_bytes) as text:
            try:
                if encoding and text.encoding == "utf-8":  # A byte-order mark is surer.
                    text.reconfigure(encoding=encoding, errors="strict")  # type: ignore[attr-defined]
                for number, line in enumerate(iter(lambda: text.readline(MOST_CSV_LINE_LENGTH + 1), ""), 1):
                    if len(line) > MOST_CSV_LINE_LENGTH:
                        raise InputError(
                            f"{self._path}, line {number}: it is over {MOST_CSV_LINE_LENGTH:,} characters "
                            "long. Check that this is CSV."
                        )
                    if number % 1000 == 0:
                        self._bytes_read = text.buffer.tell()
                    yield number, line
            except InputError:
                raise
            except (LookupError, ValueError):
                raise InputError(
                    f"{self._path}: it cannot be read in the encoding {show(encoding)}. Name its own, such "
                    "as shift_jis, gbk or cp1251."
                ) from None

    def _rows(self, heading_line: int, separator: str, width: int) -> Rows:
        """A logger that was stopped leaves its last line without an end, and maybe without its last cells."""
        number, line, row_ended, before = 0, "", heading_line, ""

        def below_headings() -> Iterator[str]:
            nonlocal number, line
            for number, line in itertools.islice(self._lines(), heading_line, None):  # noqa: B007
                yield line.rstrip("\0\x1a")

        try:
            for row in csv.reader(below_headings(), delimiter=separator, skipinitialspace=True, strict=True):
                cells, row_ended = [cell.strip() for cell in row], number
                if not line.endswith("\n") and any(cells) and not REMARK.match(cells[0]):
                    if len(cells) < width or _CUT_NUMBER.fullmatch(cells[-1]):
                        break
                    if 0 < len(cells[-1]) < len(before) - 1:
                        self._note(f"the last line has no end, so check that its {show(cells[-1])} is whole.")
                before = cells[-1] if cells else ""
                yield number, cells
            else:
                return
        except csv.Error as error:
            if number != row_ended + 1 or line.endswith("\n"):
                raise InputError(
                    f"{self._path}, line {number}: this is not valid CSV ({error}). Look for a stray quote "
                    "up to here."
                ) from None
        self._note(f"the last line, {number}, is cut short, and is skipped.")


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
