"""The embedded broker, with a client that leaks connections."""

import asyncio
import resource
import socket
from contextlib import ExitStack

import pytest

from hil.coordinator.stop import set_stop
from hil.messaging.embedded import embedded_broker

pytestmark = pytest.mark.sockets


def test_leaked_connections_leave_room_for_the_stop():
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (200, usual[1]))
        try:
            broker = stack.enter_context(embedded_broker())
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, usual)
        for _ in range(300):
            stack.enter_context(socket.create_connection((broker.host, broker.port), 30))
        assert asyncio.run(set_stop("lab", broker, True)).echoed
