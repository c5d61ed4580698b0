"""The parts as processes of their own, against mosquitto."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from hil.bench.read_bench import load_bench
from hil.builtin import SCENARIOS
from hil.certificates.obtain import obtain
from hil.telemetry.folder import RunFolder
from tests.mqtt import peer
from tests.runs import FOUR, NAMES, background, bench_file, emulator
from tests.support import ROOT, droopguard, mosquitto, wait_until

SAFE_W = 45_000
PATIENT = "[safety]\nlongest_gap_s = 60"
"""By default, an agent that a busy host holds up for a second rightly ends with no verdict."""


class Rig:
    def __init__(self, folder, broker, plant, watcher):
        self.folder, self.broker, self.plant, self.peer = folder, broker, plant, watcher
        self.bench = bench_file(folder, extra=PATIENT)
        self.url = f"mqtt://127.0.0.1:{broker.port}"

    def agent_words(self, name, bench=None):
        return (
            "agent",
            bench or self.bench,
            name,
            "--broker",
            self.url,
            "--emulator",
            f"127.0.0.1:{self.plant.port}",
        )

    @contextmanager
    def agents(self, *names, bench=None, env=None):
        with ExitStack() as stack:
            started = [
                stack.enter_context(
                    background(self.folder, *self.agent_words(name, bench), "--out", name, env=env)
                )
                for name in names
            ]
            for name in names:
                self.peer.status(name, mode="active")
            yield started

    def set_point_w(self, name):
        """As pysunspec2 reads it."""
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", self.plant.port + NAMES.index(name))
        device.scan()
        device.close()
        return device.DERCtlAC[0].WSet.cvalue

    def truth(self):
        self.plant.terminate()
        status = self.plant.wait(60)
        found = json.loads((self.folder / "truth.json").read_text())
        assert status == {"pass": 0, "fail": 1}[found["verdict"]]
        return found


@pytest.fixture(scope="module")
def _certified():
    """Or each agent would search for it, all at once, while a test waits."""
    obtain(load_bench(FOUR), "auto")


@pytest.fixture
def rig(tmp_path, _certified):
    with (
        mosquitto(tmp_path) as broker,
        emulator(tmp_path, FOUR, "--summary", "truth.json") as plant,
        peer(broker.port) as watcher,
    ):
        yield Rig(tmp_path, broker, plant, watcher)


@pytest.mark.real_time
def test_our_coordinator_drives_four_agents(rig):
    with rig.agents(*NAMES) as agents:
        done = droopguard("coordinator", FOUR, SCENARIOS / "tug-of-war.toml", "--broker", rig.url)
        assert done.returncode == 0, done.stderr
        for agent in agents:
            agent.terminate()
        assert [agent.wait(60) for agent in agents] == [0] * 4
    truth = rig.truth()
    assert truth["verdict"] == "pass"
    assert truth["extremes"]["current_pu"] > 0.8
    assert all(RunFolder(rig.folder / name).summary["commands"]["modified"] for name in NAMES)


@pytest.mark.real_time
def test_the_example_coordinator_drives_them_too(rig):
    example = ROOT / "examples" / "coordinator.py"
    assert "hil" not in example.read_text().replace("while", "")
    with rig.agents(*NAMES):
        words = [sys.executable, "-u", example, "127.0.0.1", str(rig.broker.port), "four-inverter", "600"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as coordinator:
            try:
                assert "Q may go down to" in coordinator.stdout.readline()
                wait_until(lambda: (rig.peer.status("inv3")["voltage_pu"] or 1) < 0.945, "the sag", 300)
            finally:
                coordinator.kill()
    truth = rig.truth()
    assert truth["verdict"] == "pass"
    assert truth["extremes"]["voltage_pu"][0] < 0.95


@pytest.mark.real_time
def test_bad_commands_are_refused_with_an_event_and_the_agent_carries_on(rig):
    rig.peer.publish("inv1/command", {"seq": 1, "token": "old:0", "p_pu": -1}, retain=True)
    with rig.agents("inv1") as (agent,):
        first_token = rig.peer.status("inv1")["token"]
        rig.peer.command("inv1", p_pu=0.5)
        for cause, shift in (("repeated", 0), ("out_of_order", -1)):
            taken = rig.peer.command("inv1", p_pu=0.5)
            rig.peer.publish("inv1/command", taken | {"seq": taken["seq"] + shift, "p_pu": -1})
            rig.peer.event("inv1", cause)
        rig.peer.publish("inv1/command", taken | {"seq": 900, "p_pu": float("nan")})
        rig.peer.publish("inv1/command", b"\x00 not json")
        rig.peer.publish("inv1/command", b" " * 2**20)
        wait_until(
            lambda: rig.peer.status("inv1")["time_s"] > int(first_token.split(":")[1]) / 1e3 + 2.1, "ageing"
        )
        rig.peer.publish("inv1/command", {"seq": 901, "token": first_token, "p_pu": -1})
        rig.peer.event("inv1", "expired")
        rig.peer.command("inv1", p_pu=0.55)
        agent.terminate()
        assert agent.wait(60) == 0
    record = RunFolder(rig.folder / "inv1")
    causes = {event.cause for event in record.events() if event.kind == "refusal"}
    assert causes >= {
        "retained",
        "repeated",
        "out_of_order",
        "not_finite",
        "malformed",
        "oversized",
        "expired",
    }
    assert {sample.p_requested_pu for sample in record.samples()} == {0.45, 0.5, 0.55}


@pytest.mark.real_time
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_the_safe_set_point_before_any_timer_could(rig, name):
    bench = bench_file(rig.folder, ("[link]", "[link]\nrevert_s = 600"), extra=PATIENT)
    with rig.agents("inv1", bench=bench) as (agent,):
        rig.peer.command("inv1", p_pu=0.55)
        agent.send_signal(getattr(signal, name))
        assert agent.wait(60) == 0
    assert rig.set_point_w("inv1") == SAFE_W
    wait_until(lambda: rig.peer.messages("presence", "inv1")[-1]["state"] == "offline", "the goodbye")


@pytest.mark.real_time
def test_after_sigkill_the_inverter_reverts_by_its_own_timer_and_a_new_agent_may_start(rig):
    with rig.agents("inv1") as (agent,):
        wait_until(
            lambda: rig.peer.command("inv1", p_pu=0.55) and rig.set_point_w("inv1") == 55_000, "the write"
        )
        agent.kill()
        wait_until(lambda: rig.set_point_w("inv1") == SAFE_W, "the revert")
    wait_until(lambda: rig.peer.messages("presence", "inv1")[-1]["state"] == "offline", "the will")
    assert RunFolder(rig.folder / "inv1").summary is None
    assert droopguard(*rig.agent_words("inv1"), "--duration", 1, "--out", rig.folder / "next").returncode == 0
    assert rig.truth()["verdict"] == "pass"


@pytest.mark.real_time
def test_control_resumes_after_mosquitto_restarts(rig):
    scenario = rig.folder / "sag.toml"
    scenario.write_text("duration_s = 600\n[[event]]\nat_s = 0\ndispatch = { q_pu = -1 }")
    with rig.agents(*NAMES), background(rig.folder, "coordinator", FOUR, scenario, "--broker", rig.url):
        rig.peer.status("inv3", q_limited_by="voltage")
        rig.broker.stop()
        events = rig.folder / "inv3" / "events.jsonl"
        wait_until(lambda: '"broker"' in events.read_text(), "the fault")
        rig.broker.start()
        for name in NAMES:
            rig.peer.status(name, mode="active", q_requested_pu=-1)
        assert any(sample.mode == "safe" for sample in RunFolder(rig.folder / "inv3").samples())
    assert rig.truth()["verdict"] == "pass"


@pytest.mark.real_time
def test_a_second_agent_is_refused_and_the_first_carries_on(rig):
    with rig.agents("inv1") as (first,):
        second = droopguard(*rig.agent_words("inv1"), "--out", rig.folder / "second")
        assert second.returncode == 3
        assert "already has an agent" in second.stderr
        (rig.folder / "elsewhere").mkdir()
        with mosquitto(rig.folder / "elsewhere") as other:
            words = *rig.agent_words("inv1"), "--broker", f"mqtt://127.0.0.1:{other.port}", "--duration", 5
            third = droopguard(*words, "--out", rig.folder / "third")
        assert third.returncode == 3
        assert "another controller" in third.stderr
        rig.peer.command("inv1", p_pu=0.55)
        assert first.poll() is None
        assert rig.peer.messages("presence", "inv1")[-1]["state"] == "online"


@pytest.mark.real_time
def test_the_emergency_stop_latches_every_agent_until_it_is_cleared(rig):
    with rig.agents("inv0", "inv1"):
        rig.peer.command("inv1", p_pu=0.55)
        half_edited = bench_file(rig.folder, ("droop_p = 2.43", "droop_p = "))
        done = droopguard("stop", half_edited, "--broker", rig.url)
        assert "inv0, inv1: latched" in done.stdout
        assert (done.returncode, "no confirmation from inv2, inv3" in done.stderr) == (3, True)
        status = rig.peer.status("inv1", mode="stopped", p_applied_pu=0.45)
        rig.peer.publish("inv1/command", {"seq": 500, "token": status["token"], "p_pu": 0.6})
        rig.peer.event("inv1", "stopped")
        with background(rig.folder, *rig.agent_words("inv2")) as late:
            rig.peer.status("inv2", mode="stopped")
            assert "the broker is lost" not in late.log.read_text()
            assert droopguard("stop", FOUR, "--broker", rig.url, "--clear").returncode == 0
        assert rig.peer.status("inv1", mode="active")["p_applied_pu"] == 0.45, "the old command stays dropped"


@pytest.mark.sockets  # It waits for periods of 10 s, which any host keeps up with.
def test_a_stop_waits_for_an_agent_with_a_long_period(rig):
    slow = bench_file(rig.folder, ("period_s = 0.02", "period_s = 10"))
    with rig.agents("inv0", bench=slow):
        assert "inv0: latched" in droopguard("stop", slow, "--broker", rig.url).stdout


@pytest.mark.sockets
def test_a_stop_that_reaches_no_agent_is_a_failure(rig):
    done = droopguard("stop", FOUR, "--broker", rig.url)
    assert (done.returncode, "No agent of four-inverter answered" in done.stdout) == (3, True)


@pytest.mark.real_time
def test_an_agent_refuses_another_inverters_port(rig):
    done = droopguard(
        *rig.agent_words("inv0"), "--emulator", f"127.0.0.1:{rig.plant.port + 1}", cwd=rig.folder
    )
    assert (done.returncode, "the emulated inv1" in done.stderr) == (2, True), done.stderr


@pytest.mark.real_time
def test_a_flood_is_refused_while_control_goes_on_and_a_stop_gets_through(rig):
    with rig.agents("inv1") as (agent,):
        token = rig.peer.status("inv1")["token"]
        for seq in range(30_000):
            command = json.dumps({"source": "flood", "seq": seq, "token": token, "p_pu": 0.5})
            rig.peer.client.publish(f"{rig.peer.root}/inv1/command", command)
            rig.peer.client.publish(f"{rig.peer.root}/coordinator", b"")
        rig.peer.event("inv1", "flood")
        rig.peer.publish("stop", b"")
        rig.peer.status("inv1", mode="stopped", p_applied_pu=0.45)
        assert agent.poll() is None


@pytest.mark.real_time
def test_hosts_need_not_agree_on_the_time(rig, monkeypatch):
    (rig.folder / "skew").mkdir()
    (rig.folder / "skew" / "sitecustomize.py").write_text(
        "import time\n"
        "wall, steady = time.time, time.monotonic\n"
        "time.time, time.monotonic = (lambda: wall() - 7200), (lambda: steady() + 86400)\n"
    )
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(rig.folder / "skew"), prepend=os.pathsep)
        with rig.agents("inv1", "inv3"):
            patch.undo()
            done = droopguard("coordinator", FOUR, SCENARIOS / "redispatch.toml", "--broker", rig.url)
    assert done.returncode == 0, done.stderr
    record = RunFolder(rig.folder / "inv1")
    assert record.path.stat().st_mtime - record.manifest["started_unix_s"] > 7000, "the clock was skewed"
    assert 0.6 in {sample.p_applied_pu for sample in record.samples()}


@pytest.mark.real_time
def test_an_agent_loads_no_solver(rig):
    words = [*map(str, rig.agent_words("inv0")), "--duration", "0.2", "--out", str(rig.folder / "run")]
    code = f"import sys; from hil.cli import main; main({words!r}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "hil.agent.agent" in loaded
    assert not {"cvxpy", "sympy", "matplotlib", "pandas"} & set(loaded)


@pytest.mark.real_time
def test_missing_parts_give_no_verdict(rig):
    lonely = droopguard(
        "coordinator", FOUR, SCENARIOS / "redispatch.toml", "--broker", rig.url, "--wait", 0.3
    )
    assert (lonely.returncode, "no agent for inv1, inv3" in lonely.stderr) == (3, True)
    rig.truth()
    no_device = droopguard(*rig.agent_words("inv0"), cwd=rig.folder)
    assert (no_device.returncode, str(rig.plant.port) in no_device.stderr) == (3, True)
    rig.broker.stop()
    no_broker = droopguard(*rig.agent_words("inv0"), cwd=rig.folder)
    assert (no_broker.returncode, "cannot use the broker" in no_broker.stderr) == (3, True)
    assert not list(rig.folder.glob("runs/*"))
