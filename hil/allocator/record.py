"""grants.jsonl: every grant that the agents of a run took, and each change of topology."""

from __future__ import annotations

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from filter import Bounds, Certificate
from hil.errors import InputError
from hil.messaging.grants import Box, Grant
from hil.telemetry.append_only import AppendOnlyFile
from hil.telemetry.rows import GRANTS
from synthesis.problem import Problem

FORMAT = 1
_LONGEST_LINE = 1 << 22


class GrantEntry(msgspec.Struct):
    reach: Box
    """The set-points that the agent was given."""
    proven: Box | None
    """Its box in the proven set, measured from nominal, to the last digit."""


class Topology(msgspec.Struct):
    """What is connected or closed from then on, in the bench's order, and the certificate for that."""

    inverters: list[bool]
    lines: list[bool]
    sources: list[bool]
    certificate: dict[str, object]


class GrantRow(msgspec.Struct, omit_defaults=True):
    format: int
    time_s: float
    number: int | None = None
    binds: str | None = None
    inverters: dict[str, GrantEntry] | None = None
    topology: Topology | None = msgspec.field(default=None, name="line_up")


class GrantRecord:
    """What comes before `open` waits for it. In `real_time`, the disk is written from a thread."""

    def __init__(self, problem: Problem, real_time: bool = True) -> None:
        self._grid = problem.grid
        self._journal: AppendOnlyFile | None = None
        self._waiting: list[bytes] = []
        self._writer = ThreadPoolExecutor(1) if real_time else None

    def open(self, folder: Path) -> None:
        try:
            self._journal = AppendOnlyFile(folder / GRANTS, b"".join(self._waiting))
        except OSError as error:
            raise InputError(f"cannot write {folder / GRANTS}: {error.strerror}") from None

    def add(self, time_s: float, grant: Grant) -> None:
        entries = {
            unit.name: GrantEntry(Box(*allocation.box.about(unit)[:4]), allocation.proven)
            for unit in self._grid.inverters
            if (allocation := grant.allocations.get(unit.name))
        }
        self._write(GrantRow(FORMAT, time_s, grant.number, grant.binds, entries))

    def switched(self, time_s: float, problem: Problem, certificate: Certificate) -> None:
        grid = self._grid = problem.grid
        topology = Topology(
            [unit.connected for unit in grid.inverters],
            [line.closed for line in grid.lines],
            [source.connected for source in grid.sources],
            json.loads(certificate.to_json()),
        )
        self._write(GrantRow(FORMAT, time_s, topology=topology))

    def close(self) -> None:
        if self._writer:
            self._writer.shutdown()
        if self._journal:
            self._journal.close()
        self._journal = None

    def _write(self, row: GrantRow) -> None:
        line = msgspec.json.encode(row) + b"\n"
        if self._journal and self._writer:
            self._writer.submit(self._journal.append, [line])
        elif self._journal:
            self._journal.append([line])
        else:
            self._waiting.append(line)


def read_rows(folder: Path) -> Iterator[GrantRow]:
    """Raises InputError. A last line that a kill tore is left out."""
    path, number, before_s = folder / GRANTS, 0, 0.0
    try:
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):  # noqa: B007
                if line.isspace() or not (line.endswith(b"\n") or len(line) == _LONGEST_LINE):
                    continue
                row = _parse(line.removeprefix(b"\xef\xbb\xbf"))
                if row.time_s < before_s:
                    raise ValueError("its time is before that of the line above")
                before_s = row.time_s
                yield row
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise InputError(
            f"{path}, line {number}: {error}. Restore the file from a copy of the run."
        ) from None


def reaches(folder: Path) -> list[tuple[float, dict[str, Bounds]]]:
    """When each grant was taken, and the box that it gave each inverter."""
    return [
        (row.time_s, {name: Bounds(*entry.reach) for name, entry in row.inverters.items()})
        for row in read_rows(folder)
        if row.inverters
    ]


def _parse(line: bytes) -> GrantRow:
    found = msgspec.json.decode(line)
    if isinstance(found, dict) and found.get("format") != FORMAT:
        raise ValueError(f"it has format {found.get('format')!r}; this release reads format {FORMAT}")
    return msgspec.convert(found, GrantRow)
