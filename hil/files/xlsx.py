"""Streams the cells of an Excel workbook (Office Open XML) as text.

openpyxl is not used here: it gives a formula or its saved result but never both, so a formula without a
result looks like an empty cell. It also builds a whole row in memory, however wide or deep, before that row
can be refused.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import lru_cache
from typing import BinaryIO, NamedTuple
from xml.parsers import expat

from hil.files import limits
from hil.files.cells import ScaledNumber, UnsavedFormula
from hil.files.headings import Rows
from hil.files.number_format import BUILT_IN, NumberFormat
from hil.files.stamps import SPREADSHEET_EPOCH

_MOST_ROWS, _LONGEST_CELL = 2**20, 32_767
"""Excel's own limits."""
_DEEPEST = 64
_CHUNK_BYTES = 2**14
_LONGEST_TAG_BYTES = 2**20
_MOST_INDEX_ELEMENTS = 500_000
"""In each part that lists sheets or styles."""
_MOST_TEXT_ELEMENTS = 3_000_000
_SPARE_ELEMENTS, _ELEMENTS_PER_CELL, _SPARE_CELLS_PER_ROW = 1_000_000, 4, 64
"""A sheet may have this many XML elements, and so many more for each cell of its table and some beside it."""
_EPOCH_1904 = datetime(1904, 1, 1)
_TRUE = ("1", "true")

_Attributes = dict[str, str]


class PastLimit(Exception):
    """Says which limit the workbook is past. The caller adds the file and the remedy."""


class Worksheet(NamedTuple):
    name: str
    part: str
    is_visible: bool


class Workbook:
    """Raises PastLimit; or, for a damaged file, whatever the zip and XML readers raise."""

    def __init__(self, file: BinaryIO) -> None:
        self._archive = zipfile.ZipFile(file)
        self.elements_read = 0
        """From all parts so far."""
        self.progress = 0, 1
        """Of the part that is being read: how many bytes are done, of how many."""
        (main,) = (part for kind, part in self._relations("").values() if kind == "officeDocument")
        relations, listed = self._relations(main), self._elements(main)
        self.sheets = [
            Worksheet(x["name"], relations[key][1], x.get("state", "visible") == "visible")
            for _, tag, x in listed
            if tag == "sheet"
            for key in (value for name, value in x.items() if name.endswith(":id"))
            if key in relations and relations[key][0] == "worksheet"
        ]
        settings = {tag: x for _, tag, x in listed}
        epoch = _EPOCH_1904 if settings.get("workbookPr", {}).get("date1904") in _TRUE else SPREADSHEET_EPOCH
        # XlsxWriter saves 0 as the result of every formula, and asks Excel to calculate them on opening.
        self.zero_is_no_result = settings.get("calcPr", {}).get("fullCalcOnLoad") in _TRUE
        parts = dict(relations.values())
        self.formats = self._formats(parts["styles"], epoch) if "styles" in parts else []
        """By the number of a cell's style."""
        self.texts = self._shared_texts(parts["sharedStrings"]) if "sharedStrings" in parts else []

    def rows(self, sheet: Worksheet, width: int | None = None) -> Rows:
        """The rows that hold anything, cut or filled to `width` if that is given."""
        cells, per_row = _Cells(self, width), _ELEMENTS_PER_CELL * ((width or 0) + _SPARE_CELLS_PER_ROW)
        for elements in self._parse(sheet.part, cells.start, cells.end, cells.add_text):
            if elements > _SPARE_ELEMENTS + per_row * cells.rows_seen:
                raise PastLimit("far more of a sheet lies beside its table than in it")
            yield from cells.finished
            cells.finished.clear()
            if cells.ended:
                return

    def _relations(self, part: str) -> dict[str, tuple[str, str]]:
        """By their ids: the kind and the name of each part that `part` refers to."""
        folder, name = posixpath.split(part)
        return {
            x["Id"]: (
                x["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, x["Target"])).lstrip("/"),
            )
            for _, tag, x in self._elements(posixpath.join(folder, "_rels", f"{name}.rels"))
            if tag == "Relationship"
        }

    def _formats(self, part: str, epoch: datetime) -> list[NumberFormat]:
        listed = self._elements(part)
        own = {int(x["numFmtId"]): x["formatCode"] for parent, _, x in listed if parent == "numFmts"}
        if len(own) > limits.MOST_WORKBOOK_FORMATS:
            raise PastLimit(f"it has over {limits.MOST_WORKBOOK_FORMATS:,} number formats")
        used = [int(x.get("numFmtId", 0)) for parent, tag, x in listed if (parent, tag) == ("cellXfs", "xf")]
        formats = {key: NumberFormat(code, epoch) for key, code in (BUILT_IN | own).items()}
        return [formats.get(key, _PLAIN) for key in used]

    def _elements(self, part: str) -> list[tuple[str, str, _Attributes]]:
        """Each with its parent's tag."""
        found: list[tuple[str, str, _Attributes]] = []
        path = [""]

        def start(tag: str, attributes: _Attributes) -> None:
            found.append((path[-1], tag, attributes))
            path.append(tag)

        self._parse_whole(part, _MOST_INDEX_ELEMENTS, start, lambda _: path.pop(), lambda _: None)
        return found

    def _shared_texts(self, part: str) -> list[str]:
        texts, text = [], _Text()

        def end(tag: str) -> None:
            text.end(tag)
            if tag == "si":
                texts.append(text.take())

        self._parse_whole(part, _MOST_TEXT_ELEMENTS, lambda tag, _: text.start(tag), end, text.add)
        return texts

    def _parse_whole(self, part: str, most_elements: int, *handlers: Callable[..., object]) -> None:
        if (size := self._archive.getinfo(part).file_size) > (most := limits.MOST_WORKBOOK_TEXT_BYTES):
            raise PastLimit(f"its texts or styles unpack to {size:,} bytes, and the limit is {most:,}")
        if any(elements > most_elements for elements in self._parse(part, *handlers)):
            raise PastLimit(f"its texts, styles or list of sheets have over {most_elements:,} XML elements")

    def _parse(self, part: str, *handlers: Callable[..., object]) -> Iterator[int]:
        """Calls the handlers of start tags, end tags and text.

        After each chunk, yields the count of elements.
        """
        on_start, on_end, on_text = handlers
        depth = elements = 0

        def start(tag: str, attributes: _Attributes) -> None:
            nonlocal depth, elements
            depth, elements = depth + 1, elements + 1
            if depth > _DEEPEST:
                raise PastLimit(f"its XML is nested over {_DEEPEST} deep")
            on_start(tag.rpartition(":")[2], attributes)

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            on_end(tag.rpartition(":")[2])

        parser = expat.ParserCreate(intern=None)  # Interning would keep every name that a file makes up.
        parser.buffer_text, parser.StartDoctypeDeclHandler = True, _refuse_entities
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler = on_text
        size, done, last_element_at = self._archive.getinfo(part).file_size, 0, 0
        with self._archive.open(part) as source:
            while chunk := source.read(_CHUNK_BYTES):
                before, done = elements, done + len(chunk)
                parser.Parse(chunk, done == size)
                last_element_at = done if elements > before else last_element_at
                if done - last_element_at > _LONGEST_TAG_BYTES:
                    raise PastLimit(f"one of its XML elements is over {_LONGEST_TAG_BYTES:,} bytes long")
                self.elements_read += elements - before
                self.progress = done, size
                yield elements


def _refuse_entities(*_: object) -> None:
    raise expat.ExpatError("a document type can define entities, and no workbook has one")


_PLAIN = NumberFormat("General")


class _Text:
    """Collects a value, or the runs of a text without their phonetic spelling."""

    def __init__(self) -> None:
        self._text, self._is_open, self._is_phonetic = "", False, False

    def start(self, tag: str) -> None:
        self._is_phonetic |= tag == "rPh"
        self._is_open = tag in ("v", "t") and not self._is_phonetic

    def end(self, tag: str) -> None:
        self._is_open = False
        self._is_phonetic &= tag != "rPh"

    def add(self, text: str) -> None:
        if self._is_open and len(self._text) < _LONGEST_CELL:
            self._text += text

    def take(self) -> str:
        text, self._text = self._text, ""
        return text.replace("_x000D_", "").strip()


class _Cells:
    """Builds rows from the XML events of one sheet."""

    def __init__(self, book: Workbook, width: int | None) -> None:
        self._book, self._width, self._text = book, width, _Text()
        self.add_text = self._text.add
        self.finished: list[tuple[int, list[str]]] = []
        self.rows_seen, self.ended = 0, False
        self._row: dict[int, str] = {}
        self._number, self._column = 0, -1
        self._cell: _Attributes = {}
        self._has_formula = self._has_value = False

    def start(self, tag: str, attributes: _Attributes) -> None:
        if tag == "c":
            place = attributes.get("r")
            self._column = _column_index(place.rstrip("0123456789")) if place else self._column + 1
            if self._column >= limits.MOST_COLUMNS:
                raise PastLimit(f"row {self._number} has over {limits.MOST_COLUMNS:,} columns, the limit")
            self._cell, self._has_formula, self._has_value = attributes, False, False
        elif tag == "row":
            self._number = int(float(attributes.get("r", self._number + 1)))
            self._column, self.rows_seen = -1, self.rows_seen + 1
            if max(self._number, self.rows_seen) > _MOST_ROWS:
                raise PastLimit(f"a sheet has over {_MOST_ROWS:,} rows, the limit")
        else:
            self._has_formula |= tag == "f"
            self._has_value |= tag == "v"
            self._text.start(tag)

    def end(self, tag: str) -> None:
        if tag == "c":
            saved = self._text.take()
            if (self._width is None or self._column < self._width) and (text := self._shown(saved)):
                self._row[self._column] = text
        elif tag == "row" and self._row:
            cells = [""] * (self._width or max(self._row) + 1)
            for column, text in self._row.items():
                cells[column] = text
            self.finished.append((self._number, cells))
            self._row.clear()
        else:
            self.ended |= tag == "sheetData"
            self._text.end(tag)

    def _name(self) -> str:
        return f"{_column_letters(self._column)}{self._number}"

    def _shown(self, saved: str) -> str:
        kind = self._cell.get("t", "n")
        if self._has_formula:
            is_empty_text = kind == "str" and self._has_value
            if (saved == "0" and self._book.zero_is_no_result) or not (saved or is_empty_text):
                return UnsavedFormula(self._name())
        if not saved:
            return ""
        if kind == "n":
            formats, style = self._book.formats, int(self._cell.get("s") or 0)
            value = int(saved) if saved.lstrip("-").isdigit() else float(saved)
            text = (formats[style] if style < len(formats) else _PLAIN).text(value)
            if isinstance(text, ScaledNumber):
                text.name = self._name()
            return text
        if kind == "s":
            return self._book.texts[int(saved)]
        if kind == "d":
            return re.sub(r"T00:00:00(\.0*)?Z?$|Z$", "", saved)
        return str(saved in _TRUE) if kind == "b" else saved


@lru_cache(maxsize=limits.MOST_COLUMNS)
def _column_index(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,4}", letters):
        raise ValueError("no such column")
    return sum(26**place * (int(letter, 36) - 9) for place, letter in enumerate(reversed(letters))) - 1


def _column_letters(index: int) -> str:
    return (_column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
