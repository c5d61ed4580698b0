"""Runs a user's controller beside a scenario.

It has a process of its own, so that nothing it does can delay an agent, and so that it can be ended when it
hangs. On the virtual clock, time stands still except while it is in `lab.wait`.
"""

from __future__ import annotations

import asyncio
import linecache
import os
import re
import signal
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from hil.child_process import ChildProcess
from hil.errors import BenchFailure, InputError
from hil.host import WINDOWS
from hil.runs.controller_child import STACK_SIGNAL
from hil.runs.controller_spec import ControllerSpec
from hil.runs.controls import Controls
from hil.runs.lab_calls import READINGS
from hil.telemetry.summary import ControllerRecord, Summary

VIRTUAL_TIMEOUT_S = 10.0
_LOADING_S = 120.0
_STACK_S = 2.0
_EXIT_S = 2.0
_CALLS_PER_UNIT, _PAUSE_S = 8, 0.002
"""On the real clock, a controller that makes more calls than this with no wait has each answered late."""
_OUR_FOLDER = str(Path(__file__).parents[1])
_HUNG = ("hung", None)


class ControllerProcess:
    """Entering it loads the controller, and raises `InputError` if that fails. Nothing has moved by then."""

    def __init__(self, spec: ControllerSpec) -> None:
        self._spec, self._stack = spec, ExitStack()
        self._error: str | None = None
        self._halted_the_run = self._killed = False

    def __enter__(self) -> Self:
        spec = replace(self._spec, code=self._spec.code.portable())
        with ExitStack() as stack:
            self._stack_file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "stack.txt"
            self._stack_file.touch()
            self._reader = stack.enter_context(ThreadPoolExecutor(1, "controller"))
            log = stack.enter_context(spec.log.open("ab")) if spec.log else None
            self._child = ChildProcess("hil.runs.controller_child", log)
            stack.callback(self._kill)
            self._messages = iter(self._child)
            self._child.send((spec, str(self._stack_file)))
            kind, text = self._result(self._next(), _LOADING_S)
            if kind == "refused":
                raise InputError(text)
            if kind != "loaded":
                how = f"took over {_LOADING_S:g} s" if kind == "hung" else "ended its process"
                raise InputError(f"{spec.code} could not be loaded: its file {how}{self._traceback(kind)}")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None and self._error is None:
            self._child.close(_EXIT_S)  # It may have files of its own to close.
        self._stack.close()

    async def play(self, controls: Controls, folder: Path) -> Summary:
        """Plays the scenario to its end. The inverters are left safe before the controller is waited for."""
        serving = asyncio.create_task(self._serve(controls))
        try:
            await controls.session.play_out()
            controls.end()
            summary = await controls.session.finish()
            await serving
        finally:
            serving.cancel()
        controls.keep_scenario(folder, summary["duration_s"])
        self._record(summary)
        return summary

    async def _serve(self, controls: Controls) -> None:
        """Answers the controller until it ends. If it fails first, the run is halted."""
        session = controls.session
        try:
            await controls.first_status()
            self._child.send(controls.facts)
            kind, text, timeout_s = await self._answer_calls(controls)
        except BenchFailure as failure:
            session.group.halt(None if session.group.halted else str(failure))
            return
        except BaseException:
            session.group.halt("an internal error stopped the controller")
            raise
        if kind == "returned":
            return
        unmet = "a call to lab" if controls.real_time else "letting time pass in lab.wait"
        outlasted = controls.real_time and _over(controls)
        how = {
            "raised": f"raised {text}",
            "hung": "hung: it "
            + ("did not end with the run" if outlasted else f"went {timeout_s:g} s without {unmet}"),
            "died": "ended its own process",
        }[kind]
        self._error = f"the controller {self._spec.code} {how}"
        if not controls.finished():
            self._halted_the_run = True
            session.fail("controller", self._error.partition("\n")[0])
        if kind != "raised":
            where = partial(self._traceback, kind)
            self._error += await asyncio.to_thread(where) if controls.real_time else where()
            self._kill()

    def _record(self, summary: Summary) -> None:
        """A controller that failed only after the run's end cannot pass either."""
        spec = self._spec
        summary["controller"] = ControllerRecord(
            name=str(spec.code), sha256=spec.code.sha256, values=spec.stored_values(), error=self._error
        )
        if self._error and not self._halted_the_run:
            late = "at the end of the run, " + self._error.partition("\n")[0]
            if summary["verdict"] == "pass":
                summary["verdict"], summary["sentence"] = "none", f"No verdict: {late}."
            else:
                summary["sentence"] += f" Also, {late}."

    async def _answer_calls(self, controls: Controls) -> tuple[str, Any, float]:
        """Returns how the controller ended, its words for that, and the time that it was allowed."""
        usual_s = (
            controls.setup.bench.safety.coordinator_timeout_s if controls.real_time else VIRTUAL_TIMEOUT_S
        )
        timeout_s = self._spec.timeout_s or usual_s
        deadline, calls, waited_past_end = time.monotonic() + timeout_s, 0, False
        while True:
            pending, left_s = self._next(), deadline - time.monotonic()
            if controls.real_time:
                await asyncio.wait([asyncio.wrap_future(pending)], timeout=left_s)
            kind, content = self._result(pending, 0 if controls.real_time else left_s)
            if kind != "calls" or (left_s < 0 and not controls.real_time):
                return "hung" if kind == "calls" else kind, content, timeout_s
            before_s, was_over = controls.time_s(), _over(controls)
            waits = [arguments[0] for name, arguments in content if name == "wait"]
            calls = 0 if any(waits) else calls + 1
            if controls.real_time and calls > _CALLS_PER_UNIT * len(controls.facts.inverters):
                await asyncio.sleep(_PAUSE_S)
            if waits and waited_past_end:
                self._child.send(None)
            else:
                self._child.send([await _reply(controls, *call) for call in content])
            waited_past_end |= was_over and bool(waits)
            if not was_over and (controls.real_time or controls.time_s() > before_s):
                deadline = time.monotonic() + timeout_s

    def _kill(self) -> None:
        """With the processes that the controller started, which share its process group and its pipes."""
        if not WINDOWS and not self._killed:
            with suppress(OSError):
                os.killpg(self._child.process.pid, signal.SIGKILL)
        self._killed = True
        self._child.close()

    def _next(self) -> Future[Any]:
        return self._reader.submit(next, self._messages, ("died", None))

    @staticmethod
    def _result(pending: Future[Any], timeout_s: float) -> Any:
        return pending.result() if wait([pending], max(timeout_s, 0)).done else _HUNG

    def _traceback(self, kind: str) -> str:
        """Where a controller that hangs stands, or where one crashed. It begins on a new line."""
        if kind == "hung" and STACK_SIGNAL:
            self._child.process.send_signal(STACK_SIGNAL)
            until = time.monotonic() + _STACK_S
            while " in main\n" not in self._stack_file.read_text("ascii") and time.monotonic() < until:
                time.sleep(0.02)
        lines = []
        frames = re.findall(r'File "(.*)", line (\d+) in (.*)', self._stack_file.read_text("ascii"))
        for file, number, function in reversed(frames):
            with suppress(UnicodeError):  # faulthandler escapes all that is not ASCII.
                file = file.encode().decode("unicode_escape") if STACK_SIGNAL else file
            if not file.startswith((_OUR_FOLDER, "<frozen")):
                lines.append(f'  File "{file}", line {number}, in {function}')
                lines += [f"    {code}"] if (code := linecache.getline(file, int(number)).strip()) else []
        return "\n".join(["", "Traceback (most recent call last):", *lines]) if lines else ""


def _over(controls: Controls) -> bool:
    """After the run's end or an emergency stop, a controller can still read, and can change nothing."""
    return controls.finished() or controls.session.group.was_stopped


async def _reply(controls: Controls, name: str, arguments: tuple[Any, ...]) -> object:
    """The call's value, or the exception that it is to raise."""
    if name == "finished":
        return _over(controls)
    try:
        return await controls.call(name, arguments) if name in READINGS or not _over(controls) else None
    except (InputError, TypeError, ValueError) as error:
        return error
