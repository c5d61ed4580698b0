"""TLS, passwords and the shipped access rules, against mosquitto."""

import os
import subprocess

import pytest

from hil.errors import InputError
from hil.messaging.address import BrokerAddress
from tests.hil.live.rig import request, star_bench, wait_for_page
from tests.mqtt import peer
from tests.ports import free_port
from tests.runs import FOUR, background, emulator, scenario_file
from tests.support import ROOT, droopguard, mosquitto, program, wait_until

USERS = ("coordinator", "agent", "viewer")


def login(user):
    return user, f"hush-{user}-7"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem"
    words = f"req -x509 {key} -out cert.pem -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True)
    (folder / "passwords").write_text("".join(":".join(login(user)) + "\n" for user in USERS))
    subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True)
    settings = (
        f"certfile {folder}/cert.pem\nkeyfile {folder}/key.pem\nallow_anonymous false\n"
        f"password_file {folder}/passwords\nacl_file {ROOT}/docker/mosquitto/acl"
    )
    with mosquitto(folder, settings) as broker:
        broker.ca_file, broker.url = folder / "cert.pem", f"mqtts://127.0.0.1:{broker.port}"
        yield broker


def environment(broker, user, **more):
    names = dict(zip(("USERNAME", "PASSWORD"), login(user), strict=True), CA_FILE=str(broker.ca_file)) | more
    return os.environ | {f"DROOPGUARD_MQTT_{name}": value for name, value in names.items()}


@pytest.mark.real_time
def test_a_run_logs_in_over_tls_and_leaks_no_password(secured, tmp_path):
    name, password = login("coordinator")
    env = environment(secured, "agent", COORDINATOR_USERNAME=name, COORDINATOR_PASSWORD=password)
    scenario = scenario_file(tmp_path, 2, (0.2, "dispatch = { q_pu = -1 }"))
    done = droopguard("run", FOUR, scenario, "--broker", secured.url, "--out", tmp_path / "run", env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "0 of 0" not in done.stdout
    assert "hush" not in done.stdout + done.stderr + "".join(
        path.read_text() for path in (tmp_path / "run").iterdir()
    )


@pytest.mark.real_time
def test_the_live_page_logs_in_as_the_coordinator_and_its_note_is_recorded(secured, tmp_path):
    name, password = login("coordinator")
    env = environment(secured, "agent", COORDINATOR_USERNAME=name, COORDINATOR_PASSWORD=password)
    words = star_bench(tmp_path, 1), scenario_file(tmp_path, 600), "--filter", "off", "--broker", secured.url
    with background(tmp_path, "run", *words, "--live", port := free_port(), env=env) as run:
        wait_for_page(run)
        wait_until(lambda: request(port, "/note", {"text": "hello"}).status == 200, "the note's receipt")
        assert "hush" not in request(port, "/").text


@pytest.mark.real_time
def test_commands_that_the_broker_drops_are_no_pass(secured, tmp_path):
    scenario = scenario_file(tmp_path, 3, (0.2, "dispatch = { q_pu = -1 }"))
    done = droopguard(
        "run", FOUR, scenario, "--broker", secured.url, env=environment(secured, "agent"), cwd=tmp_path
    )
    assert (done.returncode, "access rules" in done.stdout) == (3, True)


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("wrong", "said"), [({"PASSWORD": "hush-wrong"}, "authorized"), ({"CA_FILE": ""}, "certificate")]
)
def test_a_failed_login_is_named(secured, wrong, said):
    done = droopguard("stop", FOUR, "--broker", secured.url, env=environment(secured, "coordinator", **wrong))
    assert done.returncode == 3
    assert said in done.stderr
    assert "hush" not in done.stderr


@pytest.mark.real_time
def test_only_the_coordinator_may_command_or_stop(secured, tmp_path):
    def client(user):
        return peer(secured.port, login=login(user), ca_file=secured.ca_file)

    with emulator(tmp_path) as plant, client("coordinator") as boss:
        words = "agent", FOUR, "inv1", "--broker", secured.url, "--emulator", f"127.0.0.1:{plant.port}"
        with background(tmp_path, *words, env=environment(secured, "agent")):
            for user in ("agent", "viewer"):
                with client(user) as other:
                    token = boss.status("inv1")["token"]
                    other.publish("inv1/command", {"source": user, "seq": 1, "token": token, "p_pu": 0.1})
                    other.publish("stop", {"stop": True})
            boss.command("inv1", p_pu=0.55)
            assert {status["p_requested_pu"] for status in boss.messages("status")} == {0.45, 0.55}
            refused = droopguard("stop", FOUR, "--broker", secured.url, env=environment(secured, "viewer"))
            assert (refused.returncode, "may not publish" in refused.stderr) == (3, True)


@pytest.mark.parametrize("url", ["mqtt://me:hush@127.0.0.1", "mqtt://127.0.0.1?password=hush"])
def test_a_secret_in_the_url_is_refused_and_not_echoed(url):
    with pytest.raises(InputError, match="DROOPGUARD_MQTT_PASSWORD") as caught:
        BrokerAddress.parse(url)
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize("url", ["127.0.0.1:1883", "http://127.0.0.1", "mqtt://", "mqtt://127.0.0.1:99999"])
def test_a_bad_url_shows_the_right_form(url):
    with pytest.raises(InputError, match="mqtt://HOST:PORT"):
        BrokerAddress.parse(url)
