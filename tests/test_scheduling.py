"""Real-time tests keep their priority and one worker, whatever else runs."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.real_time  # So that there is a priority to keep.

NOTE = """
import json, os, pathlib, pytest

@pytest.mark.parametrize("case", range({count}))
{marker}
def test_{kind}(case):
    with open("notes", "a") as notes:
        print(json.dumps([{kind!r}, os.getpid(), os.nice(0), os.environ["DROOPGUARD_CACHE"]]), file=notes)
"""


def note(kind, count, marker=""):
    return NOTE.format(kind=kind, count=count, marker=marker and f"@pytest.mark.{marker}")


def test_real_time_tests_share_one_worker_and_all_others_give_way(tmp_path):
    tests = tmp_path / "tests"
    tests.mkdir()
    for name in ("__init__.py", "conftest.py"):
        shutil.copy(ROOT / "tests" / name, tests)
    for name in "abcd":
        (tests / f"test_{name}.py").write_text(note("other", 9))
    (tests / "test_x.py").write_text(note("waiting", 3, "sockets"))
    (tests / "test_y.py").write_text(note("timed", 2, "real_time") + note("other", 1))
    (tests / "test_z.py").write_text(note("timed", 2) + "pytestmark = pytest.mark.real_time")
    words = "-m", "pytest", "-c", ROOT / "pyproject.toml", "--rootdir=.", "-opythonpath=", "-n2"
    done = subprocess.run([sys.executable, *words, "tests"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    notes = [json.loads(line) for line in (tmp_path / "notes").read_text().splitlines()]
    timed = [(worker, nice) for kind, worker, nice, _ in notes if kind == "timed"]
    assert timed == [(timed[0][0], os.nice(0))] * 4
    assert [nice for kind, _, nice, _ in notes if kind == "other"] == [19] * 37
    waiting = [(worker, nice) for kind, worker, nice, _ in notes if kind == "waiting"]
    assert waiting == [(waiting[0][0], min(19, os.nice(0) + 3))] * 3 and waiting[0][0] != timed[0][0]
    assert (len({note[1] for note in notes}), len({note[3] for note in notes})) == (2, 1)
