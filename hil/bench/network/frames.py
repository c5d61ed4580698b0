"""The tables in a pandapower JSON file, with typed access to their rows."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hil.bench.network.imported import NetworkFileError
from hil.bench.network.version_1 import upgraded
from hil.files.size_checks import json_excess

_SAVE_AGAIN = "Save the network with to_json of pandapower 2 or 3"
_MOST_ROWS, _MOST_COLUMNS = 50_000, 200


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

    def wrong(self, column: str, wanted: str) -> NetworkFileError:
        found = repr(self.cells[column])[:40] if column in self.cells else "missing"
        return NetworkFileError(f"{self}: {column} is {found}, and must be {wanted}")

    def unmodelled(self, what: str, remedy: str) -> NetworkFileError:
        return NetworkFileError(f"{self}: {what} cannot be modelled. {remedy}")


def read_frames(text: str, wanted: Collection[str]) -> tuple[Element, dict[str, list[Element]]]:
    """The network's own settings, its `wanted` tables, and all other tables that have a service flag."""
    if excess := json_excess(text):
        raise NetworkFileError(
            f"{excess}. Cut out the microgrid's part, and save it without results or profiles"
        )
    document = parsed(text)
    if not isinstance(document, dict):
        raise NetworkFileError(f"it is not a pandapower network. {_SAVE_AGAIN}")
    net = parsed(document.get("_object", document))
    if not isinstance(net, dict) or not _is_frame(net.get("bus")):
        raise NetworkFileError(f"it is not a pandapower network: it has no bus table. {_SAVE_AGAIN}")
    parameters = net.get("parameters")  # Versions 1.4 and 1.5 kept the settings in a table.
    top = parameters.get("parameter") if isinstance(parameters, dict) else None
    settings = {
        key: value.get("_object") if isinstance(value, dict) else value
        for key, value in (top if isinstance(top, dict) else net).items()
        if key in ("f_hz", "version", "format_version")
    }
    version = str(settings.get("format_version") or settings.get("version"))
    if (major := version.split(".")[0]) not in ("1", "2", "3"):
        raise NetworkFileError(f"its format version is {version[:20]}. {_SAVE_AGAIN}")
    tables, rows_left = {}, _MOST_ROWS
    for name, frame in net.items():
        if _is_frame(frame) and not name.startswith(("res_", "_", "dtypes")) and "_geodata" not in name:
            rows = list(itertools.islice(_rows(name, frame, always=name in wanted), rows_left + 1))
            if (rows_left := rows_left - len(rows)) < 0:
                raise NetworkFileError(
                    f"it has over {_MOST_ROWS:,} elements, the limit. Cut out the microgrid's part"
                )
            tables[name] = [_element(name, index, cells, major) for index, cells in rows]
    return Element("the", "network", settings), tables


def _is_frame(value: Any) -> bool:
    """Before version 1.6, a table was a plain object of columns."""
    if not isinstance(value, dict):
        return False
    if "_class" in value:
        return value["_class"] in ("DataFrame", "GeoDataFrame")
    return bool(value) and all(isinstance(column, dict) for column in value.values())


def _rows(name: str, frame: Any, *, always: bool) -> Iterator[tuple[object, dict[str, object]]]:
    table = parsed(frame.get("_object")) if "_class" in frame else frame
    try:
        by_column = frame.get("orient", "split") == "columns" or table is frame
        columns = list(map(str, table if by_column else table["columns"]))
        if not always and "in_service" not in columns:
            return
        if len(columns) > _MOST_COLUMNS:
            raise NetworkFileError(
                f"its table {name[:40]!r} has over {_MOST_COLUMNS} columns. Remove your own"
            )
        if by_column:
            rows: dict[str, dict[str, object]] = defaultdict(dict)
            for key, column in table.items():
                for index, value in itertools.islice(column.items(), _MOST_ROWS + 1):
                    rows[index][key] = value
            yield from ((int(x) if re.fullmatch("[0-9]{1,18}", x) else x, row) for x, row in rows.items())
        else:
            for index, row in zip(table["index"], table["data"], strict=True):
                yield index, dict(zip(columns, row, strict=True))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise NetworkFileError(f"its table {name[:40]!r} is damaged. {_SAVE_AGAIN}") from None


def _element(table: str, index: object, cells: Mapping[str, object], major_version: str) -> Element:
    given = {key: value for key, value in cells.items() if value is not None}
    if major_version == "1":
        given = upgraded(table, given)
    if major_version != "3" and table in ("trafo", "trafo3w"):
        given.setdefault("tap_phase_shifter", False)
    return Element(table, index, given)


def parsed(value: object) -> Any:
    """pandapower nests JSON inside JSON strings."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value, parse_constant=lambda word: None if word == "NaN" else float(word))
    except ValueError as error:
        raise NetworkFileError(f"it is not valid JSON ({error}). {_SAVE_AGAIN}") from None
