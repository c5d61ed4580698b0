"""Which benches this user is running on this host, and on which brokers. `droopguard stop` looks there.

A run keeps a small file, and holds a lock on it. The system frees the lock when the run dies, so the file of
a killed run is never taken for a live one.
"""

from __future__ import annotations

import json
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.messaging.address import BrokerAddress

FOLDER_VARIABLE = "DROOPGUARD_RUNTIME_DIR"
_FORMAT = 1


@contextmanager
def registered(name: str, path: Path, broker: BrokerAddress, embedded: bool) -> Iterator[None]:
    """Raises `OSError` if the file cannot be written. It holds no login."""
    entry: dict[str, object] = {
        "format": _FORMAT,
        "bench": name,
        "path": str(path.resolve()),
        "broker": str(broker),
    }
    if embedded:
        entry["embedded"] = [broker.host, broker.port]
    draft = _folder() / f"{os.getpid()}-{secrets.token_hex(4)}.new"
    final = draft.with_suffix(".json")
    with ExitStack() as stack:
        for each in (draft, final):
            stack.callback(_remove, each)
        # On Windows an open file can be neither renamed nor removed, which serves as the lock.
        file = stack.enter_context((final if sys.platform == "win32" else draft).open("x", encoding="utf-8"))
        json.dump(entry, file)
        file.flush()
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            draft.rename(final)
        yield


def brokers_of(name: str, path: Path) -> list[BrokerAddress]:
    """Those of the runs of this very file. If it has none, those of any runs of a bench with its name."""
    try:
        entries = [entry for file in _folder().glob("*.json") if (entry := _live_entry(file))]
    except OSError as error:
        raise InputError(f"the runs on this host cannot be listed: {error}. Give --broker.") from None
    own = [entry for entry in entries if entry["path"] == str(path.resolve()) and entry["bench"] == name]
    found = {entry["broker"]: entry for entry in own or entries if entry["bench"] == name}
    return [
        BrokerAddress(*entry["embedded"])
        if "embedded" in entry
        else BrokerAddress.parse(url).for_coordinator()
        for url, entry in sorted(found.items())
    ]


def _folder() -> Path:
    """It does not follow TMPDIR or XDG_RUNTIME_DIR, which can differ between two terminals of one user."""
    if given := os.environ.get(FOLDER_VARIABLE):
        folder = Path(given)
    elif sys.platform == "win32":
        folder = Path(tempfile.gettempdir(), "droopguard-runs")
    else:
        folder = Path(f"/tmp/droopguard-{os.getuid()}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":
        # Whoever can write there could send the stop, and the login with it, to a broker of their own.
        found = folder.lstat()
        if found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise PermissionError(
                f"other users can write to {folder}; set {FOLDER_VARIABLE} to a private folder"
            )
    return folder


def _live_entry(path: Path) -> dict[str, Any] | None:
    """Removes the file if its run is dead."""
    with suppress(OSError, ValueError):
        entry = json.loads(path.read_bytes())
        if not _is_held(path):
            _remove(path)
        elif isinstance(entry, dict) and entry.keys() >= {"bench", "path", "broker"}:
            return entry
    return None


def _is_held(path: Path) -> bool:
    if sys.platform == "win32":
        _remove(path)
        return path.exists()
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
