"""The run's end of `--live`: starts the page's process, and tells it what the broker does not carry."""

from __future__ import annotations

import asyncio
import math
from dataclasses import replace
from typing import Self

from hil.child_process import ChildProcess
from hil.errors import BenchFailure
from hil.live.run_state import PageRequest, RunState
from hil.messaging.address import BrokerAddress
from hil.runs.preflight import RunSetup
from hil.runs.session import Session
from hil.scenario.scenario import Dispatch
from hil.telemetry.records import SafetyEvent, Sample
from hil.telemetry.summary import Verdict
from synthesis.kinds import caveat

_POLL_S = 0.1
_CLOSE_S = 5.0
_MOST_WAITING = 10_000


class LivePage:
    """A context manager and a Recorder. Entering waits until the page is served. No later call waits."""

    def __init__(self, setup: RunSetup, broker: BrokerAddress) -> None:
        options = setup.options
        assert options.live
        self._state = RunState(
            setup.filter + caveat(setup.filter), options.arm, options.operator, _commander(setup)
        )
        self._session: Session | None = None
        address = str(broker) if options.broker else broker
        self._request = PageRequest(setup.bench, address, options.live, setup.stop_command(), self._state)

    def __enter__(self) -> Self:
        self._child = ChildProcess("hil.live.child")
        try:
            self._child.send(self._request)
            self._messages = iter(self._child)  # It is kept, since its end would close the pipe.
            if error := next(self._messages, BenchFailure("the live page's process did not start")):
                raise error
        except BaseException:
            self._child.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._child.close(_CLOSE_S)

    def sample(self, sample: Sample) -> None:
        """The page reads the agents' statuses from the broker."""

    def event(self, event: SafetyEvent) -> None:
        self._child.send(event, _MOST_WAITING)

    def follow(self, session: Session) -> None:
        """Keeps the page up to date, and takes its answers to prompts, for as long as the agents run."""
        self._session = session
        session.prompts.show_on_page(True)
        session.group.spawn(self._keep_showing())
        session.group.spawn(self._take_answers(session))

    def show_ending(self, verdict: Verdict, sentence: str) -> None:
        self._show(replace(self._present_state(), verdict=(verdict, sentence)))

    async def _take_answers(self, session: Session) -> None:
        async for number in self._child:
            session.prompts.confirm(number)
        session.prompts.show_on_page(False)
        message = f"the live page has died; `{self._request.stop_command}` stops the bench"
        session.record_instant("", "fault", "live_page", message)

    async def _keep_showing(self) -> None:
        while True:
            self._show(self._present_state())
            await asyncio.sleep(_POLL_S)

    def _present_state(self) -> RunState:
        if (session := self._session) is None:
            return self._state
        return replace(
            self._state,
            zero_s=session.clock.zero,
            end_s=session.end_s if math.isfinite(session.end_s) else None,
            prompt=session.prompts.waiting,
            notices=tuple(session.prompts.notices),
            switches=session.switches.at(min(session.clock.now(), session.group.end_s)),
        )

    def _show(self, state: RunState) -> None:
        if state != self._state:
            self._state = state
            self._child.send(state)


def _commander(setup: RunSetup) -> str | None:
    if setup.options.controller:
        return f"the controller {setup.options.controller.code}"
    if setup.options.gateway:
        return "the gateway's Modbus master"
    if setup.scenario.coordinator == "losses":
        return "the loss minimiser"
    return "the scenario" if any(isinstance(event, Dispatch) for event in setup.scenario.events) else None
