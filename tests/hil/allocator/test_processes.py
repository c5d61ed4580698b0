"""`pooled` in real time: allocators that are killed, and agents that run apart behind the stack's ACL."""

import json
import os
import signal
import subprocess
from contextlib import ExitStack

import pytest

from droopguard import Lab
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain
from hil.cli import main
from tests.mqtt import peer
from tests.runs import background, emulator
from tests.support import ROOT, droopguard, mosquitto, program, wait_until

pytestmark = pytest.mark.real_time


PAIR = BENCHES / "pair.toml"


@pytest.fixture
def certificate(tmp_path):
    found = obtain(load_bench(PAIR), "pooled").certificate
    (tmp_path / "pooled.json").write_text(found.to_json())
    return found


def test_a_run_outlives_the_killing_of_its_allocator(certificate, tmp_path, capsys):
    beyond = certificate.data["inverters"]["left"]["p"][1] + 0.01
    with Lab(PAIR, clock="real", out=tmp_path / "run") as lab:
        lab.send("right", q_pu=0.11)
        lab.wait(1)
        os.kill(lab._session.exchange._child.process.pid, signal.SIGKILL)
        lab.send("left", p_pu=beyond)
        wait_until(lambda: lab.wait(0.2) or lab.status("left").p_applied_pu == beyond, "a new allocator")
        result = lab.finish()
    assert result.passed, result.summary["sentence"]
    assert "the allocator's process ended" in capsys.readouterr().err
    assert main(["verify", str(result.folder)]) == 0


def login(user):
    return os.environ | {"DROOPGUARD_MQTT_USERNAME": user, "DROOPGUARD_MQTT_PASSWORD": user}


def test_agents_apart_follow_an_allocator_and_check_it(certificate, tmp_path):
    beyond, passwords = certificate.data["inverters"]["left"]["p"][1] + 0.01, tmp_path / "passwords"
    passwords.touch()
    for user in ("agent", "allocator", "coordinator"):
        subprocess.run([program("mosquitto_passwd"), "-b", passwords, user, user], capture_output=True)
    with ExitStack() as stack:
        settings = f"password_file {passwords}\nacl_file {ROOT / 'docker/mosquitto/acl'}"
        port = stack.enter_context(mosquitto(tmp_path, settings)).port
        plant = stack.enter_context(emulator(tmp_path, PAIR, inverters=2))
        coordinator = stack.enter_context(peer(port, "pair", ("coordinator",) * 2))
        shared = "--broker", f"mqtt://127.0.0.1:{port}", "--certificate", "pooled.json"
        where = "--emulator", f"127.0.0.1:{plant.port}"

        def agent(name):
            words = "agent", PAIR, name, *where, *shared, "--out", name
            return stack.enter_context(background(tmp_path, *words, env=login("agent")))

        allocator = stack.enter_context(
            background(tmp_path, "allocator", PAIR, *shared, env=login("allocator"))
        )
        agents = [agent("left")]
        coordinator.status("left", mode="active")
        words = "agent", PAIR, "right", *where, *shared[:2], "--filter", "off"
        refused = droopguard(*words, env=login("agent"), cwd=tmp_path, timeout=120)
        assert (refused.returncode, "left has the filter 'pooled'" in refused.stderr) == (2, True)
        agents.append(agent("right"))
        wait_until(lambda: "It is granting" in allocator.log.read_text(), "a whole term")
        coordinator.command("left", p_pu=beyond)
        coordinator.status("left", p_applied_pu=beyond)

        # Whoever has the allocator's login still cannot make an agent take what is not proven.
        forger = stack.enter_context(peer(port, "pair", ("allocator",) * 2))
        forger.client.subscribe(f"{forger.root}/grant")
        grant = wait_until(lambda: [(t, p) for t, p in forger.heard if b'"lots"' in p], "a grant")[0][1]
        allocator.kill()
        wide = dict.fromkeys(("proven", "box", "ceiling"), (-1, 0.5, -0.8, 0.8))
        forged = json.loads(grant) | {"number": 10**6, "lots": {"left": wide, "right": wide}}
        forger.publish("grant", forged)
        assert "not proven" in coordinator.event("left", "grant")["message"]
        coordinator.command("left", p_pu=1.0)
        assert coordinator.status("left", p_limited_by="allocator")["reach"]["p_max_pu"] < 0.8

        for process in (*agents, plant):
            process.terminate()
            assert process.wait(60) == 0, process.log.read_text()
    assert main(["verify", str(tmp_path / "left")]) == 0
