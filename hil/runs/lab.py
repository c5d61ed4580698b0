"""A running bench that Python code drives step by step."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hil.certificates.obtain import FilterChoice
from hil.clock import ClockName
from hil.errors import BenchFailure, InputError
from hil.runs.blocking_loop import Stepper
from hil.runs.controls import Controls
from hil.runs.lab_calls import READINGS, LabCalls
from hil.runs.options import Options
from hil.runs.request import request
from hil.runs.run import Result, Run
from hil.runs.session import Session
from hil.telemetry.summary import Summary


class Lab(LabCalls):
    """Starts the bench at once. Leaving its `with` block calls `finish`; after an exception, it cannot pass.

    Without a scenario it runs until then. With one, that plays too, and sets the duration.
    """

    def __init__(
        self,
        bench: str | Path,
        scenario: str | Path | None = None,
        *,
        clock: ClockName = "virtual",
        filter: FilterChoice = "auto",
        out: str | Path | None = None,
        certificate: str | Path | None = None,
        broker: str | None = None,
        influx: str | None = None,
        arm: bool = False,
        user_filter: str | Callable[..., Any] | None = None,
        operator: str | None = None,
    ) -> None:
        options = Options.parse(
            clock=clock,
            filter=filter,
            out=out,
            certificate=certificate,
            broker=broker,
            influx=influx,
            arm=arm,
            user_filter=user_filter,
            operator=operator,
        )
        self._setup = request(bench, scenario, options)
        self._result: Result | None = None
        self._running = self._waited_past_end = False
        self._cut_short: str | None = None
        with ExitStack() as stack:
            self._run = stack.enter_context(Run(self._setup))
            self._stepper = Stepper(clock)
            stack.callback(self._stepper.close)
            self._controls = self._stepper.call(self._start())
            self._session, self._facts = self._controls.session, self._controls.facts
            self._stack, self._running = stack.pop_all(), True
        atexit.register(self.finish)

    def __enter__(self) -> Lab:
        return self

    def __exit__(self, kind: type[BaseException] | None = None, *_: object) -> None:
        if self._running:
            if kind is not None:
                self._cut_short = f"{kind.__name__} ended the code that drove it"
            self.finish()

    def finish(self) -> Result:
        """Leaves the safe set-points, writes the run folder and gives the verdict. It may be called again."""
        if self._result is None:
            self._require_running()
            self._running = False
            atexit.unregister(self.finish)
            with self._stack:
                summary = self._stepper.call(self._end())
                self._controls.keep_scenario(self._run.folder, summary["duration_s"])
                self._result = self._run.conclude(self._session, summary)
        return self._result

    def _call(self, name: str, *arguments: object) -> Any:
        """Raises `BenchFailure` if the bench failed during a wait."""
        method, group = getattr(self._controls, name), self._session.group
        if name == "time_s" and self._result is not None:
            return self._result.summary["duration_s"]
        if name == "finished":
            return not self._running or self._waited_past_end
        if name in READINGS:
            return method(*arguments)
        self._require_running()
        self._waited_past_end |= name == "wait" and self._controls.finished()
        found = self._stepper.call(self._controls.call(name, arguments))
        if name == "wait" and group.halted:
            raise BenchFailure("; ".join(group.failures))
        return found

    async def _start(self) -> Controls:
        session = Session(self._setup, self._run.broker)
        await self._run.start(session)
        controls = Controls(self._setup, session, self._run.broker)
        try:
            await controls.first_status()
        except BenchFailure:
            await session.close()
            raise
        return controls

    async def _end(self) -> Summary:
        session, duration_s = self._session, self._setup.scenario.duration_s
        try:
            if self._cut_short and not session.group.halted:
                session.group.halt(self._cut_short)
            if not self._setup.open_ended and not self._controls.finished():
                session.group.halt(f"it was ended before its scenario's {duration_s:g} s were over")
            self._controls.end()
            return await session.finish()
        finally:
            await session.close()

    def _require_running(self) -> None:
        if not self._running:
            raise InputError("this lab has finished")
