"""Holds the standing command, and decides when a fault or a stop takes its place.

Every fault drops the standing command, so nothing old comes back into force when the fault ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from hil.agent.charge_guard import CHARGE, guarded_request
from hil.agent.commands import Gate, Refusal
from hil.agent.episodes import Episodes
from hil.agent.setup import AgentSetup
from hil.clock import Clock
from hil.messaging.bus import Bus, Message, is_stop
from hil.messaging.topics import Topics
from hil.telemetry.records import SLOWED, Mode

SWITCHING = "switching"
"""The cause of an intervention that holds a set-point while a real switch operates."""
_NEAR_AN_END = "since the state of charge is near an end of its range"
_HOW = {
    SLOWED: "slowed by the ramp",
    SWITCHING: "held back until a switch has confirmed",
    CHARGE: f"cut, {_NEAR_AN_END}",
    "uncertified": "kept at the safe set-point, since no certificate covers the bench as it stands",
}


@dataclass
class CommandCounts:
    total: int = 0
    modified: int = 0
    refused: int = 0
    slowed: int = 0
    """Of the modified, those that were never cut."""
    by_user: int = 0
    """Those that the user's filter changed. `modified` counts only the changes of droopguard's filter."""
    by_user_alone: int = 0


class Supervisor:
    def __init__(self, setup: AgentSetup, bus: Bus, clock: Clock, episodes: Episodes, session: str) -> None:
        self._setup, self._bus, self._clock, self._episodes = setup, bus, clock, episodes
        self._safety, period = setup.bench.safety, setup.bench.problem.link.period
        self.gate = Gate(
            session, max(self._safety.command_ttl_s, 3 * max(period, self._safety.status_period_s))
        )
        self.tally = CommandCounts()
        self.mode: Mode = "active" if setup.armed else "shadow"
        self.safe = self.request = setup.inverter.p_set, setup.inverter.q_set
        self.seq: int | None = None
        self.faults: dict[str, tuple[str, float]] = {}
        """By cause: the message, and the time until which it holds."""
        self.held_at: tuple[float, float] | None = None
        """While a real switch operates, this takes the place of any standing command."""
        self.user_output: tuple[float, float] | None = None
        """What the user's filter last made of `request`; None without such a filter."""
        self.p_window: tuple[float, float] | None = None
        """The P set-points that a battery's state of charge allows. None while its guard does not act."""
        self.faulted_s = -math.inf
        """When a fault or a stop last stood."""
        self.was_stopped = False
        """An emergency stop has stood at some time."""
        self.on_command: Callable[[], None] = lambda: None
        self._working: Mode = self.mode
        self._stopped = self._abandoned = self._modified = self._only_slowed = self._by_user = False
        self._heard_s = 0.0
        self._binds: str | None = None
        topics = Topics(setup.bench.name)
        bus.subscribe(topics.of(setup.name, "command"), self._hear_command, may_flood=True)
        bus.subscribe(topics.coordinator, self._hear_coordinator, may_flood=True)
        bus.subscribe(topics.stop, self._hear_stop)

    @property
    def stopped(self) -> bool:
        return self._stopped

    @property
    def following(self) -> bool:
        """Whether a command stands. Until the first fault, a user's filter may act without one."""
        return self.seq is not None or (self.user_output is not None and self.faulted_s == -math.inf)

    @property
    def guarded(self) -> tuple[float, float]:
        """The request, after the user's filter and the guard of the state of charge."""
        return guarded_request(self.user_output or self.request, self.p_window)

    @property
    def may_move(self) -> bool:
        """Whether anything may take the set-point away from the safe one."""
        return self.following or self.guarded != (self.user_output or self.request)

    @property
    def target(self) -> tuple[float, float]:
        """What the filter is asked for."""
        if self.held_at is not None and self.may_move:
            return self.held_at
        return self.guarded

    def fault(self, cause: str, message: str, least_s: float = 0.0) -> None:
        """A fault of the device or the loop. It ends after `recover_s`, and `least_s`, without recurring."""
        now, period = self._clock.now(), self._setup.bench.problem.link.period
        self.faults[cause] = message, now + max(self._safety.recover_s, 1.5 * period, least_s)
        self.review(now)

    def review(self, now: float) -> None:
        """Brings `mode` and `request` up to date."""
        faults = self.faults
        if not self._bus.connected:
            faults["broker"] = "the broker is lost", now
        elif self._abandoned or (
            self.seq is not None and now - self._heard_s > self._safety.coordinator_timeout_s
        ):
            self._abandoned = True
            faults["coordinator"] = (
                f"the coordinator is silent for {self._safety.coordinator_timeout_s:g} s",
                now,
            )
        if self._stopped:
            faults["stop"] = f"emergency stop; `{self._setup.release_command}` releases it", now
        if faults:
            for cause, (message, until_s) in list(faults.items()):
                if until_s < now:
                    del faults[cause]
                else:
                    self._episodes.note(now, "fault", cause, message)
        if faults:
            self.mode = "stopped" if self._stopped else "safe"
            self.request, self.seq, self._episodes.command = self.safe, None, None
            self.faulted_s, self.user_output = now, self.user_output and self.safe
            self.p_window = None
        else:
            self.mode = self._working

    def intervene(
        self, now: float, cause: str, channel: str, asked: float, given: float, detail: str | None = None
    ) -> None:
        """The filter gave another set-point than the one asked for."""
        if self.seq is not None:
            only_slowed = cause == SLOWED and (self._only_slowed or not self._modified)
            self.tally.modified += not self._modified
            self.tally.by_user_alone -= self._by_user and not self._modified
            self.tally.slowed += only_slowed - self._only_slowed
            self._modified, self._only_slowed = True, only_slowed
        episodes, message = self._episodes, ""
        if detail and cause == "box" and detail != self._binds:  # Another limit, so another episode.
            self._binds = detail
            episodes.end("intervention", cause)
        if not episodes.is_open("intervention", cause):
            message = self._intervention(cause, channel, asked) + (f": {detail}" if detail else "")
        episodes.note(now, "intervention", cause, message, abs(asked - given), "pu")

    def count_user_change(self) -> None:
        """The user's filter has changed the standing command."""
        if not self._by_user:
            self._by_user = True
            self.tally.by_user += 1
            self.tally.by_user_alone += not self._modified

    def _intervention(self, cause: str, channel: str, asked: float) -> str:
        if self.seq is None:
            why = f", {_NEAR_AN_END}" if cause == CHARGE else f" by the {cause} bound"
            return f"with no command standing, {channel} was kept from nominal{why}"
        how = _HOW.get(cause, f"cut by the {cause} bound")
        kilo = f"{asked * self._setup.base.power_va / 1e3:.4g} {'kW' if channel == 'P' else 'kvar'}"
        return f"{channel} of {asked:.3g} pu ({kilo}) was asked for, and {how}"

    def _hear_command(self, message: Message) -> None:
        now = self._clock.now()
        try:
            command = self.gate.admit(message, now)
            self._hear_coordinator(message)
            self.review(now)
            if self.faults:
                cause = "stopped" if self._stopped else "fault"
                raise Refusal(cause, f"command {command.seq} came during a fault ({', '.join(self.faults)})")
        except Refusal as refusal:
            self.tally.refused += 1
            self._episodes.count(now, "refusal", refusal.cause, str(refusal), "commands")
            return
        p, q = self.request
        self.request = p if command.p is None else command.p, q if command.q is None else command.q
        self.seq = self._episodes.command = command.seq
        self._modified = self._only_slowed = self._by_user = False
        self.tally.total += 1
        self.on_command()

    def _hear_coordinator(self, message: Message) -> None:
        if not message.retained:
            self._heard_s, self._abandoned = self._clock.now(), False

    def _hear_stop(self, message: Message) -> None:
        """Anything stops but a plain release, and a release kept by the broker releases nothing."""
        if is_stop(message):
            self._stopped = self.was_stopped = True
            if self._bus.connected:  # A retained stop arrives while the bus is still opening.
                self.review(self._clock.now())
        elif self._stopped and not message.retained:
            self._stopped = False
            self.gate.refuse_tokens_before(self._clock.now())
