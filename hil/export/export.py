"""Writes a run's exports, each file whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from hil.errors import InputError
from hil.export.columns import read_columns, read_meter_columns
from hil.export.comtrade import Comtrade
from hil.export.matlab import write_matlab
from hil.reports.inputs import read_bench
from hil.telemetry.folder import RunFolder

SUFFIXES = {"comtrade": (".cfg", ".dat", ".hdr"), "matlab": (".mat",)}

Writer = Callable[[BinaryIO], None]


def paths(stem: Path, formats: Collection[str]) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for name in formats for suffix in SUFFIXES[name]]


def export(folder: RunFolder, stem: Path, formats: Collection[str]) -> list[Path]:
    """`stem` is the files' path without a suffix."""
    bench = read_bench(folder)
    columns, meters = read_columns(folder, bench), read_meter_columns(folder, bench)
    writers: dict[str, Writer] = {".mat": partial(write_matlab, folder, bench, columns, meters)}
    if "comtrade" in formats:
        record = Comtrade(folder, columns, meters, bench.base.frequency_hz)
        writers |= {".cfg": record.write_cfg, ".dat": record.write_dat, ".hdr": record.write_hdr}
    files = {path: writers[path.suffix] for path in paths(stem, formats)}
    _write_all(files)
    return list(files)


def _write_all(files: Mapping[Path, Writer]) -> None:
    """No file is replaced until all are written, so that a .cfg never describes another .dat."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in files}
    try:
        for path, write in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with drafts[path].open("wb") as file:
                write(file)
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Give --out another place.") from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
