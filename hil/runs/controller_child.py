"""The process in which a user's controller runs. `hil.runs.controller` starts it, and answers its calls."""

from __future__ import annotations

import faulthandler
import inspect
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from hil.child_process import ParentProcess, end_with_parent
from hil.errors import InputError
from hil.runs.controller_spec import ControllerSpec
from hil.runs.lab_calls import READINGS, LabCalls, LabFacts
from hil.user_code import describe

STACK_SIGNAL: int | None = getattr(signal, "SIGUSR1", None)
"""Makes the process write its stack, even from inside a library that never returns. Windows has none."""
Call = tuple[str, tuple[object, ...]]
"""The name of a method of `Controls`, and its arguments."""
_MOST_UNSENT = 1000


class _RunOver(BaseException):
    """Ends a controller that does not look at `lab.finished`."""


class ControllerLab(LabCalls):
    """The `lab` that a controller is given.

    On the virtual clock, where nothing happens between two waits, one message serves a whole step. It carries
    the commands since the last message, the wait, and each reading that the step before asked for.
    """

    def __init__(self, facts: LabFacts, parent: ParentProcess, replies: Iterator[Any]) -> None:
        self._facts, self._parent, self._replies = facts, parent, replies
        self._one_at_a_time = threading.Lock()
        self._unsent: list[Call] = []
        self._known: dict[Call, Any] = {}
        self._asked: dict[Call, None] = {}

    def finish(self) -> NoReturn:
        raise InputError("a controller cannot finish the run, which ends with its scenario. Just return.")

    def _call(self, name: str, *arguments: object) -> Any:
        call = name, arguments
        with self._one_at_a_time:
            if self._facts.real_time:
                return self._exchange(call)
            if name == "send" and arguments[0] in self.inverters and len(self._unsent) < _MOST_UNSENT:
                return self._unsent.append(call)
            if name not in READINGS:
                expected, self._asked, self._known = list(self._asked), {}, {}
                return self._exchange(call, expected)
            if call not in self._known:
                self._known[call] = self._exchange(call)
            self._asked[call] = None
            return self._known[call]

    def _exchange(self, call: Call, readings: Sequence[Call] = ()) -> Any:
        commands, self._unsent = self._unsent, []
        self._parent.send(("calls", [*commands, call, *readings]))
        if (replies := next(self._replies, None)) is None:
            raise _RunOver
        value, *values = replies[len(commands) :]
        self._known |= {x: y for x, y in zip(readings, values, strict=True) if not isinstance(y, Exception)}
        if isinstance(value, Exception):
            raise value
        return value


def _checked(spec: ControllerSpec) -> Callable[..., object]:
    function: Callable[..., object] = spec.code.load()
    kinds = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if any(is_kind(function) for is_kind in kinds):
        raise InputError(f"{spec.code} must be a plain function, with no async and no yield")
    signature = inspect.signature(function)
    try:
        signature.bind(None, **spec.values)
    except TypeError as error:
        call = ", ".join(["lab", *(f"{key}={value!r}" for key, value in spec.values.items())])
        takes = ", ".join(signature.parameters) or "nothing"
        raise InputError(
            f"{spec.code} cannot be called as {spec.code.name}({call}): {error}. It takes {takes}; "
            "--set gives the values after lab."
        ) from None
    return function


def main() -> None:
    parent = ParentProcess()
    end_with_parent(os.getppid())
    messages = iter(parent)
    spec, stack_path = next(messages)
    stack = os.open(stack_path, os.O_WRONLY | os.O_APPEND)
    faulthandler.enable(stack, all_threads=False)
    if STACK_SIGNAL:
        faulthandler.register(STACK_SIGNAL, stack, all_threads=False)
    try:
        function = _checked(spec)
    except InputError as error:
        parent.send(("refused", str(error)))
        return
    parent.send(("loaded", None))
    if (facts := next(messages, None)) is None:
        return
    lab = ControllerLab(facts, parent, messages)
    try:
        try:
            function(lab, **spec.values)
        finally:
            lab._exchange(("time_s", ()))  # The last commands go with it.
    except _RunOver:
        pass
    except BaseException as error:
        if not isinstance(error, SystemExit) or error.code not in (None, 0):
            parent.send(("raised", describe(error)))
            return
    parent.send(("returned", None))


if __name__ == "__main__":
    main()
