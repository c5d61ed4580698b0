import csv
import math
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.errors import InputError
from hil.reports.report import write_report
from hil.telemetry import recorder as recording
from hil.telemetry import rows
from hil.telemetry.append_only import AppendOnlyFile
from hil.telemetry.folder import RunFolder
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import SafetyEvent
from tests.recordings import AWKWARD_NAMES, manifest, record, sample
from tests.support import ROOT, droopguard, wait_until

NUMBERS = st.none() | st.floats(allow_nan=False, allow_infinity=False)


@given(st.text(min_size=1).filter(str.isprintable), NUMBERS, NUMBERS, st.none() | st.integers())
def test_a_sample_is_read_back_with_every_digit(name, voltage, applied, command):
    written = sample(0.25, name, voltage_pu=voltage, q_applied_pu=applied, command=command)
    assert rows.parse_sample(rows.sample_line(written)) == written


@given(st.text(), NUMBERS)
def test_an_event_is_one_line_whatever_it_says(message, worst):
    written = SafetyEvent("", "refusal", "malformed", message + "\ud800", 1.5, 2.0, worst, "pu", 7)
    line = rows.event_line(written)
    assert len(line.splitlines()) == 1
    assert rows.parse_event(line) == written


def test_numpy_numbers_are_numbers_and_nan_is_no_value():
    written = sample(np.float64(1), voltage_pu=np.float64(0.95), p_pu=math.nan, missed=np.int64(2))
    assert rows.parse_sample(rows.sample_line(written)) == sample(1.0, voltage_pu=0.95, p_pu=None, missed=2)


def test_names_stay_text_for_a_spreadsheet(tmp_path):
    record(tmp_path, [sample(0, name) for name in AWKWARD_NAMES])
    with (tmp_path / "telemetry.csv").open(newline="", encoding="utf-8") as file:
        cells = [row["inverter"] for row in csv.DictReader(file)]
    assert cells == ["'=1+1" if name == "=1+1" else name for name in AWKWARD_NAMES]
    assert [each.inverter for each in RunFolder(tmp_path).samples()] == AWKWARD_NAMES


def test_an_earlier_record_is_never_overwritten(tmp_path):
    record(tmp_path, [sample()])
    with pytest.raises(InputError, match="File exists"):
        record(tmp_path)
    assert list(RunFolder(tmp_path).samples()) == [sample()]


@pytest.mark.sockets
def test_a_stalled_disk_holds_up_no_caller_and_the_loss_is_told(tmp_path, monkeypatch):
    stalled, released, append = threading.Event(), threading.Event(), AppendOnlyFile.append

    def stall(file, lines):
        stalled.set()
        released.wait(60)
        append(file, lines)

    monkeypatch.setattr(AppendOnlyFile, "append", stall)
    monkeypatch.setattr(recording, "QUEUE_LIMIT", 300)
    with RunRecorder(tmp_path, manifest()) as recorder:
        recorder.sample(sample())
        assert stalled.wait(60)
        for tick in range(1, 351):
            recorder.sample(sample(tick))
        released.set()
    assert [each.time_s for each in RunFolder(tmp_path).samples()] == list(range(301))
    assert recorder.lost == 50
    assert "lacks 50 records" in recorder.problems[0]


def test_a_full_disk_is_told_at_once_and_leaves_whole_lines(tmp_path):
    script = """
import resource, sys
from pathlib import Path
from tests.recordings import record, sample
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
recorder = record(Path(sys.argv[1]), map(sample, range(1000)))
print(recorder.lost, *recorder.problems)
"""
    done = subprocess.run([sys.executable, "-Bc", script, tmp_path], cwd=ROOT, capture_output=True, text=True)
    kept = len(list(RunFolder(tmp_path).samples()))
    assert 0 < kept < 1000
    assert done.stdout.startswith(
        f"{1000 - kept} {tmp_path}/telemetry.csv lacks {1000 - kept} records: File too"
    )
    assert done.stderr.count("cannot write") == 1
    assert (tmp_path / "telemetry.csv").read_bytes().endswith(b"\n")


def test_memory_does_not_grow_with_the_run(tmp_path):
    tracemalloc.start()
    record(tmp_path, map(sample, range(20_000)))
    assert sum(1 for _ in RunFolder(tmp_path).samples()) == 20_000
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 500_000


def test_one_seed_gives_one_record(tmp_path):
    """In two processes, whose hashes differ."""
    words = "run", BENCHES / "four-inverter.toml", SCENARIOS / "redispatch.toml", "--clock", "virtual"
    assert droopguard(*words, "--out", tmp_path / "a").returncode == 0
    assert main([*map(str, words), "--out", str(tmp_path / "b")]) == 0
    first, second = ((tmp_path / name / "telemetry.csv").read_bytes() for name in "ab")
    assert first == second
    assert first.count(b"\n") > 1200


@pytest.mark.real_time
def test_a_killed_run_keeps_its_record_and_gets_a_report(tmp_path):
    (tmp_path / "long.toml").write_text(
        "duration_s = 300\n[[event]]\nat_s = 0.2\ndispatch = { q_pu = -1.0 }\n"
    )
    out, events = tmp_path / "run", tmp_path / "run" / "events.jsonl"
    words = ["run", BENCHES / "four-inverter.toml", tmp_path / "long.toml", "--filter", "off", "--out", out]
    with subprocess.Popen([sys.executable, "-m", "hil", *words], stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(lambda: events.exists() and b"violation" in events.read_bytes(), "a violation")
            wait_until(lambda: any((s.voltage_pu or 1) < 0.9 for s in RunFolder(out).samples()), "its sample")
        finally:
            run.kill()
    folder = RunFolder(out)
    assert folder.summary is None
    assert any(event.kind == "violation" and event.end_s is None for event in folder.events())
    write_report([out], tmp_path / "report.html")
    assert "There is no verdict" in (tmp_path / "report.html").read_text(encoding="utf-8")
