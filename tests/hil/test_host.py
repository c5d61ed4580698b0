"""The branches for Windows, taken on this system with what Windows lacks removed. It is not Windows."""

import asyncio
import random
import socket
import subprocess
import sys
import time

import pytest

from hil import host
from hil.builtin import SCENARIOS
from hil.errors import InputError
from tests.runs import FOUR, emulator, scenario_file
from tests.support import mosquitto

AS_ON_WINDOWS = """
import asyncio, os, signal, subprocess, sys
import serial  # It has a back end of its own for Windows.

class Popen(subprocess.Popen):
    def __init__(self, *words, creationflags=0, **options):
        assert not options.get("start_new_session") and options.get("process_group") is None
        assert creationflags & 0x200 or "-m" not in words[0], "Ctrl-C would reach it"
        super().__init__(*words, **options)

def lacking(*_, **__):
    raise NotImplementedError

subprocess.Popen = Popen
asyncio.run = asyncio.new_event_loop = lacking  # The default loop cannot watch a socket.
for name in ("add_signal_handler", "_make_subprocess_transport", "_make_read_pipe_transport"):
    setattr(asyncio.SelectorEventLoop, name, lacking)
del os.setpriority, os.nice, os.killpg, os.openpty, signal.SIGHUP, signal.pthread_sigmask
sys.modules.update(termios=None, tty=None, pty=None)
sys.stdout.reconfigure(encoding="cp1252", errors="strict")
import hil.host, hil.cli
hil.host.WINDOWS = True
sys.exit(hil.cli.main())
"""


def as_on_windows(*words):
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS, *map(str, words)], capture_output=True)
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    return done.returncode, (done.stdout + done.stderr).decode("cp1252", "replace")


@pytest.mark.real_time
def test_a_run_needs_nothing_that_windows_lacks(tmp_path):
    scenario = scenario_file(tmp_path, 1, (0.1, "dispatch = { p_pu = 0.5 }"))
    status, said = as_on_windows("run", FOUR, scenario, "--filter", "off", "--out", tmp_path / "run")
    assert status == 0, said


@pytest.mark.real_time
def test_nor_do_the_parts(tmp_path):
    with mosquitto(tmp_path) as broker, emulator(tmp_path) as plant:
        url, device = f"mqtt://127.0.0.1:{broker.port}", f"127.0.0.1:{plant.port}"
        assert as_on_windows("probe", f"tcp://{device}/1")[0] == 0
        words = "--filter", "off", "--duration", 0.3, "--out", tmp_path / "run"
        status, said = as_on_windows("agent", FOUR, "inv0", "--broker", url, "--emulator", device, *words)
        assert status == 0, said
        assert as_on_windows("stop", FOUR, "--broker", url, "--clear")[0] == 0
        words = "coordinator", FOUR, SCENARIOS / "redispatch.toml", "--broker", url, "--wait", 0.1
        assert "there is no agent" in as_on_windows(*words)[1]


def test_what_cannot_work_is_refused_in_a_sentence(monkeypatch):
    host.refuse_on_windows("this", "Do that.")
    monkeypatch.setattr(host, "WINDOWS", True)
    with pytest.raises(InputError, match=r"this cannot work on Windows\. Do that\."):
        host.refuse_on_windows("this", "Do that.")


def test_no_timer_of_the_real_loop_rings_early_or_after_it_was_cancelled():
    async def play():
        loop, draw, rung = asyncio.get_running_loop(), random.Random(1), {}
        dues = [loop.time() + draw.uniform(0, 0.03) for _ in range(200)]
        timers = [loop.call_at(due, lambda due=due: rung.update({due: loop.time()})) for due in dues]
        for timer in timers[100:]:
            timer.cancel()
        while len(rung) < 100 or loop.time() < max(dues):  # noqa: ASYNC110
            await asyncio.sleep(0)  # A busy loop is the one that would be early.
        assert rung.keys() == set(dues[:100]) and all(at >= due for due, at in rung.items())

    host.run_loop(play())


@pytest.mark.sockets
def test_after_a_stall_a_reply_is_read_before_its_time_out():
    async def play():
        loop, (near, far), order = asyncio.get_running_loop(), socket.socketpair(), []

        def stall():
            if near.recv(9) == b"stall":
                loop.call_later(0.01, order.append, "time-out")
                far.send(b"reply")
                time.sleep(0.1)
            else:
                order.append("reply")

        with near, far:
            loop.add_reader(near, stall)
            far.send(b"stall")
            while len(order) < 2:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            loop.remove_reader(near)
        assert order == ["reply", "time-out"]

    host.run_loop(play())
