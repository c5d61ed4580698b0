"""The compose file, checked and then acted out by local processes. No container is run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from hil.builtin import BENCHES
from hil.telemetry.folder import RunFolder
from tests.influx import Influx, assert_stored
from tests.mqtt import peer
from tests.ports import free_port, listening
from tests.support import ROOT, droopguard, program, wait_until

DOCKER = ROOT / "docker"
TEXT = (DOCKER / "compose.yaml").read_text()
COMPOSE = yaml.safe_load(TEXT)
SERVICES = COMPOSE["services"]
SECRETS = {
    name: f"{name.lower()}-$1" + (":a" if name.startswith("MQTT") else "")
    for name in re.findall(r"^(\w+)=$", (DOCKER / ".env.example").read_text(), re.M)
}
START_S = 300
"""The agents' `start_period`, in which the first finds a certificate."""
AGENTS = ["inv0", "inv1", "inv2", "inv3"]
LAB = {"lab-agent", "lab-allocator", "lab-coordinator"}


def as_compose_reads_it(mode, **more):
    variables = os.environ | SECRETS | {"COMPOSE_PROFILES": mode} | more
    command = [program("docker-compose"), "--env-file", ".env.example", "config"]
    return subprocess.run(command, cwd=DOCKER, env=variables, capture_output=True, text=True)


def test_it_fits_the_compose_schema():
    command = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", DOCKER / "compose.yaml"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_every_mount_and_every_copied_file_exists():
    for service in SERVICES.values():
        for source in (mount.split(":")[0] for mount in service["volumes"]):
            assert (DOCKER / source).exists() if source.startswith(".") else source in COMPOSE["volumes"]
        if build := service.get("build"):
            assert (DOCKER / build["context"] / build["dockerfile"]).is_file()
    for name in re.findall(r"^COPY --chown=472:0 (\S+)", (DOCKER / "grafana/Dockerfile").read_text(), re.M):
        assert (DOCKER / "grafana" / name).is_dir()
    lines = re.findall(r"^COPY (?!--from)(.+) \S+$", (DOCKER / "Dockerfile").read_text(), re.M)
    copied = " ".join(lines).split()
    assert copied == re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.M)
    assert [name for name in copied if not (ROOT / name).exists()] == []


def test_it_is_pinned_watched_and_closed():
    dockerfile = (DOCKER / "Dockerfile").read_text()
    images = [service["image"] for service in SERVICES.values() if "image" in service]
    images += re.findall(r"^FROM (\S+)", (DOCKER / "grafana/Dockerfile").read_text(), re.M)
    assert all(
        re.search(r":\d+\.\d+\.\d+", image) for image in images + re.findall(r"FROM (\S+)", dockerfile)
    )
    assert re.findall(r"^USER (\S+)", dockerfile, re.M) == ["10001"]
    assert set(re.findall(r"\$\{(\w+):\?", TEXT)) == SECRETS.keys()
    for service in SERVICES.values():
        assert service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service.get("environment", {}).items():
            no_default = r"\$\{\w+:\?.*\}|\$\{MQTT_ALLOCATOR_PASSWORD:-\}"
            assert not name.endswith(("PASSWORD", "TOKEN")) or re.fullmatch(no_default, value)


@pytest.mark.parametrize(
    ("mode", "choice", "bench"),
    [
        ("lab", "", {"lab-agent"}),
        ("lab", "pooled", {"lab-agent", "lab-allocator"}),
        ("lab", "screened", {"lab-agent", "lab-allocator"}),
        ("emulated", "pooled", {"emulator", "coordinator", *AGENTS}),
        ("", "", set()),
    ],
)
def test_compose_runs_one_bench_and_knows_the_other_so_that_it_takes_it_down(mode, choice, bench):
    done = as_compose_reads_it(mode, LAB_FILTER=choice)
    assert done.returncode == 0, done.stderr
    lasting = {
        key: each for key, each in yaml.safe_load(done.stdout)["services"].items() if "profiles" not in each
    }
    assert lasting.keys() == SERVICES.keys() - {"lab-coordinator"}
    running = {key for key, each in lasting.items() if each.get("deploy", {}).get("replicas", 1)}
    assert running == {"mosquitto", "influxdb", "grafana", *bench}
    assert all(lasting[key].get("depends_on", {}).keys() <= running for key in running)
    assert lasting["mosquitto"]["environment"]["MODE"] == (mode or "none")


def test_both_benches_at_once_are_refused():
    done = as_compose_reads_it("lab,emulated")
    assert (done.returncode != 0, "-in-lab,emulated" in done.stderr) == (True, True)


def test_only_the_labs_own_files_are_mounted_for_a_user_other_than_root():
    """The others are read by root, whatever the umask. SELinux wants a label on each."""
    binds = {(key, mount) for key, each in SERVICES.items() for mount in each["volumes"] if mount[0] == "."}
    assert {key for key, _ in binds} == {"mosquitto", "influxdb", *LAB}
    assert all(mount.endswith(":ro,z") for _, mount in binds)


def test_a_clone_with_windows_line_ends_keeps_the_scripts_whole(tmp_path):
    shutil.copy(ROOT / ".gitattributes", tmp_path)
    shutil.copytree(DOCKER / "mosquitto", tmp_path / "docker/mosquitto")
    for words in ("init -q", "add .", "checkout-index -a --prefix=clone/"):
        subprocess.run([program("git"), "-c", "core.autocrlf=true", *words.split()], cwd=tmp_path, check=True)
    for path in (DOCKER / "mosquitto").iterdir():
        assert (tmp_path / "clone/docker/mosquitto" / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("password", "token", "said"),
    [
        ("x" * 7, "t", "8 to 72"),
        ("x" * 73, "t", "8 to 72"),
        ("x" * 8, "a:b", 'no ":"'),
        ("x" * 8, "t", "started influxd"),
        ("x:" * 36, "t", "started influxd"),
    ],
)
def test_influxdb_starts_only_with_secrets_that_it_can_take(password, token, said):
    script = (DOCKER / "influxdb/start.sh").read_text().replace("/entrypoint.sh", "echo started")
    secrets = {"DOCKER_INFLUXDB_INIT_PASSWORD": password, "DOCKER_INFLUXDB_INIT_ADMIN_TOKEN": token}
    done = subprocess.run(["sh", "-c", script], env=os.environ | secrets, capture_output=True, text=True)
    assert said in done.stdout + done.stderr
    assert (done.returncode == 0) == ("started" in done.stdout)


class Stack:
    """Starts services by their own commands, with hosts, ports and mounts turned into local ones."""

    def __init__(self, folder, influx, cleanup, mode):
        self.folder, self.cleanup, self.variables = folder, cleanup, SECRETS | {"COMPOSE_PROFILES": mode}
        self.ports = {port: free_port() for port in (1883, 1884, 1885)}
        self.emulator_port = free_port(4)
        self.local = {
            "-p 1883": f"-p {self.ports[1883]}",
            "influxdb:8086": f"127.0.0.1:{influx.port}",
            "emulator:5020": f"127.0.0.1:{self.emulator_port}",
            "0.0.0.0": "127.0.0.1",
            "5020": str(self.emulator_port),
            "/mosquitto/": f"{folder}/mosquitto/",
        }
        for port, local in self.ports.items():
            self.local[f"mosquitto:{port}"] = f"127.0.0.1:{local}"
            self.local[f"listener {port}"] = f"listener {local} 127.0.0.1"
            self.local[f":{port:04X}"] = f":{local:04X}"
        (folder / "mosquitto" / "data").mkdir(parents=True)
        for path in shutil.copytree(DOCKER / "mosquitto", folder / "mosquitto" / "config").iterdir():
            path.write_text(self.localise(path.read_text()))

    def localise(self, text, mounts=()):
        in_lab = any(mount.startswith("./lab:/bench:") for mount in mounts)
        local = self.local | {"/bench/": f"{self.folder / 'lab' if in_lab else BENCHES.parent}/"}
        return re.sub("|".join(map(re.escape, local)), lambda found: local[found[0]], text)

    def interpolate(self, text):
        def value(found):
            return "$" if found[0] == "$$" else self.variables.get(found[1], found[2])

        return re.sub(r"\$\$|\$\{(\w+):[-?]([^}]*)\}", value, text)

    def environment(self, name):
        given = {key: self.interpolate(value) for key, value in SERVICES[name].get("environment", {}).items()}
        path = [Path(sys.executable).parent, Path(program("mosquitto")).parent, os.environ["PATH"]]
        return os.environ | given | {"PATH": os.pathsep.join(map(str, path))}

    def start(self, name):
        service = SERVICES[name]
        if "entrypoint" in service:
            words = service["entrypoint"]
        else:
            words = ["droopguard", *shlex.split(self.interpolate(service["command"]))]
        words = [self.localise(word, service["volumes"]) for word in words]
        (home := self.folder / "services" / name).mkdir(parents=True, exist_ok=True)
        with (home / "log").open("w") as log:
            process = subprocess.Popen(words, cwd=home, env=self.environment(name), stdout=log, stderr=log)
        self.cleanup.callback(stop, process)
        wait_until(lambda: process.poll() is not None or self.healthy(name), f"{name} to be healthy", START_S)
        assert process.poll() in (None, 0), (home / "log").read_text()
        return process

    def healthy(self, name):
        form, *words = (
            self.interpolate(self.localise(word)) for word in SERVICES[name]["healthcheck"]["test"]
        )
        command = ["sh", "-c", *words] if form == "CMD-SHELL" else words
        return subprocess.run(command, env=self.environment(name), capture_output=True).returncode == 0

    def latest_run(self, name):
        return RunFolder(max(self.folder.glob(f"services/{name}/runs/*")))


def stop(process):
    process.terminate()
    process.wait(120)


@pytest.fixture
def stack(request, tmp_path):
    # The broker leaves root for a user of its own, who cannot enter pytest's folders.
    with tempfile.TemporaryDirectory() as name, Influx(tmp_path) as influx, ExitStack() as cleanup:
        os.chmod(name, 0o755)
        started = Stack(Path(name), influx, cleanup, getattr(request, "param", "emulated"))
        assert not any(map(started.healthy, ("mosquitto", "emulator", "inv0")))
        started.broker = started.start("mosquitto")
        started.start("emulator")
        yield started, influx


@pytest.mark.real_time
def test_the_broker_admits_only_the_chosen_bench(stack):
    stack, _ = stack

    def admitted():
        commands = {key: each.get("command", "") for key, each in SERVICES.items()}
        ports = {key: re.findall(r"mosquitto:(\d+)", command) for key, command in commands.items()}
        return {key for key, found in ports.items() if found and listening(stack.ports[int(found[0])])}

    assert admitted() == {"coordinator", *AGENTS}
    stop(stack.broker)
    stack.variables["COMPOSE_PROFILES"] = "lab"
    stack.start("mosquitto")
    assert admitted() == LAB


@pytest.mark.real_time
def test_a_latched_stop_outlives_a_crash_of_the_broker(stack):
    stack, _ = stack
    login, saved = (
        ("coordinator", SECRETS["MQTT_COORDINATOR_PASSWORD"]),
        stack.folder / "mosquitto/data/mosquitto.db",
    )
    url = f"mqtt://127.0.0.1:{stack.ports[1883]}"
    done = droopguard(
        "stop", BENCHES / "four-inverter.toml", "--broker", url, env=stack.environment("coordinator")
    )
    assert "keeps it for agents that connect later" in done.stderr
    wait_until(lambda: saved.exists() and b"four-inverter/stop" in saved.read_bytes(), "the stop to be saved")
    stack.broker.kill()
    stack.broker.wait()
    stack.start("mosquitto")
    with peer(stack.ports[1883], login=login) as watcher:
        stack.start("inv0")
        watcher.status("inv0", mode="stopped")


@pytest.mark.real_time
def test_the_emulated_profile_runs(stack):
    stack, influx = stack
    agents = [stack.start(name) for name in AGENTS]
    stack.start("coordinator")
    for name in AGENTS:
        held = f"SELECT * FROM safety_event WHERE kind = 'intervention' AND inverter = '{name}'"
        influx.wait_for_rows(f"{held} AND run = 'emulated'", "droopguard")
    for agent in agents:
        agent.terminate()
    for agent in agents:
        agent.wait(120)
    recorded = {name: sum(1 for _ in stack.latest_run(name).samples()) for name in AGENTS}
    stored = influx.rows("SELECT count(time_s) FROM telemetry GROUP BY inverter", "droopguard")
    assert {row["inverter"]: row["count"] for row in stored} == recorded
    ended = influx.rows("SELECT last(running) FROM agent GROUP BY inverter", "droopguard")
    assert [row["last"] for row in ended] == [0] * 4
    written = b"".join(path.read_bytes() for path in (stack.folder / "services").rglob("*") if path.is_file())
    assert not any(secret.encode() in written for secret in SECRETS.values())
    stack.variables["MQTT_VIEWER_PASSWORD"] = "a guess"
    assert not stack.healthy("mosquitto")


@pytest.mark.real_time
@pytest.mark.parametrize("stack", ["lab"], indirect=True)
def test_the_lab_profile_writes_only_when_armed(stack):
    """The emulator stands in for the lab's inverter."""
    stack, influx = stack
    device = f'name = "inv0"\ndevice = "tcp://127.0.0.1:{stack.emulator_port}/1"'
    (lab := stack.folder / "lab").mkdir()
    (lab / "bench.toml").write_text(
        (BENCHES / "four-inverter.toml").read_text().replace('name = "inv0"', device)
    )
    (lab / "scenario.toml").write_text(
        'duration_s = 2\n[[event]]\nat_s = 0.1\ndispatch = { inverters = ["inv0"], p_pu = 0.5 }\n'
    )
    agent = stack.start("lab-agent")
    influx.wait_for_rows("SELECT * FROM telemetry WHERE mode = 'shadow'", "droopguard")
    stop(agent)
    assert not stack.latest_run("lab-agent").manifest["armed"]
    assert stack.latest_run("lab-agent").manifest["filter"] == "ramp"
    assert_stored(influx, "droopguard", stack.latest_run("lab-agent"))
    stack.variables["LAB_ARM"] = "--arm"
    stack.start("lab-agent")
    assert stack.start("lab-coordinator").wait(120) == 0
    influx.wait_for_rows(
        "SELECT * FROM telemetry WHERE mode = 'active' AND p_requested_pu = 0.5", "droopguard"
    )
