"""The record that is signed: who ran the test, on which devices, and the notes."""

import json
import re
import shutil

import pytest

from hil.errors import InputError
from hil.reports.report import write_report
from hil.runs.options import Options
from hil.telemetry.folder import RunFolder
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import Note
from tests.recordings import manifest, sample
from tests.support import ROOT

MARKUP = '</td><img src=x onerror="alert(1)">\nZürich'


def signed_run(folder):
    read = {"maker": "Acme <b>", "model": "GF-1", "serial": "0042", "firmware": "2.1", "named_in_map": None}
    unread = dict.fromkeys(read) | {"named_in_map": "Example GF-100"}
    devices = {"inv0": read | {"address": "tcp://192.0.2.1:502/1"}, "inv1": unread | {"address": None}}
    head = manifest(inverters=[*devices], hardware=["inv0"], armed=True, operator="Zoë <i>", devices=devices)
    with RunRecorder(folder, head) as recorder:
        recorder.sample(sample())
        assert recorder.note(Note(1.25, "note", MARKUP))
    write_report([folder], folder / "report.html")
    return folder


@pytest.mark.sockets
def test_the_printed_report_names_operator_and_devices_and_has_a_place_to_sign(tmp_path, visit):
    page = visit(signed_run(tmp_path) / "report.html")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 1000})  # A4, less its margins.
    particulars = page.locator(".particulars").inner_text()
    assert all(words in particulars for words in ("Zoë <i>", "Yes.", "droopguard 0.1.0"))
    rows = [" ".join(row.split()) for row in page.locator(".devices tr").all_inner_texts()[1:]]
    assert rows == [
        "inv0 tcp://192.0.2.1:502/1 Acme <b> GF-1 0042 2.1",
        "inv1 emulated not read not read Its map says: Example GF-100 not read not read",
    ]
    assert page.locator(".notes td").all_inner_texts() == ["1.25 s", "note", MARKUP]
    assert re.search("run-1.*no verdict.*Signature.*Tested by", page.inner_text(".signatures"), re.DOTALL)
    assert page.evaluate("document.documentElement.scrollWidth") <= 703
    assert not page.locator(".controls").is_visible()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ("ramp-run", ["not recorded by this version"]),
        ("live-run", ["Test operator", "emulator", "fan noise"]),
    ],
)
def test_stored_folders_open(tmp_path, stored, words):
    run = shutil.copytree(ROOT / "tests/stored" / stored, tmp_path / "run")
    write_report([run], run / "report.html")
    assert all(each in (run / "report.html").read_text() for each in [*words, "Signature"])


@pytest.mark.quick
def test_a_damaged_note_or_device_is_named(tmp_path):
    with (signed_run(tmp_path) / "notes.jsonl").open("a") as notes:
        notes.write('{"format": 1, "kind": "note"}\n')
    with pytest.raises(InputError, match=r"notes\.jsonl, line 2"):
        list(RunFolder(tmp_path).notes())
    (tmp_path / "run.json").write_text(json.dumps(manifest(devices={"inv0": {"maker": 5}})))
    with pytest.raises(InputError, match=r"devices\.inv0"):
        RunFolder(tmp_path)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["", " ", "a\nb", "x" * 101, "\x1b[2J", "\udcff", 5])
def test_an_operator_is_one_line_of_text(name):
    with pytest.raises(InputError, match="--operator"):
        Options(operator=name)
