"""More than four inverters on the real clock, where the emulator is a process of its own."""

import json
import signal

import psutil
import pytest

from hil.builtin import BENCHES
from tests.runs import background, play, scenario_file
from tests.support import wait_until

pytestmark = pytest.mark.real_time


CIGRE = BENCHES / "cigre-lv.toml"
SAG = (0.2, "dispatch = { q_pu = -9 }")


@pytest.mark.parametrize(("name", "verdict"), [("off", "fail"), ("auto", "pass")])
def test_its_true_state_gives_the_verdict_that_the_virtual_clock_gives(tmp_path, name, verdict):
    trip = (0.1, 'fault = { kind = "alarm", inverters = ["c5"], duration_s = 0.2 }')
    scenario = scenario_file(tmp_path, 4, trip, SAG)
    real, virtual = (
        play(tmp_path, scenario, CIGRE, filter=name, clock=clock) for clock in ("real", "virtual")
    )
    assert (real.summary["verdict"], virtual.summary["verdict"]) == (verdict, verdict)
    assert set(real.summary["evidence"].values()) == {"simulated"}
    assert "alarm" in real.causes("fault", "c5")
    assert real.causes("violation") == virtual.causes("violation")
    assert real.summary["losses_pu"][0] == pytest.approx(virtual.summary["losses_pu"][0])
    lowest = (run.summary["extremes"]["voltage_pu"][0] for run in (real, virtual))
    assert next(lowest) == pytest.approx(next(lowest), abs=0.03)


@pytest.mark.parametrize(("victim", "cause"), [("emulator", "emulator's process ended"), ("run", "SIGINT")])
def test_a_run_that_is_cut_short_has_no_verdict_and_leaves_no_process(tmp_path, victim, cause):
    out = tmp_path / "run"
    with background(tmp_path, "run", CIGRE, scenario_file(tmp_path, 600, SAG), "--out", out) as run:
        telemetry = out / "telemetry.csv"
        wait_until(lambda: telemetry.exists() and telemetry.read_text().count("\n") > 100, "samples", 300)
        (emulator,) = (
            c for c in psutil.Process(run.pid).children() if "hil.emulator.plant_process" in c.cmdline()
        )
        if victim == "emulator":
            emulator.kill()
        else:
            run.send_signal(signal.SIGINT)
        assert run.wait(60) == 3
    sentence = json.loads((out / "summary.json").read_text())["sentence"]
    assert cause in sentence
    assert ("could not be confirmed" in run.log.read_text()) == (victim == "emulator")
    assert "Traceback" not in run.log.read_text()
    assert not emulator.is_running()
