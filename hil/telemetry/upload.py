"""Sends a finished run folder to InfluxDB."""

from __future__ import annotations

import hashlib
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from hil.errors import BenchFailure
from hil.telemetry import rows
from hil.telemetry.database import Database, WriteFailed
from hil.telemetry.folder import RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.meters import METERS
from hil.telemetry.points import Points
from hil.telemetry.text import warn

BATCH = 2000
_PAUSES_S = (0.5, 1.0, 2.0)
_LONGEST_WAIT_S = 600.0


@dataclass
class Sent:
    samples: int = 0
    events: int = 0


class _Bookmark:
    """How many points a broken upload stored. It counts only for the same server and the same files."""

    def __init__(self, folder: RunFolder, target: InfluxTarget) -> None:
        self.path = folder.path / "upload.bookmark"
        files = (folder.path / name for name in (rows.TELEMETRY, rows.EVENTS, rows.GRANTS, METERS))
        sizes = [file.stat().st_size for file in files if file.is_file()]
        self._key = hashlib.sha256(ascii((str(target), folder.manifest, sizes)).encode()).hexdigest()

    def read(self) -> int:
        with suppress(OSError, ValueError):
            key, count = self.path.read_text("ascii").split()
            if key == self._key and 0 < int(count) < 2**31:
                return int(count)
        return 0

    def write(self, stored: int) -> bool:
        """Zero removes it. False if the folder cannot be written."""
        try:
            if stored:
                self.path.write_text(f"{self._key} {stored}\n", "ascii")
            else:
                self.path.unlink(missing_ok=True)
        except OSError:
            return False
        return True


def upload(folder: RunFolder, target: InfluxTarget) -> Sent:
    """Sending twice duplicates nothing. Raises BenchFailure unless every point was stored."""
    sent, bookmark = Sent(), _Bookmark(folder, target)
    stored = bookmark.read()
    batch: deque[str] = deque()
    with Database(target) as database:
        try:
            if stored:
                # The first point once more, to learn whether the database has been dropped since.
                _write_patiently(database, deque(islice(_lines(folder, Sent()), 1)), target)
                stored = 0 if database.created else stored
            if stored:
                warn(f"going on after the {stored} points of an earlier upload. The next one sends all.")
            lines = islice(_lines(folder, sent), stored, None)
            while batch := deque(islice(lines, BATCH)):
                stored += len(batch)
                _write_patiently(database, batch, target)
        except WriteFailed as failure:
            # Refused points have left the batch too, and must not count as stored.
            stored = 0 if failure.bad_points else stored - len(batch)
            again = f"goes on after point {stored}" if bookmark.write(stored) and stored else "is safe"
            wait = f" It asks for a pause of {failure.wait_s:.0f} s." if failure.wait_s else ""
            raise BenchFailure(
                f"InfluxDB at {target} {failure}.{wait} {folder.path} was not sent whole; "
                f"sending it again {again}."
            ) from None
        except KeyboardInterrupt:
            bookmark.write(stored - len(batch))
            raise
    bookmark.write(0)
    return sent


def _lines(folder: RunFolder, sent: Sent) -> Iterator[str]:
    points = Points(folder.manifest)
    last_s = 0.0
    for event in folder.events():
        sent.events += 1
        yield points.event(event)
    for sample in folder.samples():
        sent.samples += 1
        last_s = max(last_s, sample.time_s)
        yield points.sample(sample)
    yield from map(points.meter, folder.meter_samples())
    for grant in folder.grants():
        yield from points.grant(grant)
    for name in folder.manifest["inverters"]:
        yield points.agent(name, False, last_s)


def _write_patiently(database: Database, batch: deque[str], target: InfluxTarget) -> None:
    """Gives up after several tries in a row that store nothing."""
    tries = 0
    while count := len(batch):
        try:
            database.drain(batch)
        except WriteFailed as failure:
            if len(batch) < count:
                tries = 0
            if not failure.outage or tries == len(_PAUSES_S) or failure.wait_s > _LONGEST_WAIT_S:
                raise
            if failure.wait_s > max(_PAUSES_S):
                warn(f"InfluxDB at {target} asks for a pause of {failure.wait_s:.0f} s; waiting.")
            time.sleep(max(_PAUSES_S[tries], failure.wait_s))
            tries += 1
