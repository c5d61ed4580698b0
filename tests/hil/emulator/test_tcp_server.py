"""The limits of the Modbus TCP server, over loopback sockets."""

import asyncio
import socket
import struct
from contextlib import ExitStack, asynccontextmanager, suppress

import pytest

from hil.devices.url import parse_url
from hil.emulator import tcp_server
from hil.emulator.tcp_server import BURST, SPARE_CONNECTIONS, TcpServer
from hil.host import run_loop

pytestmark = pytest.mark.sockets
both_kinds = pytest.mark.parametrize("limit_every_request", [True, False])


def request(transaction):
    return struct.pack(">HHHBBHH", transaction, 0, 6, 1, 3, 0, 1)


class Counting:
    late_s, answered, size = 0.0, 0, 2

    def answer(self, request, now):
        self.answered += 1
        return bytes((3, self.size)) + bytes(self.size)


@asynccontextmanager
async def served(limit_every_request):
    unit, loop = Counting(), asyncio.get_running_loop()
    server = TcpServer("the server", loop.time, limit_every_request=limit_every_request)
    async with asyncio.timeout(60), server.listen({1: unit}, "127.0.0.1", 0) as urls:
        with ExitStack() as sockets:

            async def connect():
                client = sockets.enter_context(socket.socket())
                client.setblocking(False)
                await loop.sock_connect(client, ("127.0.0.1", parse_url(urls[1])[0].port))
                return client

            yield unit, connect


async def receive(client, size):
    """Fewer bytes if the connection ends."""
    data = b""
    with suppress(ConnectionError):
        while len(data) < size and (
            more := await asyncio.get_running_loop().sock_recv(client, size - len(data))
        ):
            data += more
    return data


async def asks(client):
    client.send(request(7))
    return len(await receive(client, 11)) == 11


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(tcp_server, "LONGEST_WAIT_S", 60)


@both_kinds
def test_requests_sent_without_waiting_are_answered_in_order_a_few_at_a_time(limit_every_request, patient):
    async def main():
        async with served(limit_every_request) as (unit, connect):
            floods, polite = [await connect() for _ in range(4)], await connect()
            for client in floods:
                client.send(b"".join(map(request, range(200))))
                client.shutdown(socket.SHUT_WR)
            assert await asks(polite) and unit.answered < 400
            most = 0
            while (before := unit.answered) < 801:
                await asyncio.sleep(0)
                most = max(most, unit.answered - before)
            assert most <= 2 * BURST
            for client in floods:
                replies = await receive(client, 201 * 11)
                assert [number for (number,) in struct.iter_unpack(">H9x", replies)] == list(range(200))

    run_loop(main())


def test_the_gateways_rate_holds_for_clients_that_wait_too(monkeypatch, patient):
    monkeypatch.setattr(tcp_server, "REQUESTS_PER_S", 100)

    async def main():
        async with served(True) as (_, connect):
            client, now = await connect(), asyncio.get_running_loop().time
            start = now()
            assert all([await asks(client) for _ in range(20 + BURST)])
            assert now() - start >= 0.19

    run_loop(main())


@both_kinds
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (request(1) * 5000, "more than 32 KiB"),
        (request(1) * 2000, "faster than"),
        (b"GET / HTTP/1.1\r\n\r\n", "not Modbus TCP"),
    ],
    ids=["too many", "too old", "another protocol"],
)
def test_a_client_past_a_limit_is_dropped_and_the_others_go_on(
    limit_every_request, data, cause, monkeypatch, capsys
):
    monkeypatch.setattr(tcp_server, "LONGEST_WAIT_S", 0.05 if cause == "faster than" else 60)

    async def main():
        async with served(limit_every_request) as (unit, connect):
            polite, client = await connect(), await connect()
            with suppress(ConnectionError):
                await asyncio.get_running_loop().sock_sendall(client, data)
            await receive(client, len(data))
            assert unit.answered < 1000 and await asks(polite)

    run_loop(main())
    assert cause in capsys.readouterr().err


def test_a_client_that_never_reads_is_dropped(monkeypatch, patient, capsys):
    monkeypatch.setattr(tcp_server, "REQUESTS_PER_S", 1e9)
    monkeypatch.setattr(tcp_server, "BURST", 1000)

    async def main():
        async with served(False) as (unit, connect):
            unit.size, client = 250, await connect()
            with pytest.raises(ConnectionError):
                for batch in range(1, 400):
                    client.send(request(1) * 500)
                    for _ in range(200):
                        if unit.answered < 500 * batch:
                            await asyncio.sleep(0.001)

    run_loop(main())
    assert "does not read its replies" in capsys.readouterr().err


@both_kinds
@pytest.mark.parametrize("used", [False, True])
def test_leaked_connections_give_way_to_old_and_new_clients(limit_every_request, used):
    async def main():
        async with served(limit_every_request) as (_, connect):
            steady, leaked = await connect(), []
            for _ in range(150):
                assert await asks(steady)
                leaked.append(await connect())
                assert not used or await asks(leaked[-1])
            assert await asks(await connect()) and await asks(steady)
            ended = 0
            for client in leaked:
                with suppress(BlockingIOError):
                    ended += client.recv(1) == b""
            assert 150 - ended <= SPARE_CONNECTIONS + 1

    run_loop(main())
