"""The lines of telemetry.csv, events.jsonl and notes.jsonl, written and read."""

from __future__ import annotations

import csv
import json
import math
import string
from functools import lru_cache
from typing import Any, get_args

import msgspec
import orjson

from hil.telemetry.manifest import Manifest
from hil.telemetry.records import EventKind, Mode, Note, NoteKind, RecordedGrant, SafetyEvent, Sample
from hil.telemetry.text import printable

FORMAT = 1
MANIFEST, TELEMETRY, EVENTS = "run.json", "telemetry.csv", "events.jsonl"
GRANTS, NOTES = "grants.jsonl", "notes.jsonl"

LONGEST_MESSAGE = 4000

_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_PLAIN_COLUMNS = Sample._fields.index("soc_percent")
_COMMAND = Sample._fields.index("command")
_MODES = frozenset(get_args(Mode))
_PLAIN = (string.ascii_letters + string.digits + "_+-.,\r\n").encode()
_AS_JSON = msgspec.json.Decoder(Sample)


def columns(manifest: Manifest) -> tuple[str, ...]:
    """Those of telemetry.csv. A bench of plain grid-forming inverters has no use for the last ones."""
    return Sample._fields if "units" in manifest else Sample._fields[:_PLAIN_COLUMNS]


def header(manifest: Manifest) -> bytes:
    return ",".join(columns(manifest)).encode() + b"\n"


def sample_line(sample: Sample, count: int = _PLAIN_COLUMNS) -> bytes:
    """Numbers keep every digit; None, NaN and infinity leave the cell empty. Time keeps nanoseconds."""
    time_s = orjson.dumps(round(float(sample.time_s), 9))
    try:
        numbers = orjson.dumps(sample[3:count], option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError:  # orjson takes no integer beyond 64 bits, and a coordinator chooses its own `seq`.
        exact = [value if isinstance(value, int) else _finite(value) for value in sample[3:][: count - 3]]
        numbers = json.dumps(exact, separators=(",", ":")).encode()
    cells = numbers[1:-1].replace(b"null", b"")
    return b"%b,%b,%b\n" % (time_s, _text_cells(sample.inverter, sample.mode), cells)


@lru_cache(maxsize=4096)
def _text_cells(name: str, mode: str) -> bytes:
    return f"{name_cell(name)},{mode}".encode()


def name_cell(name: str) -> str:
    """An apostrophe keeps a spreadsheet from taking the name for a formula."""
    cell = printable("'" + name if name.startswith(_FORMULA_STARTS) else name)
    return '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in '",;') else cell


def parse_sample(line: bytes) -> Sample:
    """Raises ValueError if the line is damaged."""
    # A line as `sample_line` writes it is nearly JSON, which is read several times as quickly.
    if not line.translate(None, _PLAIN):
        with_nulls = line.replace(b",,", b",null,").replace(b",,", b",null,").replace(b",\n", b",null")
        try:
            return _AS_JSON.decode(b'[%b,"%b","%b",%b]' % tuple(with_nulls.split(b",", 3)))
        except (TypeError, msgspec.DecodeError):
            pass
    text = line.decode().rstrip("\r\n")
    try:
        cells = next(csv.reader([text])) if '"' in text else text.split(",")
    except csv.Error as error:
        raise ValueError(str(error)) from None
    if len(cells) not in (_PLAIN_COLUMNS, len(Sample._fields)):
        raise ValueError(
            f"it has {len(cells)} cells, not {_PLAIN_COLUMNS} or, on a site, {len(Sample._fields)}"
        )
    if cells[2] not in _MODES:
        raise ValueError(f"{cells[2][:40]!r} is not a mode")
    time_s, name, mode, *measured, command, late_s, cycle_s, missed = cells[:_PLAIN_COLUMNS]
    more = [float(cell) if cell else None for cell in cells[_PLAIN_COLUMNS:]]
    numbers = [float(cell) if cell else None for cell in (*measured, late_s, cycle_s)]
    if not all(map(math.isfinite, filter(None, (float(time_s), *numbers, *more)))):
        raise ValueError("it has a number that is not finite")
    values: list[Any] = [float(time_s), name.removeprefix("'"), mode, *numbers, int(missed), *more]
    values.insert(_COMMAND, int(command) if command else None)
    return Sample(*values)


def event_line(event: SafetyEvent) -> bytes:
    fields = vars(event) | {
        "message": event.message[:LONGEST_MESSAGE],
        "start_s": _finite(event.start_s),
        "end_s": _finite(event.end_s),
        "worst": _finite(event.worst),
        "command": None if event.command is None else int(event.command),
    }
    return json.dumps({"format": FORMAT, **fields}).encode() + b"\n"


def parse_event(line: bytes) -> SafetyEvent:
    """Raises ValueError if the line is damaged."""
    try:
        found = _object(line)
        if found["kind"] not in get_args(EventKind) or not math.isfinite(found["start_s"]):
            raise ValueError("its kind or its start is not one that an event can have")
        return SafetyEvent(
            inverter=str(found["inverter"]),
            kind=found["kind"],
            cause=str(found["cause"]),
            message=str(found["message"]),
            start_s=float(found["start_s"]),
            end_s=_finite(found["end_s"]),
            worst=_finite(found["worst"]),
            unit=str(found["unit"]),
            command=None if found["command"] is None else int(found["command"]),
        )
    except (KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"it is not an event ({type(error).__name__}: {error})") from None


def note_line(note: Note) -> bytes:
    return json.dumps({"format": FORMAT, **note._asdict()}).encode() + b"\n"


def parse_note(line: bytes) -> Note:
    """Raises ValueError if the line is damaged."""
    try:
        found = _object(line)
        if found["kind"] not in get_args(NoteKind) or not math.isfinite(found["time_s"]):
            raise ValueError("its kind or its time is not one that a note can have")
        return Note(float(found["time_s"]), found["kind"], str(found["text"]))
    except (KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"it is not a note ({type(error).__name__}: {error})") from None


def parse_grant(line: bytes) -> RecordedGrant | None:
    """None for a line that moves no box. Raises ValueError if the line is damaged."""
    try:
        found = _object(line)
        if "inverters" not in found:
            return None
        boxes = {}
        for name, entry in found["inverters"].items():
            p_min, p_max, q_min, q_max = map(float, entry["reach"])
            boxes[name] = p_min, p_max, q_min, q_max
        if not math.isfinite(found["time_s"] + sum(map(sum, boxes.values()))):
            raise ValueError("it has a number that is not finite")
        binds = str(found["binds"])[:LONGEST_MESSAGE] if found.get("binds") else None
        return RecordedGrant(float(found["time_s"]), int(found["number"]), boxes, binds)
    except (KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"it is not a grant ({type(error).__name__}: {error})") from None


def _object(line: bytes) -> Any:
    found = json.loads(line)
    if found["format"] != FORMAT:
        raise ValueError(f"it has format {found['format']!r}; this release reads format {FORMAT}")
    return found


def identity(event: SafetyEvent) -> tuple[str, str, str, float]:
    """What the record of an event's start shares with the record of its end."""
    return event.inverter, event.kind, event.cause, event.start_s


def _finite(number: float | None) -> float | None:
    return None if number is None or not math.isfinite(number) else float(number)
