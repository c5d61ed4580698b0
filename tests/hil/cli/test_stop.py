"""`droopguard stop` without --broker, and commands that can be pasted."""

import ast
import os
import re
import shlex
import subprocess
import sys

import pytest

from hil.cli import COMMANDS
from hil.errors import InputError
from hil.messaging.address import BrokerAddress
from hil.messaging.local_runs import brokers_of, registered
from tests.hil.live.rig import StandInAgents, star_bench
from tests.ports import free_port
from tests.runs import background, scenario_file
from tests.support import ROOT, droopguard, mosquitto, wait_until


@pytest.fixture(autouse=True)
def runtime(tmp_path, monkeypatch):
    monkeypatch.setenv("DROOPGUARD_RUNTIME_DIR", str(tmp_path / "runtime"))
    return tmp_path / "runtime"


def paste(command):
    """Into a shell in another folder."""
    define = f'droopguard() {{ {shlex.quote(sys.executable)} -m hil "$@"; }}; '
    return subprocess.run(["sh", "-c", define + command], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.real_time
def test_the_printed_commands_stop_and_release_a_run_and_a_killed_run_is_not_found(tmp_path, runtime):
    (folder := tmp_path / "Zoë's $lab").mkdir()
    bench = star_bench(folder, 2, period_s=0.5)
    with background(folder, "run", bench.name, scenario_file(folder, 600), "--filter", "off") as run:
        wait_until(lambda: list(folder.glob("runs/*/run.json")) or run.poll() is not None, "the run", 180)
        stopped = paste(re.search("Emergency stop: (.*)", run.log.read_text())[1])
        assert stopped.returncode == 0 and "inv0, inv1: latched" in stopped.stdout, stopped.stderr
        offered = wait_until(lambda: re.search("`(droopguard .*)`", run.log.read_text()), "the fault's line")[
            1
        ]
        assert offered in stopped.stdout
        released = paste(offered)
        assert released.returncode == 0 and "inv0, inv1: released" in released.stdout, released.stderr
    assert list(runtime.iterdir())
    refused = droopguard("stop", bench)
    assert refused.returncode == 3 and "nothing was sent" in refused.stderr
    assert not list(runtime.iterdir())


@pytest.mark.sockets
def test_several_runs_are_all_stopped_and_none_is_released_by_guess(tmp_path):
    bench = star_bench(tmp_path, 1)
    (other := tmp_path / "other").mkdir()
    with (
        mosquitto(tmp_path) as one,
        mosquitto(other) as two,
        StandInAgents(1).running(one.port) as first,
        StandInAgents(1).running(two.port) as second,
        registered("star", bench, BrokerAddress("127.0.0.1", one.port), embedded=True),
        registered("star", bench, BrokerAddress("127.0.0.1", two.port), embedded=False),
    ):
        assert droopguard("stop", bench).returncode == 0
        refused = droopguard("stop", bench, "--clear")
        assert refused.returncode == 2 and first.stopped and second.stopped
        assert paste(refused.stderr.splitlines()[-1]).returncode == 0
        assert first.stopped != second.stopped


@pytest.mark.quick
def test_runs_of_the_same_file_come_before_those_of_the_same_name(tmp_path, runtime):
    ours, theirs = BrokerAddress("127.0.0.1", 1, password="secret"), BrokerAddress("127.0.0.1", 2)
    with (
        registered("lab", tmp_path / "a.toml", ours, True),
        registered("lab", tmp_path / "b.toml", theirs, True),
    ):
        (runtime / "torn.json").write_text("{")
        assert [broker.port for broker in brokers_of("lab", tmp_path / "a.toml")] == [1]
        assert [broker.port for broker in brokers_of("lab", tmp_path / "copy.toml")] == [1, 2]
        assert brokers_of("other", tmp_path / "c.toml") == []
        assert not any("secret" in path.read_text() for path in runtime.iterdir())
        os.chmod(runtime, 0o777)
        with pytest.raises(InputError, match="other users can write"):
            brokers_of("lab", tmp_path / "a.toml")


@pytest.mark.quick
def test_no_message_quotes_half_a_command():
    """`hil.files.shell.command_line` writes whole ones. Only these need no argument from the run."""
    whole, found = {"droopguard init new-bench"}, []
    for path in (path for package in ("hil", "synthesis") for path in (ROOT / package).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                quoted = re.findall(rf"`(droopguard (?:{'|'.join(COMMANDS)})\b[^`]*)", node.value)
                found += [(path.name, command) for command in quoted if command not in whole]
    assert found == []


@pytest.mark.sockets
def test_every_run_that_does_not_confirm_is_named(tmp_path):
    bench, brokers = star_bench(tmp_path, 2), [BrokerAddress("127.0.0.1", free_port()) for _ in range(2)]
    with registered("star", bench, brokers[0], True), registered("star", bench, brokers[1], True):
        done = droopguard("stop", bench)
    assert done.returncode == 3
    assert [f"the run at {broker}: " in done.stderr for broker in brokers] == [True, True]
