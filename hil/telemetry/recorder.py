"""Writes the run folder. The control loop only appends to a queue."""

from __future__ import annotations

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from hil.errors import InputError
from hil.telemetry import rows
from hil.telemetry.append_only import AppendOnlyFile
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.manifest import Manifest
from hil.telemetry.meters import METERS, METERS_HEADER, MeterSample, meter_line
from hil.telemetry.records import Note, SafetyEvent, Sample
from hil.telemetry.sender_process import SenderProcess
from hil.telemetry.text import warn

QUEUE_LIMIT = 50_000
"""Samples, and events, that may wait in memory for a stalled disk. Later ones are counted as lost."""

MOST_NOTES = 10_000

_WRITE_EVERY_S = 0.1
_SYNC_EVERY_S = 2.0
_BATCH = 100
"""Lines formatted between two writes. Each write lets go of the interpreter lock."""

_Record = TypeVar("_Record")


class RunRecorder:
    """A context manager and a Recorder. With `realtime` off, the caller's own thread does the writing."""

    def __init__(
        self, folder: Path, manifest: Manifest, influx: InfluxTarget | None = None, realtime: bool = True
    ) -> None:
        self.problems: list[str] = []
        """After the run: what the folder or InfluxDB did not get, and why."""
        self.lost = 0
        """After the run: how many samples and events the folder lacks."""
        self._folder, self._manifest, self._influx, self._realtime = folder, manifest, influx, realtime
        self._samples: deque[Sample] = deque()
        self._events: deque[SafetyEvent] = deque()
        self._notes: deque[Note] = deque()
        self._meter_samples: deque[MeterSample] = deque()
        self._meter_file: AppendOnlyFile | None = None
        self._note_count = 0
        self._note_file: AppendOnlyFile | None = None
        self._sample_line = partial(rows.sample_line, count=len(rows.columns(manifest)))
        self._room = QUEUE_LIMIT if realtime else _BATCH
        self._dropped = 0
        self._closing = threading.Event()
        self._writer = threading.Thread(target=self._keep_writing, name="recorder", daemon=True)

    def __enter__(self) -> Self:
        self._create_files()
        self._sender = SenderProcess(self._folder, self._influx) if self._influx else None
        if self._realtime:
            self._writer.start()
        return self

    def sample(self, sample: Sample) -> None:
        if len(self._samples) < self._room or self._make_room():
            self._samples.append(sample)

    def event(self, event: SafetyEvent) -> None:
        if len(self._events) < self._room or self._make_room():
            self._events.append(event)

    def meter(self, sample: MeterSample) -> None:
        """For a run whose manifest names meters."""
        if len(self._meter_samples) < self._room or self._make_room():
            self._meter_samples.append(sample)

    def note(self, note: Note) -> bool:
        """False if it was not taken: the run has too many, or the disk has refused one."""
        if self._note_file is None or self._note_file.cause or self._note_count >= MOST_NOTES:
            return False
        self._note_count += 1
        self._notes.append(note)
        return True

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        if self._realtime:
            self._writer.join()
        self._write()
        self._close_files()
        if self._sender:
            self.problems += self._sender.finish()

    def _create_files(self) -> None:
        try:
            with ExitStack() as undo:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._telemetry = AppendOnlyFile(self._folder / rows.TELEMETRY, rows.header(self._manifest))
                undo.callback(self._telemetry.close)
                self._episodes = AppendOnlyFile(self._folder / rows.EVENTS)
                undo.callback(self._episodes.close)
                self._files = [self._telemetry, self._episodes]
                if self._realtime:
                    self._note_file = AppendOnlyFile(self._folder / rows.NOTES)
                    undo.callback(self._note_file.close)
                    self._files.append(self._note_file)
                if self._manifest.get("meters"):
                    self._meter_file = AppendOnlyFile(self._folder / METERS, METERS_HEADER)
                    undo.callback(self._meter_file.close)
                    self._files.append(self._meter_file)
                manifest = json.dumps(self._manifest, indent=1).encode() + b"\n"
                AppendOnlyFile(self._folder / rows.MANIFEST, manifest).close()
                undo.pop_all()
        except OSError as error:
            raise InputError(
                f"cannot record into {error.filename or self._folder}: {error.strerror}. "
                "Give --out an empty folder on a disk with room."
            ) from None

    def _make_room(self) -> bool:
        if self._realtime:
            self._dropped += 1
            return False
        self._write()
        return True

    def _keep_writing(self) -> None:
        synced, warned = time.monotonic(), False
        while not self._closing.wait(_WRITE_EVERY_S):
            self._write()
            if self._dropped and not warned:
                warn(f"the disk of {self._folder} stalled. The run goes on, but its record has a gap.")
                warned = True
            if time.monotonic() - synced > _SYNC_EVERY_S:
                for file in reversed(self._files):
                    file.sync()
                synced = time.monotonic()

    def _write(self) -> None:
        if self._note_file:
            _drain(self._notes, rows.note_line, self._note_file)
        if self._meter_file:
            _drain(self._meter_samples, meter_line, self._meter_file)
        _drain(self._events, rows.event_line, self._episodes)
        _drain(self._samples, self._sample_line, self._telemetry)

    def _close_files(self) -> None:
        self.lost = self._dropped + sum(file.lost for file in self._files)
        if self._dropped:
            self.problems.append(f"{self._folder} lacks {self._dropped} records: the disk stalled too long.")
        for file in self._files:
            file.close()
            if file.cause:
                amount = f"lacks {file.lost} records" if file.lost else "may be incomplete"
                self.problems.append(f"{file.path} {amount}: {file.cause}.")


def _drain(queue: deque[_Record], line: Callable[[_Record], bytes], file: AppendOnlyFile) -> None:
    for waiting in range(len(queue), 0, -_BATCH):
        file.append([line(queue.popleft()) for _ in range(min(waiting, _BATCH))])
