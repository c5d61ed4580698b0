"""The embedded broker: amqtt on loopback, in a process of its own so that it never delays a control loop."""

from __future__ import annotations

import asyncio
import logging
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from hil.errors import BenchFailure
from hil.host import new_loop, start_apart
from hil.messaging.address import BrokerAddress

_HOST = "127.0.0.1"


@contextmanager
def embedded_broker() -> Iterator[BrokerAddress]:
    """The broker ends when its input closes, so it cannot outlive this process."""
    # It is still there after Ctrl-C, while the agents say goodbye.
    with tempfile.TemporaryFile("w+") as errors, start_apart(__name__, errors=errors) as process:
        try:
            port = process.stdout.readline().strip() if process.stdout else b""
            if not port.isdigit():
                errors.seek(0)
                raise BenchFailure(f"the embedded broker did not start: {errors.read().strip()[-500:]}")
            yield BrokerAddress(_HOST, int(port))
        finally:
            process.kill()


async def _serve() -> None:
    from amqtt.broker import Broker

    with socket.create_server((_HOST, 0)) as free:
        port = free.getsockname()[1]
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    print(port, flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    logging.disable()
    new_loop().run_until_complete(_serve())
