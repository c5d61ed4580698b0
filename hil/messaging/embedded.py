"""The embedded broker: on loopback, in a process of its own so that it never delays a control loop.

It is mosquitto where that is installed and starts, and otherwise amqtt, which takes far more of the CPU.
"""

from __future__ import annotations

import asyncio
import logging
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hil.child_process import ChildProcess, ParentProcess
from hil.errors import BenchFailure
from hil.host import allow_all_open_files, new_loop
from hil.messaging.address import BrokerAddress

_HOST = "127.0.0.1"
_PATIENCE_S, _POLL_S = 10.0, 0.01


@contextmanager
def embedded_broker() -> Iterator[BrokerAddress]:
    """The broker ends when its input closes, so it cannot outlive this process. Ctrl-C spares it."""
    with tempfile.TemporaryFile("w+") as errors:
        child = ChildProcess(__name__, errors)
        try:
            if (port := next(iter(child), None)) is None:
                child.close(_PATIENCE_S)
                errors.seek(0)
                raise BenchFailure(f"the embedded broker did not start: {errors.read().strip()[-500:]}")
            yield BrokerAddress(_HOST, port)
        finally:
            child.close(_PATIENCE_S)


def _free_port() -> int:
    with socket.create_server((_HOST, 0)) as free:
        return int(free.getsockname()[1])


def _serve_mosquitto(parent: ParentProcess) -> bool:
    """False if it did not start, as when a security profile keeps it from reading its settings."""
    # Debian puts it in sbin, which a user's PATH lacks.
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if program is None:
        return False
    port, quiet = _free_port(), subprocess.DEVNULL
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "mosquitto.conf")
        settings.write_text(f"set_tcp_nodelay true\nallow_anonymous true\nlistener {port} {_HOST}\n")
        with (
            suppress(OSError),
            subprocess.Popen([program, "-c", settings], stdin=quiet, stdout=quiet, stderr=quiet) as broker,
        ):
            try:
                if _listens(broker, port):
                    parent.send(port)
                    list(parent)  # It sends nothing, and ends when it closes our input.
                    return True
            finally:
                broker.kill()
    return False


def _listens(broker: subprocess.Popen[bytes], port: int) -> bool:
    end = time.monotonic() + _PATIENCE_S
    while broker.poll() is None and time.monotonic() < end:
        with suppress(OSError), socket.create_connection((_HOST, port), _PATIENCE_S):
            return True
        time.sleep(_POLL_S)
    return False


async def _serve_amqtt(parent: ParentProcess) -> None:
    from amqtt.broker import Broker

    port = _free_port()
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    parent.send(port)
    await asyncio.to_thread(list, parent)
    os._exit(0)  # It keeps nothing, and would wait for its clients.


if __name__ == "__main__":
    allow_all_open_files()  # Or a client that leaks connections would leave none for the emergency stop.
    if not _serve_mosquitto(_parent := ParentProcess()):
        logging.disable()
        new_loop().run_until_complete(_serve_amqtt(_parent))
