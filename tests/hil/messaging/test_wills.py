"""Wills that come late or not at all, and a stop that needs neither."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import psutil
import pytest

from hil.agent.presence import Presence
from hil.coordinator.stop import set_stop
from hil.host import run_loop
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import encode
from hil.messaging.embedded import embedded_broker
from hil.messaging.memory import MemoryBroker
from hil.messaging.mqtt import MqttBus
from tests.support import mosquitto

pytestmark = pytest.mark.sockets


PRESENCE, STATUS, STOP = (f"droopguard/lab/{leaf}" for leaf in ("inv0/presence", "inv0/status", "stop"))


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as server:
        yield BrokerAddress("127.0.0.1", server.port)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@asynccontextmanager
async def announced(bus, watcher):
    """Gives the states that the watcher hears, once the agent is online."""
    states = []
    watcher.subscribe(PRESENCE, lambda message: states.append(message.fields()["state"]))
    presence = Presence(bus, PRESENCE, "inv0", "session")
    try:
        await watcher.open()
        await bus.open()
        await presence.claim()
        presence.announce({})
        await until(lambda: "online" in states)
        states.clear()
        yield states
    finally:
        await bus.close()
        await watcher.close()


@pytest.mark.parametrize("kind", ["mosquitto", "embedded", "amqtt", "memory"])
def test_the_broker_fault_sends_the_will_on_every_broker(broker, kind, tmp_path, monkeypatch):
    async def play(new_bus):
        bus = new_bus()
        async with announced(bus, new_bus()) as states:
            bus.sever(True)
            await until(lambda: states)
            bus.sever(False)
            await until(lambda: len(states) > 1)
            assert states == ["offline", "online"]

    if kind == "amqtt":
        (tmp_path / "mosquitto").symlink_to(shutil.which("false"))
        monkeypatch.setenv("PATH", str(tmp_path))
    if kind in ("embedded", "amqtt"):
        before = set(psutil.Process().children(recursive=True))
        with embedded_broker() as address:
            started = set(psutil.Process().children(recursive=True)) - before
            assert any(process.name() == "mosquitto" for process in started) == (kind == "embedded")
            run_loop(play(lambda: MqttBus(address)))
        assert not any(process.is_running() for process in started)
    else:
        asyncio.run(play(MemoryBroker().client if kind == "memory" else lambda: MqttBus(broker)))


def test_an_agent_answers_the_late_will_of_its_old_connection(broker):
    async def play():
        old = MqttBus(broker)
        Presence(old, PRESENCE, "inv0", "session")
        await old.open()
        async with announced(MqttBus(broker), MqttBus(broker)) as states:
            old.sever(True)
            await until(lambda: len(states) > 1)
            assert states == ["offline", "online"]
            late, kept = MqttBus(broker), []
            late.subscribe(PRESENCE, kept.append)
            await late.open()
            await until(lambda: kept)
            await late.close()
            assert kept[0].fields()["state"] == "online"

    asyncio.run(play())


@pytest.mark.parametrize("obeys", [True, False])
def test_a_stop_goes_by_status_whatever_presence_says(broker, monkeypatch, obeys):
    if not obeys:
        monkeypatch.setattr("hil.coordinator.stop._ANSWER_S", 2.0)

    async def play():
        agent, stops = MqttBus(broker), []
        agent.subscribe(STOP, stops.append)
        await agent.open()
        agent.publish(PRESENCE, encode({"state": "offline"}), retain=True)
        stopping = asyncio.create_task(set_stop("lab", broker, True, ["inv0"] if obeys else []))
        while not stopping.done():
            agent.publish(STATUS, encode({"mode": "stopped" if stops and obeys else "active"}))
            await asyncio.sleep(0.02)
        await agent.close()
        return stopping.result()

    assert asyncio.run(play())[:4] == ((True, ["inv0"], [], []) if obeys else (True, [], ["inv0"], []))


def test_a_message_right_behind_the_connack_does_not_end_the_connection():
    """amqtt sends each new client the retained messages of all subscriptions, even those of other clients."""
    connack, retained = b"\x20\x02\x00\x00", b"\x31\x04\x00\x01ax"

    async def play():
        received = []

        async def serve(reader, writer):
            await reader.read(1000)
            writer.write(connack + retained)
            while data := await reader.read(1000):
                received.append(data)

        async with await asyncio.start_server(serve, "127.0.0.1") as server:
            bus = MqttBus(BrokerAddress(*server.sockets[0].getsockname()))
            await bus.open()
            for _ in range(20):
                await asyncio.sleep(0)
                assert bus.connected
            bus.publish("b", b"y")
            await until(lambda: received)
            assert received == [b"\x30\x04\x00\x01by"]
            await bus.close()

    run_loop(play())
