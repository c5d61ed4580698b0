"""Opens text files as people save them: with a byte-order mark, in UTF-16, with any line ending."""

from __future__ import annotations

import codecs
import io
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from hil.errors import InputError
from hil.files.limits import MOST_TOML_BYTES
from hil.files.size_checks import json_excess

_MARKS = (  # UTF-32 comes first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook, a document or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}
_HEAD_BYTES = 4096


def read_text(path: Path, limit_bytes: int = MOST_TOML_BYTES) -> str:
    """The whole file, with "\\n" for every line ending."""
    with _open(path, limit_bytes) as (file, encoding):
        data = file.read(limit_bytes)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{error.object[error.start]:02X} is not valid "
            f"{encoding.removesuffix('-sig').upper()}. Save the file with the encoding UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_json_text(path: Path, limit_bytes: int) -> str:
    """As `read_text`, but refuses JSON that would take gigabytes once parsed."""
    if excess := json_excess(text := read_text(path, limit_bytes)):
        raise InputError(f"{path}: {excess}. Check that it is the right file.")
    return text


@contextmanager
def open_text(path: Path, limit_bytes: int) -> Iterator[TextIO]:
    """For streaming. A byte that is not UTF-8 is read as Windows-1252, which spreadsheets write."""
    with _open(path, limit_bytes) as (file, encoding):
        errors = "droopguard-1252" if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(file, encoding, errors) as text:
            yield text


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("droopguard-1252", _as_windows)


@contextmanager
def _open(path: Path, limit_bytes: int) -> Iterator[tuple[BinaryIO, str]]:
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}. Name a file.")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path}: the file has {status.st_size:,} bytes, and the limit for its kind is "
                f"{limit_bytes:,}. Check that it is the right file."
            )
        file = open(path, "rb")  # noqa: SIM115 - closed below, where the caller's errors are not caught
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: it cannot be read: {getattr(error, 'strerror', error)}.") from None
    with file:
        encoding = _encoding(path, file.read(_HEAD_BYTES))
        file.seek(0)
        yield file, encoding


def _encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for signature, kind in _NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"{path}: this is {kind}. Save or unpack it as plain text, in UTF-8.")
    if b"\0" not in head:
        return "utf-8"
    # Without a mark, UTF-16 shows by the zero half of each Latin character.
    even, odd, quarter = head[0::2].count(0), head[1::2].count(0), len(head) / 4
    if min(even, odd) < quarter / 8 and max(even, odd) > quarter:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(f"{path}: this is not text, as it holds zero bytes. Save it as plain text, in UTF-8.")
