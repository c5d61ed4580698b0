"""One test, from its files to its run folder."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hil.avoid_stalls import without_stalls
from hil.bench.bench import Bench
from hil.clock import loop_factory
from hil.errors import BenchFailure
from hil.files.output import new_folder, write_file
from hil.files.shell import command_line
from hil.messaging.address import BrokerAddress
from hil.messaging.embedded import embedded_broker
from hil.messaging.local_runs import registered
from hil.runs.controller import ControllerProcess
from hil.runs.controls import Controls
from hil.runs.live_page import LivePage
from hil.runs.note_listener import record_notes
from hil.runs.options import Options
from hil.runs.preflight import RunSetup, set_up
from hil.runs.series import read_series
from hil.runs.session import Session
from hil.scenario.copy_inputs import copy_inputs
from hil.scenario.scenario import Scenario
from hil.signals import on_signals
from hil.telemetry.manifest import Manifest
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import Recorder
from hil.telemetry.summary import Summary
from hil.telemetry.text import warn, warn_if_unwritten
from hil.user_filter.interface import COPY

__all__ = ["Options", "Result", "Run", "View", "execute", "run"]

View = Callable[[Manifest], AbstractContextManager[Recorder]]


@dataclass(frozen=True)
class Result:
    summary: Summary
    """What summary.json holds."""
    folder: Path
    problems: tuple[str, ...] = ()
    """What went wrong in recording or in sending to InfluxDB."""

    @property
    def passed(self) -> bool:
        return self.summary["verdict"] == "pass"

    def series(self, name: str) -> dict[str, NDArray[Any]]:
        """One unit's telemetry: an array for each column, and its SI twin. NaN where a cell is empty."""
        return read_series(self.folder, name)


class Run:
    """A session with its broker and its folder. Use it as a context manager, outside the event loop."""

    def __init__(self, setup: RunSetup, view: View | None = None, say: Callable[[str], None] = warn) -> None:
        self._say = say
        self.setup, self._view, self._stack = setup, view, ExitStack()
        self._recording = ExitStack()
        self._page: LivePage | None = None
        self.broker: BrokerAddress | None = setup.options.broker
        self.folder = new_folder(setup.options.out, setup.bench.name)

    def __enter__(self) -> Run:
        try:
            if self.broker is None and self.setup.options.clock == "real":
                self.broker = self._stack.enter_context(embedded_broker())
            if self.broker:
                self._register(self.broker)
            if self.broker and self.setup.options.live:
                self._page = self._stack.enter_context(LivePage(self.setup, self.broker))
        except BaseException:
            self.__exit__()
            raise
        self._stack.push(self._recording)
        return self

    def _register(self, broker: BrokerAddress) -> None:
        """Lets `droopguard stop` find this run."""
        bench, embedded = self.setup.bench, self.setup.options.broker is None
        try:
            self._stack.enter_context(registered(bench.name, bench.path, broker, embedded))
        except OSError as error:
            command = command_line("stop", bench.path, "--broker", broker)
            warn(f"this run cannot be registered on this host ({error}). To stop it: {command}")

    def __exit__(self, _kind: object = None, error: object = None, *_: object) -> None:
        if self._page and error:
            self._page.show_ending("none", f"There is no verdict: {error}")
        self._stack.close()
        if self.setup.options.out is None and not any(self.folder.iterdir()):
            self.folder.rmdir()

    async def start(self, session: Session) -> None:
        """A run that is refused here has written nothing, to an inverter or to its folder."""
        setup = self.setup
        try:
            if not await session.group.unless_halted(session.prepare()):
                raise BenchFailure("the run was stopped before it began")
            for line in session.arming_notes:
                self._say(line)
            copy_inputs(
                setup.bench, None if setup.open_ended or setup.options.alone else setup.scenario, self.folder
            )
            if setup.certified:
                write_file(self.folder / "certificate.json", setup.certified.certificate.to_json())
            if (code := setup.options.user_filter) and code.source is not None:
                write_file(self.folder / COPY, code.source)
            if session.exchange:
                session.exchange.record_in(self.folder)
            manifest = setup.manifest(session.group.devices(), session.meters.devices)
            real = setup.options.clock == "real"
            manifest["notes"] += [" ".join(line.split()) for line in session.arming_notes]
            self._recorder = RunRecorder(self.folder, manifest, setup.options.influx, realtime=real)
            outputs: list[Recorder] = [self._recording.enter_context(self._recorder)]
            session.meters.outputs.append(self._recorder.meter)
            if self._view:
                outputs.append(self._recording.enter_context(self._view(manifest)))
            self._recording.enter_context(without_stalls())
            if self.broker:
                session.group.spawn(record_notes(setup, self.broker, session.clock, self._recorder))
            if self._page:
                outputs.append(self._page)
                self._page.follow(session)
            await session.start(outputs)
        except BaseException:
            await session.close()
            raise

    def conclude(self, session: Session, summary: Summary) -> Result:
        from hil.reports.report import write_report

        self._recording.close()
        if self._recorder.lost:
            summary["sentence"] += (
                f" The folder lacks {self._recorder.lost} records, which the disk did not take."
            )
        problems = list(self._recorder.problems)
        with warn_if_unwritten(problems.append):
            write_file(self.folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
        if self._page:
            self._page.show_ending(summary["verdict"], summary["sentence"])
        with warn_if_unwritten(problems.append):
            write_report([self.folder], self.folder / "report.html")
        if session.group.bug:
            raise session.group.bug
        return Result(summary, self.folder, tuple(problems))


def execute(run: Run) -> Result:
    """Plays the scenario to its end, or until a signal stops it."""

    async def play(controller: ControllerProcess | None) -> tuple[Session, Summary]:
        session = Session(run.setup, run.broker)
        # A signal is the ordinary end of a run that has no other.
        with on_signals(
            lambda name: session.group.halt(None if run.setup.open_ended else f"{name} stopped the run")
        ):
            await run.start(session)
            try:
                if controller:
                    return session, await controller.play(
                        Controls(run.setup, session, run.broker), run.folder
                    )
                await session.play_out()
                return session, await session.finish()
            finally:
                await session.close()

    options = run.setup.options
    with (
        ControllerProcess(options.controller) if options.controller else nullcontext() as controller,
        asyncio.Runner(loop_factory=loop_factory(options.clock)) as runner,
    ):
        session, summary = runner.run(play(controller))
    return run.conclude(session, summary)


def run(bench: Bench, scenario: Scenario, options: Options) -> Result:
    with Run(set_up(bench, scenario, options)) as started:
        return execute(started)
