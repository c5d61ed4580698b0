"""Which benches this user is running on this host, and on which brokers. `droopguard stop` looks there.

A run keeps a small file, and holds a lock on it. The system frees the lock when the run dies, so the file of
a killed run is never taken for a live one. Commissioning has no broker: it stops when a second file appears
beside its own, and writes its answer into that.
"""

from __future__ import annotations

import json
import os
import secrets
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.messaging.address import BrokerAddress

FOLDER_VARIABLE = "DROOPGUARD_RUNTIME_DIR"
_FORMAT = 1
_ANSWER_S, _POLL_S = 20.0, 0.05


@contextmanager
def registered(name: str, path: Path, broker: BrokerAddress, embedded: bool) -> Iterator[None]:
    """Raises `OSError` if the file cannot be written. It holds no login."""
    own = {"embedded": [broker.host, broker.port]} if embedded else {}
    with _listed(name, path, {"broker": str(broker), **own}):
        yield


@contextmanager
def registered_without_broker(name: str, path: Path) -> Iterator[Path]:
    """Gives the file whose existence asks for a stop. Raises `OSError`."""
    with _listed(name, path, {}) as file:
        yield file.with_suffix(".stop")


def request_stop(name: str, path: Path) -> list[Path]:
    """Of those that have no broker. Returns the requests."""
    requests = [file.with_suffix(".stop") for file, entry in _entries(name, path) if "broker" not in entry]
    for request in requests:
        request.touch()
    return requests


def answer(request: Path, is_safe: bool, words: str) -> None:
    """Does nothing unless a stop was asked for."""
    with suppress(OSError), request.open("r+", encoding="utf-8") as file:
        json.dump([is_safe, words], file)


def answer_to(request: Path) -> tuple[bool, str]:
    """Waits for it. A request that has no answer yet stands."""
    end_s = time.monotonic() + _ANSWER_S
    while time.monotonic() < end_s:
        has_ended = _live_entry(request.with_suffix(".json")) is None
        with suppress(OSError, ValueError):
            is_safe, words = json.loads(request.read_bytes())
            _remove(request)
            return is_safe, words
        if has_ended:
            _remove(request)
            return False, "It ended without an answer: see its terminal, and check the inverters."
        time.sleep(_POLL_S)
    return False, f"It has not answered in {_ANSWER_S:g} s: see its terminal, and check the inverters."


@contextmanager
def _listed(name: str, path: Path, more: dict[str, Any]) -> Iterator[Path]:
    entry = {"format": _FORMAT, "bench": name, "path": str(path.resolve()), **more}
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
        yield final


def brokers_of(name: str, path: Path) -> list[BrokerAddress]:
    found = {entry["broker"]: entry for _, entry in _entries(name, path) if "broker" in entry}
    return [
        BrokerAddress(*entry["embedded"])
        if "embedded" in entry
        else BrokerAddress.parse(url).for_coordinator()
        for url, entry in sorted(found.items())
    ]


def _entries(name: str, path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Those of the runs of this very file. If it has none, those of any runs of a bench with its name."""
    try:
        entries = [(file, entry) for file in _folder().glob("*.json") if (entry := _live_entry(file))]
    except OSError as error:
        raise InputError(f"the runs on this host cannot be listed: {error}. Give --broker.") from None
    named = [(file, entry) for file, entry in entries if entry["bench"] == name]
    return [(file, entry) for file, entry in named if entry["path"] == str(path.resolve())] or named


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
        elif isinstance(entry, dict) and entry.keys() >= {"bench", "path"}:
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
