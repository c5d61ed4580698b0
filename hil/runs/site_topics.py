"""Publishes a run's meters and switches on MQTT, and takes commands for the switches."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from hil.agent.commands import Gate, Refusal
from hil.bench.bench import Bench
from hil.clock import Clock
from hil.errors import BenchFailure
from hil.messaging.bus import Bus, Message, encode
from hil.messaging.site import SiteClient
from hil.messaging.topics import Topics
from hil.runs.meters import Meters
from hil.runs.preflight import RunSetup
from hil.runs.switch_commands import SwitchCommands
from hil.telemetry.text import warn

_REPEAT_S = 1.0
"""Refused messages are recorded at most this often."""


class SiteTopics:
    """Give it a bus of its own, so that a broker which forbids these topics costs the run nothing else."""

    def __init__(
        self,
        setup: RunSetup,
        bus: Bus,
        clock: Clock,
        meters: Meters,
        switches: SwitchCommands,
        refused: Callable[[str], None],
    ) -> None:
        self._bus, self._clock, self._meters, self._switches, self._refused = (
            bus,
            clock,
            meters,
            switches,
            refused,
        )
        bench, session = setup.bench, secrets.token_hex(6)
        self._topics, self._every_s = Topics(bench.name), bench.safety.status_period_s
        self._takes_commands = setup.scenario.coordinator == "external" or setup.open_ended
        ttl_s = max(bench.safety.command_ttl_s, 3 * self._every_s)
        self._gates = {name: Gate(session, ttl_s) for name in switches.switches}
        self._taken: dict[str, int] = {}
        self._refused_s = -_REPEAT_S
        for name in self._gates:
            bus.subscribe(self._topics.of(name, "switch-command"), partial(self._hear, name))

    async def serve(self) -> None:
        try:
            await self._bus.open()
            while True:
                self._publish()
                await asyncio.sleep(self._every_s)
        except BenchFailure as failure:
            warn(f"meters and switches are not on MQTT: {failure}")
        finally:
            await self._bus.close()

    def _publish(self) -> None:
        for name in self._meters.latest:
            fields = {"meter": name, **vars(self._meters.reading(name))}
            self._bus.publish(self._topics.of(name, "meter"), encode(fields))
        now = self._clock.now()
        for name, gate in self._gates.items():
            fields = {
                "switch": name,
                "time_s": now,
                "token": gate.token(now),
                "command": self._taken.get(name),
            }
            self._bus.publish(
                self._topics.of(name, "switch"), encode(fields | vars(self._switches.status(name)))
            )

    def _hear(self, name: str, message: Message) -> None:
        now = self._clock.now()
        try:
            seq, closed = self._gates[name].admit_switch(message, now)
            if not self._takes_commands:
                raise Refusal("scenario", 'the scenario does not say coordinator = "external"')
        except Refusal as refusal:
            if now - self._refused_s >= _REPEAT_S:
                self._refused_s = now
                self._refused(f"a command for {name} was refused: {refusal}")
            return
        self._taken[name] = seq
        self._switches.command(name, closed)


@asynccontextmanager
async def site_client(bench: Bench, bus: Bus) -> AsyncIterator[SiteClient | None]:
    """For a gateway, on a bus of its own. None if there is no meter or switch, or no access to them."""
    if not (bench.meters or bench.switch_names):
        yield None
        return
    fresh_s = max(bench.safety.command_ttl_s / 2, 2 * bench.safety.status_period_s)
    client: SiteClient | None = SiteClient(bench.name, bus, fresh_s)
    try:
        try:
            await bus.open()
        except BenchFailure as failure:
            warn(f"the gateway has no meters or switches: {failure}")
            client = None
        yield client
    finally:
        await bus.close()
