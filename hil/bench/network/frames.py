"""The tables in a pandapower JSON file, with typed access to their rows."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hil.bench.network.imported import Unreadable

_SAVE_AGAIN = "Save the network with to_json of pandapower 2 or 3"


@dataclass(frozen=True)
class Element:
    """One row. A cell that is null or NaN counts as absent."""

    table: str
    index: object
    cells: Mapping[str, object]

    def __str__(self) -> str:
        name = self.cells.get("name")
        return f"{self.table} {self.index}" + (f" ({str(name)[:40]!r})" if name else "")

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column, default)
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise self.wrong(column, "a number")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value <= 0:
            raise self.wrong(column, "above zero")
        return value

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column, default)
        if value not in (True, False):
            raise self.wrong(column, "true or false")
        return bool(value)

    def wrong(self, column: str, wanted: str) -> Unreadable:
        found = repr(self.cells[column])[:40] if column in self.cells else "missing"
        return Unreadable(f"{self}: {column} is {found}, and must be {wanted}")

    def unmodelled(self, what: str, remedy: str) -> Unreadable:
        return Unreadable(f"{self}: {what} cannot be modelled. {remedy}")


def read_frames(text: str) -> tuple[Element, dict[str, list[Element]]]:
    """The network's own settings, and its tables but for those of results."""
    document = _parsed(text)
    if not isinstance(document, dict):
        raise Unreadable(f"it is not a pandapower network. {_SAVE_AGAIN}")
    net = _parsed(document.get("_object", document))
    if not isinstance(net, dict) or not _is_frame(net.get("bus")):
        raise Unreadable(f"it is not a pandapower network: it has no bus table. {_SAVE_AGAIN}")
    settings = {
        key: value.get("_object") if isinstance(value, dict) else value
        for key, value in net.items()
        if key in ("f_hz", "version", "format_version")
    }
    version = str(settings.get("format_version") or settings.get("version"))
    if version.split(".")[0] not in ("2", "3"):
        raise Unreadable(f"its format version is {version[:20]}. {_SAVE_AGAIN}")
    tables = {
        name: _elements(name, frame)
        for name, frame in net.items()
        if _is_frame(frame) and not name.startswith(("res_", "_"))
    }
    return Element("the", "network", settings), tables


def _is_frame(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _elements(name: str, frame: Mapping[str, object]) -> list[Element]:
    if name.endswith("_geodata"):
        return []
    split = _parsed(frame.get("_object"))
    try:
        if frame.get("orient", "split") == "columns":
            indices = dict.fromkeys(index for column in split.values() for index in column)
            rows = [(index, {key: column.get(index) for key, column in split.items()}) for index in indices]
        else:
            cells = (dict(zip(map(str, split["columns"]), row, strict=True)) for row in split["data"])
            rows = list(zip(split["index"], cells, strict=True))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Unreadable(f"its table {name!r} is damaged. {_SAVE_AGAIN}") from None
    return [
        Element(name, index, {key: value for key, value in row.items() if value is not None})
        for index, row in rows
    ]


def _parsed(value: object) -> Any:
    """pandapower nests JSON inside JSON strings."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value, parse_constant=lambda word: None if word == "NaN" else float(word))
    except ValueError as error:
        raise Unreadable(f"it is not valid JSON ({error}). {_SAVE_AGAIN}") from None
