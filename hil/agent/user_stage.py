"""Passes the standing command through the user's own filter, ahead of droopguard's.

Its fault lasts until the run ends, since its state is then unknown. After any other fault, or a stop, it is
not called until a new command stands: it may remember the old one, and nothing may move again by itself.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress

from filter import Measurement
from hil.agent.episodes import Episodes
from hil.agent.setup import AgentSetup
from hil.agent.supervisor import Supervisor
from hil.telemetry.user_filter import Changes, UserFilterAtInverter
from hil.user_filter.interface import CAUSE, Answer, Call, changed
from hil.user_filter.runner import Instance

_LONGEST_SILENCE_S = 0.5
"""On the real clock. It is measured in this agent's cycles, so a stall of the whole host does not count."""


def count_change(changes: Changes, asked: Sequence[float], given: Sequence[float]) -> None:
    if changed(asked[0], given[0]) or changed(asked[1], given[1]):
        changes["cycles"] += 1
        changes["largest_p_pu"] = max(changes["largest_p_pu"], abs(given[0] - asked[0]))
        changes["largest_q_pu"] = max(changes["largest_q_pu"], abs(given[1] - asked[1]))


class UserStage:
    def __init__(
        self, instance: Instance, setup: AgentSetup, supervisor: Supervisor, episodes: Episodes
    ) -> None:
        none = Changes(cycles=0, largest_p_pu=0.0, largest_q_pu=0.0)
        self.record = UserFilterAtInverter(by_user=none, by_filter=none.copy(), fault=None)
        self.changed = False, False
        """Whether it changes P, and Q, in this cycle."""
        self._instance, self._supervisor, self._episodes = instance, supervisor, episodes
        self._name, self._bench, self._period_s = setup.name, setup.bench, setup.bench.problem.link.period
        self._pending: tuple[Call, int | None, asyncio.Future[list[Answer]]] | None = None
        """A call that is not yet answered, with the `seq` of its command."""
        self._silent_cycles = 0
        supervisor.user_output = supervisor.safe

    async def step(self, now: float, seen: tuple[Measurement, float] | None) -> None:
        """Updates `Supervisor.user_output`. It waits at most one period, and never under a fault."""
        supervisor, self.changed = self._supervisor, (False, False)
        if self._pending:
            self._collect(now)
        if self._pending or seen is None or not supervisor.following:
            return
        (v, omega, p, q, _), current = seen
        call = self._instance.number, now, v, self._bench.hertz(omega), p, q, current, *supervisor.request
        if process := self._instance.real_time_process:
            answers = asyncio.wrap_future(process.submit([call]))
            self._pending, self._silent_cycles = (call, supervisor.seq, answers), 0
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(answers), self._period_s)
            self._collect(now)
        else:
            self._take(now, call, supervisor.seq, self._instance.runner.call([call])[0])

    def _collect(self, now: float) -> None:
        """While the host keeps an answer waiting, the answer before it stands."""
        assert self._pending and self._instance.real_time_process
        call, seq, answers = self._pending
        self._silent_cycles += 1
        if answers.done():
            self._pending = None
            self._take(now, call, seq, answers.result()[0])
        elif self._silent_cycles > 1 and self._silent_cycles * self._period_s > _LONGEST_SILENCE_S:
            self._pending = None
            self._take(now, call, seq, self._instance.real_time_process.abandon_overrun())

    def _take(self, now: float, call: Call, seq: int | None, answer: Answer) -> None:
        supervisor = self._supervisor
        if isinstance(answer, str):
            self.record["fault"] = f"at {now:.2f} s the user filter of {self._name} {answer}"
            supervisor.fault(CAUSE, f"the user filter {answer}", math.inf)
            return
        if supervisor.faulted_s >= call[1]:  # The command that it answers has been dropped since.
            return
        supervisor.user_output, self.changed = (
            answer,
            (changed(call[7], answer[0]), changed(call[8], answer[1])),
        )
        if not any(self.changed):
            return
        count_change(self.record["by_user"], call[7:], answer)
        if seq is not None and seq == supervisor.seq:
            supervisor.count_user_change()
        for name, asked, given in zip("PQ", call[7:], answer, strict=True):
            if changed(asked, given):
                origin = "is nominal" if seq is None else "was asked for"
                message = f"{name} of {asked:.3g} pu {origin}, and the user filter gave {given:.3g} pu"
                self._episodes.note(now, "intervention", CAUSE, message, abs(given - asked), "pu")
