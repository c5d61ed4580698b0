"""Each export is read back by a library that had no part in writing it."""

import json
import math
import shutil
from datetime import UTC, datetime

import comtrade
import mat4py
import numpy as np
import pytest

from hil.cli import main
from hil.export import columns
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import METERS_HEADER, MeterSample, meter_line
from hil.telemetry.records import SafetyEvent, Sample
from tests.hil.bench.test_sites import site
from tests.recordings import record, sample
from tests.support import ROOT

STORED = ROOT / "tests" / "stored"
AMPS = 30e3 / (math.sqrt(3) * 400)
SCALES = {
    "V": ("voltage_pu", 400),
    "f": ("frequency_hz", 1),
    "I": ("current_pu", AMPS),
    **{
        f"{power} {part}".strip(): (f"{power.lower()}_{part}_pu".replace("__", "_"), 30e3)
        for power in "PQ"
        for part in ("", "requested", "applied", "min", "max")
    },
}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED / "ramp-run", tmp_path / "run")


def export(*words):
    return main(["export", *map(str, words)])


def made_up(folder, samples, events=(), **changes):
    record(folder, samples, events, inverters=["left", "right"], period_s=0.5, **changes)
    shutil.copy(STORED / "ramp-run/bench.toml", folder)
    return folder


def channels(cfg):
    found = comtrade.load(str(cfg), use_double_precision=True)
    named = zip(
        (*found.analog_channel_ids, *found.status_channel_ids), (*found.analog, *found.status), strict=True
    )
    return found, {name: list(values) for name, values in named}


def values(folder, name, field):
    samples = RunFolder(folder).samples()
    return np.array([getattr(each, field) for each in samples if each.inverter == name], float)


def assert_comtrade_holds(cfg, folder):
    found, read = channels(cfg)
    started = datetime.fromtimestamp(RunFolder(folder).manifest["started_unix_s"], UTC)
    assert (found.station_name, found.rev_year, found.frequency) == ("pair", "1999", 50)
    assert found.start_timestamp == started.replace(tzinfo=None)
    assert list(found.time) == pytest.approx(values(folder, "left", "time_s"))
    assert [channel.uu for channel in found.cfg.analog_channels[:4]] == ["V", "Hz", "A", "W"]
    for name in ("left", "right"):
        for channel, (field, scale) in SCALES.items():
            wanted = scale * values(folder, name, field)
            error = (np.nanmax(wanted) - np.nanmin(wanted)) / 399_000 + 1e-6
            assert read[f"{name} {channel}"] == pytest.approx(wanted, abs=error, nan_ok=True)
    assert 0 < sum(read["left changed"]) < len(found.time)


def assert_matlab_holds(mat, folder):
    found, summary = mat4py.loadmat(str(mat))["droopguard"], RunFolder(folder).summary
    assert (found["format"], found["verdict"], found["sentence"]) == (1, "pass", summary["sentence"])
    assert json.loads(found["summary_json"]) == summary
    inverters = found["inverters"]
    for place, name in enumerate(("left", "right")):
        column = {key: np.ravel(each[place]) for key, each in inverters.items()}
        assert column["name"] == name
        for field in set(Sample._fields) - {"inverter", "mode", "soc_percent", "available_pu"}:
            np.testing.assert_array_equal(column[field], values(folder, name, field))
        np.testing.assert_allclose(column["current_a"], AMPS * column["current_pu"])
        assert {np.ravel(found["modes"])[int(mode) - 1] for mode in column["mode"]} == {"active"}
    messages = [event.message for event in RunFolder(folder).events()]
    assert sorted(np.ravel(found["events"]["message"])) == sorted(messages) != []


def test_both_formats_hold_the_run(run, capsys):
    assert export(run) == export(run) == 0
    assert capsys.readouterr().out.split()[:4] == [
        str(run / f"export/run.{suffix}") for suffix in ("cfg", "dat", "hdr", "mat")
    ]
    assert_comtrade_holds(run / "export/run.cfg", run)
    assert_matlab_holds(run / "export/run.mat", run)
    assert RunFolder(run).summary["sentence"] in (run / "export/run.hdr").read_text()


def test_stored_exports_have_the_same_channels_and_fields():
    assert_comtrade_holds(STORED / "export/run.cfg", STORED / "ramp-run")
    assert_matlab_holds(STORED / "export/run.mat", STORED / "ramp-run")


def test_what_was_not_read_is_missing_and_late_cycles_keep_their_place(tmp_path):
    samples = [
        sample(0.0, "left", command=2**80),
        sample(0.375, "right", voltage_pu=0.9),
        sample(1.1, "left", late_s=0.6, voltage_pu=None, mode="safe"),
        sample(1.5, "left", voltage_pu=1.2),
    ]
    events = [
        SafetyEvent("left", "violation", "voltage", "Zürich \ud800", 1.4, None, command=2**80),
        SafetyEvent("right", "violation", "voltage", "", 0.6, 0.7),
    ]
    assert export(made_up(tmp_path, samples, events, bench="a,b\nü")) == 0
    found, read = channels(tmp_path / "export/run.cfg")
    assert read["left V"] == pytest.approx([400, math.nan, math.nan, 480], nan_ok=True)
    assert read["right V"] == pytest.approx([360, *[math.nan] * 3], nan_ok=True)
    assert (read["left safe"], read["left active"]) == ([0, 1, 0, 0], [1, 0, 0, 1])
    assert (read["left gap"], read["right gap"]) == ([0, 1, 1, 0], [0, 1, 1, 1])
    assert (read["left violation"], read["right violation"]) == ([0, 0, 1, 1], [0, 1, 0, 0])
    assert (found.station_name, found.trigger_time) == ("a_b__", pytest.approx(0.6, abs=1e-5))
    matlab = mat4py.loadmat(str(tmp_path / "export/run.mat"))["droopguard"]
    assert matlab["verdict"] == "none"
    assert np.ravel(matlab["inverters"]["time_s"][0]).tolist() == [0, 1.1, 1.5]


def test_one_phase_has_its_own_amperes(tmp_path):
    bench = made_up(tmp_path, [sample(0, "left", current_pu=1)]) / "bench.toml"
    bench.write_text(bench.read_text().replace("[base]", "[base]\nphases = 1"))
    assert export(tmp_path, "--out", tmp_path / "one.cfg") == 0
    assert channels(tmp_path / "one.cfg")[1]["left I"] == pytest.approx([75])
    assert not (tmp_path / "one.mat").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "mine.cfg"], "mine.dat exists"),
        (["--out", "a.csv"], "Give a .cfg file, a .mat file or a folder"),
        (["--out", "a.mat", "--format", "comtrade"], "a .mat file is matlab"),
        (["--out", "mine.dat/below"], "cannot write"),
    ],
)
def test_a_bad_target_is_refused(run, monkeypatch, capsys, words, message):
    monkeypatch.chdir(run)
    (run / "mine.dat").write_text("mine")
    assert export(".", *words) == 2
    assert message in capsys.readouterr().err
    assert (run / "mine.dat").read_text() == "mine"


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "holds no sample"),
        ([sample(0, "other")], "which run.json does not"),
        ([sample(1e12, "left")], "Use --format matlab"),
        ([sample(0, "left")] * 100, "an export takes at most"),
    ],
)
def test_a_run_that_cannot_be_exported_says_why(tmp_path, monkeypatch, capsys, samples, message):
    monkeypatch.setattr(columns, "MOST_TELEMETRY_BYTES", 2000)
    assert export(made_up(tmp_path, samples)) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "export").exists()


def test_charge_and_meters_follow_the_inverters_channels(tmp_path):
    """The meter's second reading failed, its third is of a dead bus, and its fourth is absent."""
    plain = {"kind": "forming", "soc_range_percent": None, "minimum_load_pu": None}
    units = {"battery": plain | {"soc_range_percent": [20, 90]}, "diesel": plain}
    samples = [sample(tick / 2, "battery", soc_percent=soc) for tick, soc in enumerate((60, None, 58, 57))]
    samples += [sample(tick / 2, "diesel") for tick in range(4)]
    events = [
        SafetyEvent("", "fault", "meter", "no answer", 0.5)
    ]  # mat4py cannot read an empty list of them.
    record(
        run := tmp_path / "run",
        samples,
        events,
        inverters=[*units],
        units=units,
        meters=["tie"],
        period_s=0.5,
    )
    metered = (
        MeterSample(0.0, "tie", 1.0, 50.0, 0.75, 0.1, True, 0.0, 0.0, 0.0),
        MeterSample(0.5, "tie"),
        MeterSample(1.0, "tie", 0.0, None, 0.0, 0.0, False),
    )
    (run / "meters.csv").write_bytes(METERS_HEADER + b"".join(map(meter_line, metered)))
    bench = site(tmp_path, ("[network]", '[[meter]]\nname = "tie"\nbus = 1\n[network]'))
    shutil.copy(bench, run / "bench.toml")
    assert export(run) == 0
    found, read = channels(run / "export/run.cfg")
    assert found.analog_channel_ids[25:28] == ["diesel Q max", "battery SoC", "tie V"]
    assert found.status_channel_ids[-3:] == ["diesel gap", "tie closed", "tie gap"]
    assert read["battery SoC"] == pytest.approx([60, math.nan, 58, 57], abs=1e-3, nan_ok=True)
    assert read["tie P"] == pytest.approx([75e3, math.nan, 0, math.nan], abs=1, nan_ok=True)
    assert (read["tie closed"], read["tie gap"]) == ([1, 0, 0, 0], [0, 1, 0, 1])
    meter = mat4py.loadmat(str(run / "export/run.mat"))["droopguard"]["meters"]
    assert meter["name"] == "tie"
    assert np.ravel(meter["voltage_v"]) == pytest.approx([400, math.nan, 0], nan_ok=True)
