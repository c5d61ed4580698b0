"""How a table is found in its file: by its row of headings, and by what the user says of its form."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from hil.errors import InputError
from hil.files.stated_unit import unit_called
from hil.files.table import show

DATE_ORDERS = ("day-first", "month-first", "year-first")
DECIMAL_MARKS = {"point": ".", "comma": ","}
_MOST_TITLE_LINES = 100
_MOST_TITLE_SIZE = 200_000
"""Characters or cells, after which the search for the headings ends."""
REMARK = re.compile(r"#(?: |$|datatype|group|default)")
"""A row that begins so is skipped."""
REMARKS = ("comment", "comments", "remark", "remarks", "note", "notes")
"""LabVIEW and others write no cell under such a last heading, unless there is a comment to make."""
_SIGN = re.compile(r"^\W*-|-(?=[^\w\s])|(?<=\w)-(?!\w)|(?<=[(\[])\s*-|\||%")
_LAYOUT = re.compile(r"[(\[]\s*[ymdhs]+(?:[-/:. t]+[ymdhsf0]+)+\s*(?:[)\]]|$)")
"""Such as (hh:mm:ss)."""

_Row = TypeVar("_Row")
Rows = Iterator[tuple[int, list[str]]]
"""Each with the number of its line."""


@dataclass(frozen=True)
class TableOptions:
    """What the user has said about a file, where the file itself leaves it open."""

    sheet: str | None = None
    encoding: str | None = None
    dates: str | None = None
    """One of DATE_ORDERS."""
    decimal: str | None = None
    """One of DECIMAL_MARKS."""
    step_s: float | None = None
    """The time between rows. With it, no column is read as the time."""
    by_flags: bool = False
    """The user says such things on the command line, and not in a scenario."""

    @property
    def step_option(self) -> str:
        return "--step SECONDS" if self.by_flags else "step_s = SECONDS"

    def option(self, name: str, *values: str) -> str:
        """How the user sets it, for a message."""
        return " or ".join(f"--{name} {x}" if self.by_flags else f'{name} = "{x}"' for x in values)

    def garbled(self, texts: Iterable[str]) -> str:
        """Advice for a message, if the encoding of these texts may have been mistaken."""
        if self.encoding or all(text.isascii() for text in texts):
            return ""
        return f" If headings look garbled, add {self.option('encoding', 'NAME')}, such as shift_jis."

    def column(self, key: str, heading: str) -> str:
        if self.by_flags:
            return f"--column {show(f'{key}={heading}')}"
        return f"columns = {{ {show(key) if '.' in key else key} = {show(heading)} }}"


@dataclass(frozen=True)
class HeadingSearch:
    """The row of headings is the one that has one of `required`, and the most of these and of `others`."""

    required: Sequence[str]
    """The time's headings; or those of the values, where the user gives the time between rows."""
    others: Collection[str]
    tag: str
    """The column that says whose a row is."""
    also_enough: Collection[str] = ()
    """Headings that serve in place of `required`, but count for nothing, since titles have them too."""
    may_be_one_column: bool = False

    def heading_row(self, rows: list[list[str]]) -> int | None:
        fewest_cells = 1 if self.may_be_one_column else 2
        required = {normalised(name) for name in self.required}
        known = required | {normalised(name) for name in self.others}
        required.update(self.also_enough)
        ranks = {}
        for index, cells in enumerate(rows):
            filled = [normalised(cell) for cell in cells if cell] if len(cells) >= fewest_cells else []
            if len(filled) >= fewest_cells and required.intersection(filled):
                ranks[index] = len(known.intersection(filled)), len(filled)
        return max(ranks, key=ranks.__getitem__, default=None)

    def missed(self, path: Path, options: TableOptions, first: str, hint: str = "") -> InputError:
        """`first` is the file's first text."""
        what, naming = (
            ("a value", f"each one's with {options.column(self.required[0], 'HEADING')}")
            if options.step_s
            else (
                "the time",
                f"the time's with {options.column('time_s', 'HEADING')} or as timestamp. If the file has no "
                f"times, give the time between its rows with {options.step_option}",
            )
        )
        return InputError(
            f"{path}: no row of headings has a column called {show(self.required[0])}"
            + (f", or another that gives {what}. " if len(self.required) > 1 else ". ")
            + (f"The file begins with {show(first)}. " if first else "The file is empty. ")
            + "Put headings above the values, separated by commas, semicolons or tabs, and name "
            f"{naming}.{hint}"
        )


@dataclass(frozen=True)
class RawTable:
    """A table in a file."""

    place: str
    """Goes before a line's number in a message."""
    line: int
    headings: list[str]
    rows: Callable[[], Rows]
    """Reads afresh at each call."""
    progress: Callable[[], tuple[float, float]]
    """How much is read, of how much."""
    separator: str = ""
    """Empty in a workbook."""
    above: Sequence[str] = ()
    """The row before the headings."""


def first_rows(rows: Iterable[tuple[int, _Row]], size: Callable[[_Row], int]) -> Iterator[tuple[int, _Row]]:
    """Those among which the headings are sought."""
    total = 0
    for number, row in rows:
        if number > _MOST_TITLE_LINES or total > _MOST_TITLE_SIZE:
            return
        total += size(row)
        yield number, row


@lru_cache(maxsize=1024)
def normalised(heading: str) -> str:
    """Headings match whatever their case and punctuation: "P (kW)" is `p_kw`. A sign is no punctuation."""
    plain = unicodedata.normalize("NFKC", heading).casefold().translate(str.maketrans("−–μ", "--u"))
    words = re.findall(r"[^\W_]+", plain := _LAYOUT.sub("", plain[:200]) + plain[200:])
    if len(words) > 1 and (unit := unit_called(words[-1])) and unit.symbol.isalpha():
        words[-1] = unit.symbol.lower().replace("µ", "u")
    return "".join(sign[-1] for sign in _SIGN.findall(plain[:200])) + "_".join(words)


def tidy(row: list[str]) -> list[str]:
    cells = [unicodedata.normalize("NFC", cell.strip().lstrip("\ufeff")) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
