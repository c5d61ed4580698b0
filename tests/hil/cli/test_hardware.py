"""Runs on "hardware": an emulator in another process, which the bench names as devices."""

import json
import signal

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from hil import api
from hil.telemetry.folder import RunFolder
from tests.runs import FOUR, as_hardware, background, bench_file, emulator, play, scenario_file
from tests.support import droopguard, wait_until

pytestmark = pytest.mark.real_time


SAG = (0.5, "dispatch = { q_pu = -1 }")
WIDE = ("--filter", "sampled")
"""On this bench, `ramp` lets too little of a command through to see."""


@pytest.fixture
def lab(tmp_path):
    with emulator(tmp_path, FOUR, "--summary", "truth.json") as plant:
        yield plant


def controls(port):
    """All of model 704, as pysunspec2 reads it."""
    device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port)
    device.scan()
    device.close()
    return {name: point.cvalue for name, point in device.DERCtlAC[0].points.items()}


def test_without_arm_nothing_is_written_and_the_would_be_writes_are_recorded(tmp_path, lab):
    before = controls(lab.port)
    run = play(
        tmp_path,
        scenario_file(tmp_path, 2, SAG),
        as_hardware(tmp_path, lab.port),
        clock="real",
        filter="sampled",
    )
    assert controls(lab.port) == before
    assert run.summary["extremes"]["voltage_pu"][0] > 0.999
    assert any(sample.mode == "shadow" and -1 < sample.q_applied_pu < 0 for sample in run.samples("inv0"))
    assert "Shadow mode" in run.summary["sentence"]


def test_armed_the_filter_holds_and_the_verdict_is_called_sampled(tmp_path, lab):
    run = play(
        tmp_path,
        scenario_file(tmp_path, 3, SAG),
        as_hardware(tmp_path, lab.port),
        clock="real",
        filter="sampled",
        arm=True,
    )
    assert run.summary["verdict"] == "pass"
    assert set(run.summary["evidence"].values()) == {"sampled"}
    assert 0.9 < run.summary["extremes"]["voltage_pu"][0] < 0.96
    after = controls(lab.port)
    assert (after["VarSet"], after["VarSetRvrt"], after["WSetRvrt"]) == (5500, 5500, 47_800)
    assert "--arm" not in run.record.manifest["repeat"]


def test_unfiltered_hardware_needs_a_second_flag(tmp_path, lab):
    before = controls(lab.port)
    words = (
        "run",
        as_hardware(tmp_path, lab.port),
        scenario_file(tmp_path, 2, SAG),
        "--arm",
        "--filter",
        "off",
    )
    refused = droopguard(*words, cwd=tmp_path)
    assert (refused.returncode, "--allow-unfiltered" in refused.stderr) == (2, True)
    assert controls(lab.port) == before
    assert droopguard(*words, "--allow-unfiltered", cwd=tmp_path).returncode == 1


@pytest.mark.parametrize(
    ("change", "extra", "said"),
    [
        (("power_kva = 100", "power_kva = 150"), "", "but it is rated 100000 VA"),
        (("voltage_v = 480", "voltage_v = 400"), "", "nominal voltage is 480 V"),
        (("[link]", "[link]"), "[tolerance]\nfrequency_hz = 0.001", "frequency moves in steps of 0.01 Hz"),
    ],
)
def test_a_device_that_does_not_fit_the_bench_is_not_armed(tmp_path, lab, change, extra, said):
    before = controls(lab.port)
    with pytest.raises(api.InputError, match=said):
        play(
            tmp_path,
            scenario_file(tmp_path, 1),
            as_hardware(tmp_path, lab.port, change, extra=extra),
            clock="real",
            filter="sampled",
            arm=True,
        )
    assert controls(lab.port) == before


def test_one_inverter_outside_the_safe_set_keeps_all_from_being_armed(tmp_path):
    wide = ("voltage_pu = [0.90, 1.10]", "voltage_pu = [0.5, 1.5]")
    sagging = bench_file(tmp_path, wide, ('name = "inv3"', 'name = "inv3"\nv0_pu = 0.72'))
    with emulator(tmp_path, sagging) as lab:
        before = controls(lab.port)
        with pytest.raises(api.BenchFailure, match=r"was not armed.*outside"):
            play(
                tmp_path,
                scenario_file(tmp_path, 1),
                as_hardware(tmp_path, lab.port),
                clock="real",
                filter="sampled",
                arm=True,
            )
        assert controls(lab.port) == before


def test_an_exception_leaves_the_safe_set_point(tmp_path, lab, monkeypatch):
    def break_after_a_while(*_, _calls=[]):  # noqa: B006
        _calls.append(None)
        if len(_calls) > 40:
            raise ZeroDivisionError

    monkeypatch.setattr("hil.agent.supervisor.Supervisor.intervene", break_after_a_while)
    bench = as_hardware(tmp_path, lab.port, ("[link]", "[link]\nrevert_s = 600"))
    scenario = scenario_file(tmp_path, 60, SAG)
    with pytest.raises(ZeroDivisionError):
        api.run(bench, scenario, clock="real", filter="sampled", arm=True, out=tmp_path / "run")
    record = RunFolder(tmp_path / "run")
    assert min(sample.q_applied_pu for sample in record.samples()) < 0
    assert record.summary["verdict"] == "none"
    assert controls(lab.port)["VarSet"] == 5500


def test_ctrl_c_leaves_the_safe_set_point_and_no_verdict(tmp_path, lab):
    bench = as_hardware(tmp_path, lab.port, ("[link]", "[link]\nrevert_s = 600"))
    with background(
        tmp_path, "run", bench, scenario_file(tmp_path, 600, SAG), *WIDE, "--arm", "--out", "run"
    ) as run:
        wait_until(lambda: (controls(lab.port)["VarSet"] or 0) < 0, "the command")
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 3
    assert controls(lab.port)["VarSet"] == 5500
    assert "SIGINT" in json.loads((tmp_path / "run" / "summary.json").read_text())["sentence"]


def test_a_device_that_dies_for_good_gives_no_verdict(tmp_path, lab):
    words = "run", as_hardware(tmp_path, lab.port), scenario_file(tmp_path, 5, SAG), "--arm", "--out", "run"
    with background(tmp_path, *words, *WIDE) as run:
        wait_until(lambda: (controls(lab.port)["VarSet"] or 0) < 0, "the command")
        lab.kill()
        assert run.wait(120) == 3
    assert "could not be confirmed" in run.log.read_text()


def test_a_mixed_bench_shadows_its_hardware_and_says_what_it_cannot_show(tmp_path, lab):
    before = controls(lab.port + 3)
    with pytest.warns(UserWarning, match="share no wire"):
        run = play(
            tmp_path,
            scenario_file(tmp_path, 3, SAG),
            as_hardware(tmp_path, lab.port, names=["inv3"]),
            filter="sampled",
            clock="real",
        )
    assert controls(lab.port + 3) == before
    assert run.summary["evidence"] == {
        "inv0": "simulated",
        "inv1": "simulated",
        "inv2": "simulated",
        "inv3": "sampled",
    }
    assert run.summary["extremes_by_inverter"]["inv0"]["voltage_pu"][0] < 0.96


def test_hardware_cannot_run_on_the_virtual_clock(tmp_path, lab):
    with pytest.raises(api.InputError, match="is hardware"):
        play(tmp_path, scenario_file(tmp_path, 1), as_hardware(tmp_path, lab.port), clock="virtual")
