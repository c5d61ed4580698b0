"""A disk that fills during a run hides no verdict."""

import errno
import os
from pathlib import Path

import pytest

from droopguard import Lab
from hil.cli import main
from hil.telemetry.append_only import AppendOnlyFile
from tests.runs import FOUR, scenario_file

pytestmark = pytest.mark.quick


@pytest.fixture
def filling(monkeypatch):
    """The disk takes 5 kB of telemetry, and from then on nothing, in any file."""
    write, write_text, full = AppendOnlyFile._write, Path.write_text, []

    def require_room():
        if full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def file(self, data):
        full.extend([True] * (self._size > 5000))
        require_room()
        write(self, data)

    monkeypatch.setattr(AppendOnlyFile, "_write", file)
    monkeypatch.setattr(Path, "write_text", lambda *args, **keys: require_room() or write_text(*args, **keys))


@pytest.mark.parametrize(
    ("p_pu", "junit", "status", "verdict"),
    [(-1, True, 1, "Failed with"), (0.46, False, 0, "Passed with"), (0.46, True, 2, "Passed with")],
)
def test_the_verdict_is_printed_and_sets_the_status(tmp_path, capsys, filling, p_pu, junit, status, verdict):
    scenario = scenario_file(tmp_path, 3, (1, f"dispatch = {{ p_pu = {p_pu} }}"))
    words = ["run", FOUR, scenario, "--clock", "virtual", "--filter", "off", "--out", tmp_path / "run"]
    assert main([*map(str, words), *["--junit", str(tmp_path / "junit.xml")] * junit]) == status
    out, err = capsys.readouterr()
    assert verdict in out and "records, which the disk did not take" in out and "Report:" not in out
    assert "summary.json: No space left on device" in " ".join(err.split())


def test_a_lab_returns_its_verdict(tmp_path, filling):
    with Lab(FOUR, filter="off", out=tmp_path / "run") as lab:
        for name in ("inv0", "inv1", "inv2"):
            lab.send(name, p_pu=-1)
        lab.wait(3)
    assert lab.finish().summary["verdict"] == "fail"
    assert any("summary.json" in problem for problem in lab.finish().problems)
