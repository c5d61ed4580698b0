import os

import pytest

from hil.builtin import BENCHES
from hil.errors import InputError
from hil.files.table import read_toml
from hil.files.text import read_text

pytestmark = pytest.mark.quick


TEXT = (BENCHES / "gridkit.toml").read_text() + "# Süd\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a = 1\n# Süd".encode("cp1252"), "line 2: the byte 0xFC is not valid UTF-8"),
        (b"PK\x03\x04", "workbook"),
        (bytes(100), "not text"),
        (b"# nothing\n", "empty"),
        (b"a = 0,5", "with a point"),
        (b"a = .5", "both sides"),
        (b"a = True", "lower case"),
        (b"a = 20 ms", "Leave the unit out"),
        (b"a = bench", "in quotes"),
        (b"a = 1\na = 2\n", "once"),
        (rb'a = "C:\maps\x.toml"', "forward slashes"),
        ("a = “b”".encode(), "straight quotes"),
        ("a = −1".encode(), "minus sign"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a = " + b"9" * 5000, "not valid TOML"),
        (b"a = tcp://me:secret@host", "tcp://…@host"),
        (b"#" * 20_000, "the limit for its kind is 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_gets_its_cause(tmp_path, content, words):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError) as caught:
        read_toml(tmp_path / "a.toml", 10_000)
    assert words in str(caught.value)


def test_what_is_no_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, words in {"pipe": "a pipe", ".": "a folder", "absent": "no such file"}.items():
        with pytest.raises(InputError, match=words):
            read_text(tmp_path / name)
