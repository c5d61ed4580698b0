"""Makes a function of small arrays quick to call many times, without a second copy of its lines.

On arrays of a few dozen numbers, nearly all of NumPy's time goes into starting each operation. So the
function is called once on stand-ins for its arguments, which record each operation (`record`). Later calls
repeat the same floating-point operations in one compiled loop (`kernel`). Only the order of the sum in a
matrix product differs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from synthesis.tracing.record import Recording, Traced, Untraceable

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_AGREEMENT = 1e-9
_ARRAY = np.ndarray, Traced


class Compiled(Generic[_Arguments, _Result]):
    """The function takes and gives arrays, in tuples and dataclasses of a fixed form, and has no side effect.

    Whatever else it reads must never change. A call that would take another branch than the recorded one goes
    to the function itself, as do all calls if it cannot be recorded.
    """

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self._function = function
        self._repeat: Callable[[Any], _Result | None] | None = None
        self.untraceable: str | None = None
        """Why it could not be recorded."""

    def __call__(self, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if self._repeat and not named and (found := self._repeat(arguments)) is not None:
            return found
        found = self._function(*arguments, **named)
        if not (self._repeat or self.untraceable or named):
            try:
                self._repeat = _recorded(self._function, arguments, found)
            except Untraceable as error:
                self.untraceable = str(error)
        return found


def as_it_is(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """In the place of `Compiled`."""
    return function


def _recorded(function: Callable[..., Any], arguments: Any, expected: Any) -> Callable[[Any], Any]:
    from synthesis.tracing.kernel import repeat

    recording, shapes = Recording(), [np.shape(each) for each in _arrays(arguments)]
    stand_ins = [recording.new(shape) for shape in shapes]
    first_after = recording.size
    result = function(*_builder(arguments)(iter(stand_ins)))
    outputs = [recording.slots_of(each) for each in _arrays(result)]
    steps, operands, memory, conditions = recording.finished(outputs)
    build = _builder(result)
    checked, *taken = (slots.astype(np.intp) for slots in (conditions, *outputs))  # As NumPy indexes.

    def call(arguments: Any) -> Any:
        given = _arrays(arguments)
        if [each.shape for each in given] != shapes:
            return None
        np.concatenate(given, axis=None, out=memory[:first_after])
        done = repeat(steps, operands, memory) and all(memory[checked].tolist())
        return build(map(memory.__getitem__, taken)) if done else None

    found = call(arguments)
    if found is None or not all(map(_agree, _arrays(found), _arrays(expected))):
        raise Untraceable("the recording does not give the function's own result")
    return call


def _agree(one: Any, other: Any) -> bool:
    return one.shape == other.shape and np.allclose(one, other, _AGREEMENT, _AGREEMENT**2, equal_nan=True)


def _parts(value: Any) -> Sequence[Any]:
    return value if isinstance(value, tuple) else [getattr(value, name) for name in value.__match_args__]


def _arrays(value: Any) -> list[Any]:
    found, waiting = [], [value]
    while waiting:
        if isinstance(value := waiting.pop(), _ARRAY):
            found.append(value)
        else:
            waiting += _parts(value)
    return found[::-1]


def _builder(example: Any) -> Callable[[Iterator[Any]], Any]:
    """Puts arrays together in the form of `example`."""
    if isinstance(example, _ARRAY):
        return next
    parts, kind = [_builder(part) for part in _parts(example)], type(example)
    if parts == [next, next] and kind is not tuple:  # An interval, as most are.
        return lambda arrays: kind(next(arrays), next(arrays))
    if kind is tuple:
        return lambda arrays: tuple([part(arrays) for part in parts])
    return lambda arrays: kind(*[part(arrays) for part in parts])
