"""The bus over MQTT. Sessions are clean, so subscriptions are renewed at every connection."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
from collections import deque
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage, MQTTMessageInfo

from hil.clock import until_cancelled
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress, tls_advice
from hil.messaging.bus import Handler, Message, Routes

_KEEPALIVE_S = 5
_TIMEOUT_S = 5.0
_RETRY_S = 0.2
_POLL_S = 0.002
_MOST_WAITING = 10_000

# The library logs what it also raises, and the callers here report that.
_SILENT = logging.Logger("droopguard.mqtt", logging.CRITICAL)


class _Client(aiomqtt.Client):
    """aiomqtt connects and subscribes. Messages go straight to and from the paho client inside it, since a
    task and a queue for each would cost more than an agent's whole cycle.
    """

    def bypass_queues(self, routes: Routes) -> None:
        """Call it once connected, before any subscription."""

        def on_message(_client: object, _data: object, message: MQTTMessage) -> None:
            routes.deliver(Message(message.topic, bytes(message.payload), bool(message.retain)))

        def flush_soon(*_: object) -> None:
            self._loop.call_soon(self._flush)

        self._unsent: deque[MQTTMessageInfo] = deque()
        self._wait_for_room: Any = self._client.on_socket_register_write
        self._client.on_socket_register_write = flush_soon
        self._client.on_message, self._client.on_publish = on_message, None
        self._client.disable_logger()
        # Else asyncio prints the error of a connection that was cut, as one that nobody retrieved.
        self._disconnected.add_done_callback(lambda ended: ended.cancelled() or ended.exception())

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        # A backlog this long means that the connection is dead. The keep-alive will soon report that.
        if self.waiting() < _MOST_WAITING:
            receipt = self._client.publish(topic, payload, qos, retain)
            if not receipt.rc:
                self._unsent.append(receipt)

    def waiting(self) -> int:
        """How many messages have not gone out, or at QoS 1 have not been confirmed."""
        unsent = self._unsent
        while unsent and (unsent[0].rc or unsent[0].is_published()):
            unsent.popleft()
        return len(unsent)

    def _flush(self) -> None:
        self._client.loop_write()
        if self._client.want_write() and (link := self._client.socket()):
            self._wait_for_room(self._client, None, link)

    def cut(self) -> None:
        """Closes the socket without a DISCONNECT packet, so that the broker sends the will."""
        if isinstance(link := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)


class _Connection:
    """One connection to the broker, made again whenever it is lost."""

    def __init__(self, address: BrokerAddress, on_connect: Callable[[], None]) -> None:
        self.address, self._on_connect = address, on_connect
        self.routes = Routes()
        self.will: aiomqtt.Will | None = None
        self.connected = False
        self._task: asyncio.Task[None] | None = None
        self.client: _Client | None = None

    def start(self, first: asyncio.Future[None] | None = None) -> None:
        """`first` gets the outcome of the first attempt. With `first`, a failed one is not repeated."""
        if self._task is None:
            self._task = asyncio.create_task(self._stay_connected(first))

    def stop(self) -> asyncio.Task[None] | None:
        task, self._task, self.connected = self._task, None, False
        if task is not None:
            task.cancel()
        return task

    def cut(self) -> None:
        if self.connected and self.client:
            self.client.cut()
        self.stop()

    async def _stay_connected(self, first: asyncio.Future[None] | None) -> None:
        while self._task is asyncio.current_task():
            try:
                async with self._client() as client:
                    self.client = client
                    client.bypass_queues(self.routes)
                    await self._subscribe(client)
                    self.connected = True
                    if first is not None and not first.done():
                        first.set_result(None)
                    self._on_connect()
                    await self._wait_for_disconnection(client)
            except aiomqtt.MqttError as error:
                if first is not None and not first.done():
                    cause = f"{error}{tls_advice(str(error))}"
                    first.set_exception(BenchFailure(f"cannot use the broker at {self.address}: {cause}"))
                    return
            await asyncio.sleep(_RETRY_S)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if self.routes.patterns:
            answers = await client.subscribe([(pattern, 1) for pattern in self.routes.patterns])
            for pattern, answer in zip(self.routes.patterns, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    raise aiomqtt.MqttError(f"it refuses a subscription to {pattern}")

    async def _wait_for_disconnection(self, client: aiomqtt.Client) -> None:
        # `client.messages` raises at the disconnection. It holds only what came before `bypass_queues`, so
        # before any subscription: amqtt sends a new client retained messages that it has not asked for.
        try:
            async for _ in client.messages:
                pass
        finally:
            self.connected = False

    def _client(self) -> _Client:
        return _Client(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            tls_context=self.address.tls,
            will=self.will,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            logger=_SILENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


class MqttBus:
    """Topics that may be flooded get a second connection, so a stop never queues behind a flood."""

    def __init__(self, address: BrokerAddress) -> None:
        self._main = _Connection(address, self._connected)
        self._connections = [self._main]
        self._on_connect: list[Callable[[], None]] = []

    @property
    def connected(self) -> bool:
        return self._main.connected and self._connections[-1].connected

    def subscribe(self, pattern: str, handler: Handler, *, may_flood: bool = False) -> None:
        if may_flood and len(self._connections) == 1:
            self._connections.append(_Connection(self._main.address, self._connected))
        self._connections[-1 if may_flood else 0].routes.add(pattern, handler)

    def on_connect(self, action: Callable[[], None]) -> None:
        self._on_connect.append(action)

    def will(self, topic: str, payload: bytes) -> None:
        self._main.will = aiomqtt.Will(topic, payload, qos=1, retain=True)

    async def open(self) -> None:
        for connection in self._connections:
            first = asyncio.get_running_loop().create_future()
            connection.start(first)
            await first

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, confirm: bool = False) -> None:
        if self._main.connected and self._main.client:
            self._main.client.send(topic, payload, int(confirm), retain)

    def sever(self, severed: bool) -> None:
        for connection in self._connections:
            if severed:
                connection.cut()
            else:
                connection.start()

    async def close(self) -> None:
        main = self._main
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                while main.connected and main.client and main.client.waiting():  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_S)
        stopping = [task for connection in self._connections if (task := connection.stop())]
        await until_cancelled(stopping)

    def _connected(self) -> None:
        if self.connected:
            for action in self._on_connect:
                action()
