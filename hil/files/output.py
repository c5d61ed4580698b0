"""Finds a folder to write into without losing what is there."""

from __future__ import annotations

import itertools
import time
from pathlib import Path

from hil.errors import InputError


def new_folder(out: Path | None, stem: str) -> Path:
    """`out`, which must be new or empty; or else a new folder under runs/."""
    if out is None:
        return numbered_folder(Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{stem}")
    try:
        out.mkdir(parents=True, exist_ok=True)
        if any(out.iterdir()):
            raise InputError(f"{out} is not empty. Name a new folder with --out, so that nothing is lost.")
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
    return out


def numbered_folder(first: Path) -> Path:
    """Makes `first`, or if that is taken, the same name with the lowest free number."""
    others = (first.with_name(f"{first.name}-{count}") for count in itertools.count(2))
    try:
        first.parent.mkdir(parents=True, exist_ok=True)
        return next(folder for folder in itertools.chain([first], others) if _made(folder))
    except OSError as error:
        raise InputError(f"cannot make the folder {first}: {error.strerror}") from None


def write_file(path: Path, text: str) -> None:
    """Writes all of `text`, or leaves what was there."""
    draft = path.with_name(f".{path.name}.{time.monotonic_ns()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _made(folder: Path) -> bool:
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True
