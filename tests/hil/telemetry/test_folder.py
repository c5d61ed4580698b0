import codecs
import json
from dataclasses import replace

import pytest

from hil.errors import InputError
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import SafetyEvent
from tests.recordings import manifest, record, sample

BEGUN = SafetyEvent("inv0", "violation", "voltage", "low", 1.0, None, 0.89, "pu")
ENDED = replace(BEGUN, end_s=2.0, worst=0.8)
OTHER = replace(BEGUN, cause="current")


@pytest.fixture
def run(tmp_path):
    record(tmp_path, [sample(0), sample(1, missed=12)], [BEGUN, OTHER, ENDED])
    return tmp_path


def read(path):
    folder = RunFolder(path)
    return list(folder.samples()), list(folder.events()), folder.summary


def test_each_episode_is_given_once(run):
    assert list(RunFolder(run).events()) == [ENDED, OTHER]


def test_a_cut_at_any_byte_never_gives_a_wrong_sample(run):
    whole = (run / "telemetry.csv").read_bytes()
    for length in range(len(whole)):
        (run / "telemetry.csv").write_bytes(whole[:length])
        assert read(run)[0] == [sample(0)] * (whole[:length].count(b"\n") == 2)


def test_an_episode_whose_end_is_torn_stays_open(run):
    (run / "events.jsonl").write_bytes((run / "events.jsonl").read_bytes()[:-20])
    assert read(run)[1] == [BEGUN, OTHER]


def test_files_saved_by_windows_read_the_same(run):
    before = read(run)
    for path in run.iterdir():
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert read(run) == before


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("telemetry.csv", lambda text: text.replace(b"60.0", b"sixty"), "telemetry.csv, line 2: .*sixty"),
        ("telemetry.csv", lambda text: text.replace(b"60.0", b"nan"), "line 2: .*not finite"),
        ("telemetry.csv", lambda text: text.replace(b",12\n", b"\n"), "line 3: it has 20 cells"),
        ("telemetry.csv", lambda text: text.replace(b",", b";"), "line 1: the header is not"),
        ("telemetry.csv", lambda text: text.decode().encode("utf-16"), "saved as UTF-16"),
        ("telemetry.csv", lambda text: text + b"0" * 2_000_000, "line 4: it is longer than 1 MB"),
        ("events.jsonl", lambda text: b"[]\n" + text, "events.jsonl, line 1: it is not an event"),
        ("events.jsonl", lambda text: text.replace(b'"format": 1', b'"format": 2'), "format 2"),
        ("run.json", lambda text: text[:50], "run.json cannot be read"),
        ("run.json", lambda _: b"[]", "not a JSON object"),
    ],
)
def test_damage_is_named(run, name, change, message):
    (run / name).write_bytes(change((run / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        read(run)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2; this release reads format 1"),
        ({"period_s": "fast"}, '"period_s" cannot be'),
        ({"period_s": float("nan")}, '"period_s" cannot be'),
        ({"period_s": 0}, '"period_s" must be'),
        ({"inverters": []}, '"inverters" must'),
        ({"started_unix_s": 1e30}, '"started_unix_s" must be'),
        ({"limits": {"voltage_pu": [0.9, 1.1]}}, '"limits.current_pu" is missing'),
        ({"limits": manifest()["limits"] | {"voltage_pu": [1]}}, '"limits" must'),
    ],
)
def test_a_manifest_that_no_run_writes_is_refused(run, change, message):
    (run / "run.json").write_text(json.dumps(manifest(**change)))
    with pytest.raises(InputError, match=message):
        RunFolder(run)


def test_a_folder_of_runs_is_not_a_run_but_points_to_them(tmp_path):
    record(tmp_path / "filtered")
    with pytest.raises(InputError, match=r"has no run\.json.*filtered"):
        RunFolder(tmp_path)


def test_a_flood_of_blank_lines_or_of_inverters_is_refused(tmp_path):
    record(tmp_path, [sample()])
    with (tmp_path / "telemetry.csv").open("a") as file:
        file.write("\n" * 10_001)
    with pytest.raises(InputError, match="are blank"):
        list(RunFolder(tmp_path).samples())
    (tmp_path / "run.json").write_text(json.dumps(manifest(inverters=list(map(str, range(1001))))))
    with pytest.raises(InputError, match="more than any bench has"):
        RunFolder(tmp_path)
