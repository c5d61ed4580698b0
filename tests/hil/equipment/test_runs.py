"""Equipment in armed runs from the command line. The inverters are an emulator, taken for hardware."""

import json
import signal
import subprocess
import sys
import time

import pytest

from hil.builtin import BENCHES
from tests.hil.equipment.rig import Cabinet, device, equipped
from tests.runs import background, emulator, scenario_file
from tests.support import wait_until

pytestmark = pytest.mark.real_time


STEP, TRIP = "load = { bus = 3, p_kw = 30, q_kvar = 6 }", "line = { from = 2, to = 3, closed = false }"
ARMED = "--filter", "box", "--arm", "--out", "run"


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with emulator(tmp_path_factory.mktemp("emulator"), BENCHES / "pair.toml", inverters=2) as process:
        yield process.port


def test_a_signal_puts_the_equipment_back(tmp_path, port):
    cabinet = Cabinet()
    with cabinet.served() as url:
        bench = equipped(tmp_path, device(url, "load-bank.toml"), device(url, "breaker.toml"), port)
        with background(
            tmp_path, "run", bench, scenario_file(tmp_path, 600, (0, STEP), (0.2, TRIP)), *ARMED
        ) as run:
            wait_until(lambda: cabinet.state == (1, 300, 60, False) or run.poll() is not None, "the events")
            run.send_signal(signal.SIGTERM)
            assert run.wait(60) == 3 and "SIGTERM stopped the run" in run.log.read_text(), run.log.read_text()
    assert cabinet.state == Cabinet().state
    assert (tmp_path / "run/inputs/load-bank.toml").exists()


def test_the_scenario_waits_for_the_operator(tmp_path, port):
    cabinet = Cabinet()
    with cabinet.served() as url:
        bench = equipped(tmp_path, device(url, "load-bank.toml"), "operator = true", port)
        words = "run", bench, scenario_file(tmp_path, 1, (0.2, TRIP), (0.4, STEP)), *ARMED
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([sys.executable, "-m", "hil", *words], cwd=tmp_path, text=True, **pipes) as run:
            prompt = next(line for line in run.stderr if "OPERATOR" in line)
            time.sleep(1.2)
            assert not cabinet.writes and run.poll() is None
            said, warned = run.communicate("\n", 60)
    assert "set the line from bus 2 to bus 3 to open" in prompt and "closed (only in phase)" in warned
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    person, bank = summary["actions"]
    assert run.returncode == 0, said
    assert (person["by"], person["planned_s"]) == ("operator", 0.2) and person["done_s"] > 1.4
    assert bank["planned_s"] == pytest.approx(person["done_s"] + 0.2, abs=0.05) and bank["done_s"]
    assert summary["duration_s"] == pytest.approx(person["done_s"] + 0.8, abs=0.05)
