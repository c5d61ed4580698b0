"""A file that only ever grows by whole lines."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from hil.telemetry.text import warn


class AppendOnlyFile:
    """Lines that could not be written are counted and reported, and later writes are still tried."""

    def __init__(self, path: Path, header: bytes = b"") -> None:
        self.path = path
        self.lost = 0
        self.cause = ""
        self._file = path.open("xb", buffering=0)
        self._size = 0
        try:
            self._write(header)
        except OSError:
            self._file.close()
            raise

    def append(self, lines: list[bytes]) -> None:
        data, start = b"".join(lines), self._size
        try:
            self._write(data)
        except OSError as error:
            whole = data.rfind(b"\n", 0, self._size - start) + 1
            self.lost += data.count(b"\n", whole)
            self._size = start + whole
            self._failed(error)
            with suppress(OSError):
                self._file.seek(self._size)
                self._file.truncate()

    def sync(self) -> None:
        """What was appended survives a kill at once; after this it survives a power cut too."""
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            self._failed(error)

    def close(self) -> None:
        self.sync()
        try:
            self._file.close()
        except OSError as error:
            self._failed(error)

    def _write(self, data: bytes) -> None:
        while data:
            written = self._file.write(data)
            self._size += written
            data = data[written:]

    def _failed(self, error: OSError) -> None:
        if not self.cause:
            self.cause = error.strerror or str(error)
            warn(f"cannot write {self.path}: {self.cause}. The run goes on, but its record will have gaps.")
