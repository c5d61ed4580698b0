"""The frame and stylesheet that every page shares. A page is one file, and loads nothing."""

from __future__ import annotations

import os
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from hil.errors import InputError

if TYPE_CHECKING:
    from jinja2 import Environment

ASSETS = Path(__file__).parent / "assets"
_GENERATOR = '<meta name="generator" content="droopguard">'


def asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def templates(folder: Path) -> Environment:
    """They escape all text, and refuse a name that they were not given."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    return Environment(
        loader=FileSystemLoader(folder),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def page(title: str, body: str, style: str = "") -> str:
    """`title` is text; `body` is markup, in which the caller has escaped all text."""
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n{_GENERATOR}\n'
        '<meta name="format" content="1">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>\n'
        f"<style>\n{asset('page.css')}{style}</style>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )


def write_page(out: Path, html: str) -> None:
    """An earlier page stays whole if this one cannot be written."""
    draft = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(html, encoding="utf-8", errors="backslashreplace")
        draft.replace(out)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InputError(f"cannot write {out}: {error.strerror}.") from None


def is_our_page(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return _GENERATOR.encode() in file.read(200)
    return False
