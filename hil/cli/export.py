"""droopguard export"""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.errors import InputError
from hil.telemetry.folder import RunFolder

_FORMATS = {".cfg": "comtrade", ".mat": "matlab"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument(
        "--format", choices=list(_FORMATS.values()), help="default: that of --out's file, or else both"
    )
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="a .cfg or .mat file, or a folder; default: RUN/export"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.export.export import export, paths

    folder = RunFolder(args.run)
    stem, formats = _target(args.out or args.run / "export", args.format)
    if args.out and (taken := [path for path in paths(stem, formats) if path.exists()]):
        raise InputError(f"{taken[0]} exists. Remove it, or give --out another name.")
    for path in export(folder, stem, formats):
        print(path)
    return 0


def _target(out: Path, asked: str | None) -> tuple[Path, list[str]]:
    """The files' path without a suffix, and the formats."""
    named = _FORMATS.get(out.suffix.lower())
    if out.is_dir() or not out.suffix:
        return out / "run", [asked] if asked else list(_FORMATS.values())
    if named is None:
        raise InputError(f"--out: {out} ends in {out.suffix}. Give a .cfg file, a .mat file or a folder.")
    if asked not in (None, named):
        raise InputError(f"--out: a {out.suffix} file is {named}, but --format is {asked}. Leave one out.")
    return out.with_suffix(""), [named]
