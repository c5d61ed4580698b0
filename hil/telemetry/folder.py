"""Reading a run folder, whether its run ended, was killed, or still goes on."""

from __future__ import annotations

import codecs
import json
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

from hil.errors import InputError
from hil.telemetry import rows
from hil.telemetry.manifest import Manifest
from hil.telemetry.meters import METERS, METERS_HEADER, MeterSample, parse_meter
from hil.telemetry.records import Note, RecordedGrant, SafetyEvent, Sample
from hil.telemetry.shape import mismatch
from hil.telemetry.summary import Summary

LONGEST_LINE = 1 << 20
LARGEST_JSON = 16 << 20
_MOST_UNITS, _MOST_BLANK_LINES = 1_000, 10_000

_Record = TypeVar("_Record")


class RunFolder:
    """Raises InputError, naming the file and line, for whatever cannot be read."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        if not (self.path / rows.MANIFEST).is_file():
            found = f"it has no {rows.MANIFEST}" if self.path.is_dir() else "there is no such folder"
            inside = sorted(self.path.glob(f"*/{rows.MANIFEST}"))
            example = f", such as {inside[-1].parent}" if inside else ""
            raise InputError(f"{self.path} is not a run folder: {found}. Give one that a run wrote{example}.")
        self.manifest = cast(Manifest, _read_json(self.path / rows.MANIFEST, Manifest))
        if wrong := _unsound(self.manifest):
            raise _damaged(self.path / rows.MANIFEST, wrong)

    @cached_property
    def summary(self) -> Summary | None:
        """None if the run was killed, or has not ended yet."""
        path = self.path / "summary.json"
        if not path.is_file() or path.stat().st_size == 0:
            return None
        return cast(Summary, _read_json(path, Summary))

    def samples(self) -> Iterator[Sample]:
        """In the order recorded."""
        return _records(self.path / rows.TELEMETRY, rows.parse_sample, rows.header(self.manifest))

    def own_samples(self) -> Iterator[Sample]:
        """As `samples`, each of an inverter that the manifest names."""
        names = set(self.manifest["inverters"])
        for sample in self.samples():
            if sample.inverter not in names:
                raise InputError(
                    f"{self.path}: telemetry.csv names the inverter {sample.inverter!r}, "
                    "which run.json does not. Are they from the same run?"
                )
            yield sample

    def events(self) -> Iterator[SafetyEvent]:
        """Each episode once, in the order in which they ended. Those that never did come last."""
        unfinished = {}
        for event in _records(self.path / rows.EVENTS, rows.parse_event):
            if event.end_s is None:
                unfinished[rows.identity(event)] = event
            else:
                unfinished.pop(rows.identity(event), None)
                yield event
        yield from unfinished.values()

    def meter_samples(self) -> Iterator[MeterSample]:
        """In the order recorded."""
        return (
            _records(self.path / METERS, parse_meter, METERS_HEADER)
            if self.manifest.get("meters")
            else iter(())
        )

    def notes(self) -> Iterator[Note]:
        """In order of time. Only a run on the real clock can have any."""
        path = self.path / rows.NOTES
        return _records(path, rows.parse_note) if path.exists() else iter(())

    def grants(self) -> Iterator[RecordedGrant]:
        """In order of time. Only a run under `pooled` has any."""
        path = self.path / rows.GRANTS
        return filter(None, _records(path, rows.parse_grant) if path.exists() else ())


def _read_json(path: Path, shape: type) -> Any:
    try:
        if path.stat().st_size > LARGEST_JSON:
            raise ValueError(f"it is larger than {LARGEST_JSON >> 20} MB")
        found = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {error}. Restore it from a copy of the run.") from None
    if isinstance(found, dict) and found.get("format", rows.FORMAT) != rows.FORMAT:
        raise InputError(
            f"{path} has format {found['format']!r}; this release reads format {rows.FORMAT}. "
            "Use a newer droopguard."
        )
    if wrong := mismatch(found, shape):
        raise _damaged(path, wrong)
    return found


def _unsound(manifest: Manifest) -> str | None:
    for limits in (manifest["limits"], *manifest.get("limits_by_inverter", {}).values()):
        bands = limits["voltage_pu"], limits["frequency_hz"], [0.0, limits["current_pu"]]
        if not all(len(band) == 2 and band[0] < band[1] for band in bands):
            return '"limits" must hold bands of [low, high], and a current above 0'
    if manifest["period_s"] < 1e-9:
        return '"period_s" must be above 0'
    if not 0 <= manifest["started_unix_s"] < 9e9:
        return '"started_unix_s" must be in seconds since 1970'
    if len(manifest["inverters"]) > _MOST_UNITS:
        return f'"inverters" names over {_MOST_UNITS:,}, more than any bench has'
    return None if manifest["inverters"] else '"inverters" must name at least one'


def _damaged(path: Path, wrong: str) -> InputError:
    return InputError(f"{path} is damaged: {wrong}. Restore it from a copy of the run.")


def _records(path: Path, parse: Callable[[bytes], _Record], header: bytes = b"") -> Iterator[_Record]:
    number = blank_lines = 0
    try:
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), b""), 1):
                if number == 1:
                    line = _without_mark(line)
                if not line.endswith(b"\n"):
                    if file.read(1):
                        raise ValueError(f"it is longer than {LONGEST_LINE >> 20} MB")
                    return  # A kill tore the last line, whose last number may be cut short.
                if number == 1 and header:
                    if line.split() != header.split():
                        raise ValueError(f"the header is not {header.decode().strip()}")
                elif not line.isspace():
                    yield parse(line)
                elif (blank_lines := blank_lines + 1) > _MOST_BLANK_LINES:
                    raise ValueError(f"over {_MOST_BLANK_LINES:,} lines up to here are blank")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}, line {number}: {error}. Restore the file, or mend that line.") from None


def _without_mark(first_line: bytes) -> bytes:
    if first_line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError("the file was saved as UTF-16, and must be UTF-8")
    return first_line.removeprefix(codecs.BOM_UTF8)
