"""The process that follows a growing run folder and sends it to InfluxDB.

The folder is the backlog: during an outage the sender keeps its place in each file, and nothing piles up
in memory. The run sends "done" at its end, unless it was killed, and is told what InfluxDB did not get.
"""

from __future__ import annotations

import shlex
import threading
import time
from collections import deque
from pathlib import Path

from hil.child_process import ParentProcess
from hil.telemetry import rows
from hil.telemetry.database import Database, WriteFailed
from hil.telemetry.folder import LONGEST_LINE, RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.meters import METERS, METERS_HEADER, parse_meter
from hil.telemetry.points import Points
from hil.telemetry.records import SafetyEvent
from hil.telemetry.text import warn

BACKLOG_LIMIT = 1 << 30
"""Bytes of telemetry.csv that wait during an outage. Older samples are then left for `upload`."""

PATIENCE_S = 10.0
"""How long a finished run waits for a server that has gone away."""

_POLL_S = 0.5


class Tail:
    """The whole lines of a file that have not been sent."""

    def __init__(self, path: Path, place: int = 0, optional: bool = False) -> None:
        self._path, self._place, self._optional = path, place, optional

    def peek(self) -> list[bytes]:
        if self._optional and not self._path.exists():
            return []
        with self._path.open("rb") as file:
            file.seek(self._place)
            return file.read(LONGEST_LINE).split(b"\n")[:-1]

    def advance(self, lines: list[bytes]) -> None:
        self._place += sum(map(len, lines)) + len(lines)

    def waiting(self) -> int:
        return self._path.stat().st_size - self._place


class InfluxSender:
    def __init__(self, folder: RunFolder, target: InfluxTarget, backlog_limit: int = BACKLOG_LIMIT) -> None:
        self._folder, self._target, self._backlog_limit = folder, target, backlog_limit
        self._points = Points(folder.manifest)
        self._samples = Tail(folder.path / rows.TELEMETRY, len(rows.header(folder.manifest)))
        self._events = Tail(folder.path / rows.EVENTS)
        self._grants = Tail(folder.path / rows.GRANTS, optional=True)
        self._meters = Tail(folder.path / METERS, len(METERS_HEADER), optional=True)
        self._waiting = deque(self._agents(running=True, time_s=0.0))
        self._lasting: dict[object, SafetyEvent] = {}
        self._not_before = 0.0
        self._last_s = 0.0
        self._stored_at: float | None = None
        self._failure: WriteFailed | None = None
        self._refusal: WriteFailed | None = None
        self._skipped = 0

    def follow(self, over: threading.Event, orderly: threading.Event) -> list[str]:
        """Sends until the run is over and all is sent, or the server has been away for PATIENCE_S.

        Returns what went wrong.
        """
        with Database(self._target) as database:
            while not over.is_set():
                if not self.step(database):
                    over.wait(_POLL_S)
            self._finish(database)
            if not self._failure:
                self._waiting.extend(map(self._points.event, self._lasting.values()))
                if orderly.is_set():
                    self._waiting.extend(self._agents(running=False, time_s=self._last_s))
                self._finish(database)
        return self.problems()

    def step(self, database: Database) -> bool:
        """Tries to send one batch. True if there is more to send at once."""
        if time.monotonic() < self._not_before:
            return False
        if not self._waiting:
            self._read()
        if count := len(self._waiting):
            try:
                database.drain(self._waiting)
            except WriteFailed as failure:
                if len(self._waiting) < count:
                    self._stored_at = time.monotonic()
                if not failure.bad_points:
                    self._hold_back(failure)
                    return False
                if not self._refusal:
                    warn(f"InfluxDB at {self._target} {failure}.")
                self._refusal = self._refusal or failure
            if self._failure:
                warn(f"InfluxDB at {self._target} answers again; sending what waited.")
            self._failure, self._stored_at = None, time.monotonic()
        return bool(self._waiting) or self._events.waiting() + self._samples.waiting() > LONGEST_LINE // 4

    def problems(self) -> list[str]:
        causes = [str(failure) for failure in (self._refusal, self._failure) if failure]
        if self._skipped:
            causes.append(f"was away so long that {self._skipped} samples were passed over")
        command = shlex.join(["droopguard", "upload", str(self._folder.path), "--influx", str(self._target)])
        return [
            f"InfluxDB at {self._target} {cause}. It lacks points that the run folder has; send them with: "
            + command
            for cause in causes
        ]

    def _finish(self, database: Database) -> None:
        began = time.monotonic()
        if (megabytes := self._samples.waiting() >> 20) > 10:
            warn(f"{megabytes} MB of telemetry are still to be sent to InfluxDB. Ctrl-C gives up on them.")
        while (
            self._waiting
            or self._events.peek()
            or self._samples.peek()
            or self._grants.peek()
            or self._meters.peek()
        ):
            self.step(database)
            if self._failure:
                if self._stored_at is None and not self._failure.wait_s:
                    return
                if max(time.monotonic(), self._not_before) - max(began, self._stored_at or 0.0) > PATIENCE_S:
                    return
                time.sleep(_POLL_S)

    def _read(self) -> None:
        events, samples, grants = self._events.peek(), self._samples.peek(), self._grants.peek()
        episodes = {rows.identity(event): event for event in map(rows.parse_event, events)}
        for identity, event in episodes.items():
            self._lasting.pop(identity, None)
            if event.end_s is None:
                self._lasting[identity] = event
            self._waiting.append(self._points.event(event, final=event.end_s is not None))
        for sample in map(rows.parse_sample, samples):
            self._last_s = max(self._last_s, sample.time_s)
            self._waiting.append(self._points.sample(sample))
        for grant in filter(None, map(rows.parse_grant, grants)):
            self._waiting += self._points.grant(grant)
        meters = self._meters.peek()
        self._waiting += map(self._points.meter, map(parse_meter, meters))
        self._meters.advance(meters)
        self._grants.advance(grants)
        self._events.advance(events)
        self._samples.advance(samples)

    def _hold_back(self, failure: WriteFailed) -> None:
        if not self._failure:
            warn(f"InfluxDB at {self._target} {failure}. Points wait in the run folder.")
        self._failure, self._not_before = failure, time.monotonic() + failure.wait_s
        while self._samples.waiting() > self._backlog_limit and (oldest := self._samples.peek()):
            if not self._skipped:
                warn("InfluxDB's backlog is full; the oldest samples are left for the upload command.")
            self._skipped += len(oldest)
            self._samples.advance(oldest)

    def _agents(self, running: bool, time_s: float) -> list[str]:
        return [self._points.agent(name, running, time_s) for name in self._folder.manifest["inverters"]]


def main(parent: ParentProcess) -> None:
    over, orderly = threading.Event(), threading.Event()
    folder, url = next(iter(parent))

    def wait_for_the_end() -> None:
        if "done" in parent:
            orderly.set()
        over.set()

    threading.Thread(target=wait_for_the_end, daemon=True).start()
    parent.send(InfluxSender(RunFolder(folder), InfluxTarget.parse(url)).follow(over, orderly))


if __name__ == "__main__":
    main(ParentProcess())
