"""The bus over MQTT. Sessions are clean, so subscriptions are renewed at every connection."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable

import aiomqtt

from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress, tls_advice
from hil.messaging.bus import Handler, Message, Routes

_KEEPALIVE_S = 5
_TIMEOUT_S = 5.0
_RETRY_S = 0.2
_MOST_WAITING = 10_000

# The library logs what it also raises, and the callers here report that.
_SILENT = logging.Logger("droopguard.mqtt", logging.CRITICAL)

_Outgoing = tuple[str, bytes, int, bool]


class _Client(aiomqtt.Client):
    def cut(self) -> None:
        """Ends the connection with no goodbye, so that the broker sends the will."""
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
        self.outbox: asyncio.Queue[_Outgoing] = asyncio.Queue(_MOST_WAITING)
        self._task: asyncio.Task[None] | None = None
        self._latest: _Client | None = None

    def start(self, first: asyncio.Future[None] | None = None) -> None:
        """`first` is told how the first attempt went; if that fails there is no other."""
        if self._task is None:
            self._task = asyncio.create_task(self._keep(first))

    def stop(self) -> asyncio.Task[None] | None:
        task, self._task, self.connected = self._task, None, False
        if task is not None:
            task.cancel()
        return task

    def cut(self) -> None:
        if self.connected and self._latest:
            self._latest.cut()
        self.stop()

    async def _keep(self, first: asyncio.Future[None] | None) -> None:
        while self._task is asyncio.current_task():
            try:
                async with self._client() as client:
                    self._latest = client
                    await self._subscribe(client)
                    self.outbox = asyncio.Queue(_MOST_WAITING)
                    self.connected = True
                    if first is not None and not first.done():
                        first.set_result(None)
                    self._on_connect()
                    await self._serve(client)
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

    async def _serve(self, client: aiomqtt.Client) -> None:
        # No message ever reaches `client.messages`, so waiting on it is waiting for the disconnection.
        tasks = asyncio.ensure_future(anext(client.messages)), asyncio.create_task(self._send(client))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            self.connected = False
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send(self, client: aiomqtt.Client) -> None:
        outbox = self.outbox
        while self.connected:
            await client.publish(*await outbox.get())
            outbox.task_done()

    def _client(self) -> _Client:
        routes = self.routes

        class Dispatch(asyncio.Queue[aiomqtt.Message]):
            """Stands in for the client's queue, and hands each message on as it arrives."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                routes.deliver(Message(item.topic.value, item.payload, bool(item.retain)))

        return _Client(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            tls_context=self.address.tls,
            will=self.will,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            queue_type=Dispatch,
            logger=_SILENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


class MqttBus:
    """Crowded topics get a connection of their own, so an emergency stop never queues behind a flood."""

    def __init__(self, address: BrokerAddress) -> None:
        self._main = _Connection(address, self._connected)
        self._connections = [self._main]
        self._on_connect: list[Callable[[], None]] = []

    @property
    def connected(self) -> bool:
        return self._main.connected and self._connections[-1].connected

    def subscribe(self, pattern: str, handler: Handler, *, crowded: bool = False) -> None:
        if crowded and len(self._connections) == 1:
            self._connections.append(_Connection(self._main.address, self._connected))
        self._connections[-1 if crowded else 0].routes.add(pattern, handler)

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
        # A full outbox means a dead connection, which the keep-alive is about to report.
        if self._main.connected and not self._main.outbox.full():
            self._main.outbox.put_nowait((topic, payload, int(confirm), retain))

    def sever(self, severed: bool) -> None:
        for connection in self._connections:
            if severed:
                connection.cut()
            else:
                connection.start()

    async def close(self) -> None:
        if self._main.connected:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._main.outbox.join(), _TIMEOUT_S)
        stopping = [task for connection in self._connections if (task := connection.stop())]
        await asyncio.gather(*stopping, return_exceptions=True)

    def _connected(self) -> None:
        if self.connected:
            for action in self._on_connect:
                action()
