"""Stand-ins for arrays, which record what NumPy is asked to do with them.

Every number has a slot in one long array, the memory. A stand-in holds the slots of its numbers, so indexing
and joining it only rearranges slots, and costs nothing when the recording is repeated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, Final, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from plant.network import Real

Slots = NDArray[np.uint32]
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, GREATER, ABSOLUTE, SQRT, DOT, HYPOT, WHERE = range(12)
"""True and false are 1 and 0, so "and" is a minimum and "or" a maximum."""
WIDEN = WHERE + 1
"""|x|·share + least + x, where share and least are single numbers. Most of interval arithmetic is this."""
_OPERATIONS: Final = {
    np.add: ADD,
    np.subtract: SUBTRACT,
    np.multiply: MULTIPLY,
    np.divide: DIVIDE,
    np.maximum: MAXIMUM,
    np.minimum: MINIMUM,
    np.greater: GREATER,
    np.hypot: HYPOT,
    np.bitwise_and: MINIMUM,
    np.bitwise_or: MAXIMUM,
    np.absolute: ABSOLUTE,
    np.sqrt: SQRT,
}
_REWRITTEN: Final[dict[np.ufunc, Callable[..., Any]]] = {
    np.negative: lambda x: x * -1.0,
    np.less: lambda x, y: np.greater(y, x),
}
_JOINING: Final = (np.concatenate, np.stack, np.hstack, np.vstack)
_MOST_OPERANDS = 4_000_000
"""With more, the arrays are so large that NumPy itself is as quick."""


class Untraceable(Exception):
    """The message says what cannot be recorded."""


class Recording:
    def __init__(self) -> None:
        self.size = self._operand_count = 0
        self.conditions: list[Slots] = []
        """The recording took the branch on which all of these are true."""
        self._constants: dict[bytes, int] = {}
        self._steps: list[tuple[tuple[int, int, int, int], Slots]] = []
        self._step_of: dict[int, int] = {}
        """By the slot of its first result."""

    def new(self, shape: tuple[int, ...]) -> Traced:
        first, self.size = self.size, self.size + math.prod(shape)
        return Traced(self, np.arange(first, self.size, dtype=np.uint32).reshape(shape))

    def slots_of(self, value: Any) -> Slots:
        """Anything but a stand-in is a constant."""
        if isinstance(value, Traced):
            return value.slots
        array = np.asarray(value, float)
        self._require_room(array.size)
        first = self._constants.setdefault(array.tobytes(), self.size)
        self.size = max(self.size, first + array.size)
        return np.arange(first, first + array.size, dtype=np.uint32).reshape(array.shape)

    def add(self, operation: int, *operands: Slots) -> Traced:
        """`DOT` sums products along the last axis. An operation with one operand is given it twice."""
        operands = tuple(np.broadcast_arrays(*operands))
        if operation == ADD and (widening := self._as_widening(*operands)):
            operation, operands = WIDEN, widening
        size, shape = len(operands) * operands[0].size, operands[0].shape[: -1 if operation == DOT else None]
        self._require_room(size)
        self._operand_count += size
        count = math.prod(shape)
        step = operation, self.size, count, size // max(count, 1)
        self._step_of[self.size] = len(self._steps)
        self._steps.append((step, np.concatenate(operands, axis=None)))
        return self.new(shape)

    def finished(self, outputs: list[Slots]) -> tuple[NDArray[np.intp], Slots, Real, Slots]:
        """The first three are the arguments of `kernel.repeat`, and the last is `conditions`."""
        memory, none = np.zeros(self.size), np.zeros(0, np.uint32)
        for data, first in self._constants.items():
            values = np.frombuffer(data)
            memory[first : first + len(values)] = values
        needed, kept = np.zeros(self.size, bool), []
        for slots in (*outputs, *self.conditions):
            needed[slots] = True
        for step, operands in reversed(
            self._steps
        ):  # Many results go unused, such as one end of an interval.
            if needed[step[1] : step[1] + step[2]].any():
                needed[operands] = True
                kept.append((step, operands))
        steps = np.array([step for step, _ in reversed(kept)], np.intp).reshape(-1, 4)
        operands = np.concatenate([none, *(operands for _, operands in reversed(kept))])
        return steps, operands, memory, np.concatenate([none, *self.conditions])

    def _as_widening(self, margin: Slots, x: Slots) -> tuple[Slots, ...] | None:
        """The operands of `WIDEN`, if `margin` was computed as |x|·share + least."""
        added = self._operands_of(margin, ADD)
        scaled = added and self._operands_of(added[0], MULTIPLY)
        size = scaled and self._operands_of(scaled[0], ABSOLUTE)
        if not (added and scaled and size and np.array_equal(size[0], x)):
            return None
        share, least = scaled[1], added[1]
        return (x, share, least) if np.ptp(share) == np.ptp(least) == 0 else None

    def _operands_of(self, result: Slots, operation: int) -> tuple[Slots, ...] | None:
        """Those of the step that gave just this result, if it was of that operation."""
        if not result.size or (place := self._step_of.get(int(result.flat[0]))) is None:
            return None
        (done, first, count, _), operands = self._steps[place]
        if done != operation or not np.array_equal(result.ravel(), range(first, first + count)):
            return None
        return tuple(operands.reshape(-1, *result.shape))

    def _require_room(self, more: int) -> None:
        if self._operand_count + more > _MOST_OPERANDS:
            raise Untraceable("its arrays are too large")


class Traced(NDArrayOperatorsMixin):
    """It is no `ndarray`, so code that needs its numbers fails, and cannot take them for constants."""

    def __init__(self, recording: Recording, slots: Slots) -> None:
        self._recording, self.slots = recording, np.asarray(slots)
        self.shape, self.size = self.slots.shape, self.slots.size

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise Untraceable("it needs the numbers of an array")

    def __bool__(self) -> NoReturn:
        raise Untraceable("it branches on a number")

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, index: Any) -> Traced:
        return Traced(self._recording, self.slots[index])

    def reshape(self, *shape: int) -> Traced:
        return Traced(self._recording, self.slots.reshape(*shape))

    def all(self) -> bool:
        self._recording.conditions.append(self.slots.ravel())
        return True

    def max(self, axis: tuple[int, ...]) -> Traced:
        slots = np.moveaxis(self.slots, axis, range(len(axis)))
        rows = (Traced(self._recording, slots[index]) for index in np.ndindex(slots.shape[: len(axis)]))
        return reduce(np.maximum, rows)  # type: ignore[arg-type]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Traced:
        """`x += y` gives a new stand-in. `Compiled` notices code that counts on a change in place."""
        if ufunc in _REWRITTEN and method == "__call__" and not options:
            found: Traced = _REWRITTEN[ufunc](*inputs)
            return found
        if ufunc is np.subtract and isinstance(inputs[-1], float):  # So that `WIDEN` finds both ends.
            ufunc, inputs = np.add, (inputs[0], -inputs[-1])
        known = ufunc in _OPERATIONS or ufunc is np.matmul
        if not known or method != "__call__" or options.keys() - {"out"}:
            raise Untraceable(f"it uses {ufunc.__name__}")
        slots = [self._recording.slots_of(each) for each in inputs]
        if ufunc is not np.matmul:
            return self._recording.add(_OPERATIONS[ufunc], slots[0], slots[-1])
        left, right = slots
        if right.ndim > 1:
            right = right.swapaxes(-1, -2)
            if left.ndim > 1:
                left, right = left[..., None, :], right[..., None, :, :]
        return self._recording.add(DOT, left, right)

    def __array_function__(
        self, function: Callable[..., Any], _: object, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        recording, (first, *others) = self._recording, arguments
        if function in _JOINING:
            return Traced(recording, function([recording.slots_of(x) for x in first], *others, **options))
        if function is np.where:
            return recording.add(WHERE, *map(recording.slots_of, arguments))
        if function is np.split:
            return [Traced(recording, part) for part in function(first.slots, *others, **options)]
        raise Untraceable(f"it uses {function.__name__}")
