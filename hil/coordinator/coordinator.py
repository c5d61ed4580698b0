"""The coordinator that a scenario asks for."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial

from hil.bench.bench import Bench
from hil.clock import Clock
from hil.coordinator.dispatcher import Dispatcher
from hil.messaging.bus import Bus
from hil.scenario.scenario import Dispatch, Scenario


class Coordinator:
    """Building it may take a second, so that is done before the clock starts."""

    def __init__(self, bench: Bench, scenario: Scenario, bus: Bus, clock: Clock, real_time: bool) -> None:
        self._bench, self._scenario, self._clock = bench, scenario, clock
        fresh_s = max(
            bench.safety.command_ttl_s / 2, 2 * bench.problem.link.period, 2 * bench.safety.status_period_s
        )
        self.dispatcher = Dispatcher(bench.name, bus, clock, fresh_s)
        self._optimise: Callable[[], Awaitable[None]] | None = None
        if scenario.coordinator == "losses":
            from hil.coordinator.losses import LossMinimiser
            from hil.coordinator.optimise import minimise_losses

            self._optimise = partial(
                minimise_losses, bench, LossMinimiser(bench.problem), self.dispatcher, real_time
            )

    async def keep_alive(self) -> None:
        await self.dispatcher.keep_alive(self._bench.safety.coordinator_timeout_s)

    async def command(self, start_s: float = 0.0) -> None:
        """Sends each dispatch event at its time, counted from `start_s`, or minimises losses."""
        if self._optimise is not None:
            await self._optimise()
        for event in self._scenario.events:
            if isinstance(event, Dispatch):
                if start_s + event.at_s > self._clock.now():
                    await self._clock.sleep_until(start_s + event.at_s)
                self.send(event, start_s)

    def send(self, event: Dispatch, start_s: float) -> None:
        """A ramp or a profile is one command, so it does not go on after an emergency stop.

        `start_s` is the time on the clock at which the scenario began, or would have without its waits.
        """
        if event.series_s is None or not self.dispatcher.stopped_since(start_s + event.series_s):
            for name in event.inverters:
                self.dispatcher.send(name, event.p, event.q)
