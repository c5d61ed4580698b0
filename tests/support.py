"""What many tests need: the shared folder, free ports, real servers and the command line."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.ports import free_port, listening

ROOT = Path(__file__).parent.parent


def missing(what):
    """Fails the test in CI, and skips it elsewhere."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


def program(name):
    return shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin") or missing(name)


def shared(name):
    """A file that is kept beside the checkout because it is not ours to ship."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent, as it is beside a fresh clone")
    path = folder / name
    return path if path.exists() else missing(path)


def wait_until(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def droopguard(*words, **options):
    """Runs the command to its end."""
    return subprocess.run(
        [sys.executable, "-m", "hil", *map(str, words)], capture_output=True, text=True, **options
    )


class Server:
    """A process that listens on a loopback port, and can be stopped and started again."""

    def __init__(self, command, port, log):
        self.command, self.port, self.log, self.process = [str(word) for word in command], port, log, None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        wait_until(lambda: listening(self.port) or self.process.poll() is not None, self.command[0])
        assert self.process.poll() is None, self.log.read_text()
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


def mosquitto(folder, settings="allow_anonymous true"):
    port = free_port()
    user = "user root\n" if os.geteuid() == 0 else ""
    (folder / "mosquitto.conf").write_text(
        f"{user}set_tcp_nodelay true\nlistener {port} 127.0.0.1\n{settings}\n"
    )
    return Server([program("mosquitto"), "-c", folder / "mosquitto.conf"], port, folder / "mosquitto.log")
