"""Compiles a step that acts on each run of a batch alone, and on objects that keep a state, such as laws."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.tracing.record import Recording, Slots, Traced, Untraceable

_State = TypeVar("_State")
_FEWEST_RUNS = 16
"""With fewer, a short vector of constants could be taken for an array with an entry for each run."""
_MOST_TRIES = 100


class CompiledStep(Generic[_State]):
    """`step` takes the state and arrays, changes the state, and returns arrays. Their last axis is the run.

    The state is whatever arrays with one entry for each run lie within `state`. The step is recorded once a
    call leaves everything else there as it was. From then on the numbers are kept here, and `state` is stale.
    """

    def __init__(self, step: Callable[..., Sequence[Any]], state: _State, runs: int) -> None:
        self._step, self._state, self._runs, self._tries = step, state, runs, 0
        self._repeat: Callable[[Sequence[Any]], list[Real]] | None = None
        self.untraceable = None if runs >= _FEWEST_RUNS else "there are too few runs"
        """Why it could not be recorded."""

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        if self._repeat:
            return self._repeat(arrays)
        if self.untraceable:
            return self._step(self._state, *arrays)
        before, form = self._mapped(self._state, np.copy), self._form(self._state)
        found = self._step(self._state, *arrays)
        self._tries += 1
        if self._form(self._state) != form:
            self.untraceable = None if self._tries < _MOST_TRIES else "its state keeps changing its form"
        else:
            try:
                repeat = self._recorded(before, arrays)
                if not all(map(np.array_equal, repeat(arrays), found)):
                    raise Untraceable("the recording does not give the step's own result")
                self._repeat = repeat
            except Untraceable as error:
                self.untraceable = str(error)
        return found

    def _recorded(self, state: _State, arrays: Sequence[Any]) -> Callable[[Sequence[Any]], list[Real]]:
        from synthesis.tracing.kernel import repeat_for_runs

        recording, values = Recording(), self._rows(state)
        stand_in = self._mapped(state, lambda _: recording.new((1,)))
        arguments = [recording.new((*each.shape[:-1], 1)) for each in arrays]
        given = slice(len(values), recording.size)
        outputs = [recording.slots_of(each)[..., 0] for each in self._step(stand_in, *arguments)]
        if self._form(stand_in) != self._form(state) or recording.conditions:
            raise Untraceable("it branches, or changes more than the numbers of its state")
        after = np.array([recording.slots_of(each)[0] for each in self._rows(stand_in)], np.uint32)
        steps, operands, constants, _ = recording.finished([after, *outputs])
        program, rows, starts = _reusing_rows(steps, operands, len(constants), given.stop, [after, *outputs])
        memory, results = np.zeros((rows.max() + 1, self._runs)), [rows[each] for each in outputs]
        memory[rows[starts]] = constants[starts, None]
        memory[: len(values)] = np.reshape(values, (-1, self._runs))
        changed = np.flatnonzero(rows[after] != np.arange(len(after)))
        sources = rows[after[changed]]

        def call(arrays: Sequence[Any]) -> list[Real]:
            np.concatenate([each.reshape(-1, self._runs) for each in arrays], out=memory[given])
            if not repeat_for_runs(program, memory):
                raise Untraceable("it uses an operation that is not compiled for batches")
            found = [memory[each] for each in results]
            memory[changed] = memory[sources]
            return found

        return call

    def _rows(self, state: _State) -> list[Any]:
        found: list[Any] = []
        self._mapped(state, found.append)
        return found

    def _form(self, state: _State) -> list[Any]:
        """All of it but the numbers of the runs."""
        found: list[Any] = []
        self._mapped(state, lambda _: found.append("for each run"), found.append)
        return found

    def _mapped(
        self, value: Any, for_runs: Callable[[Any], Any], note: Callable[[Any], None] = lambda _: None
    ) -> Any:
        """A copy in which `for_runs` has replaced each array of the runs. `note` sees everything else."""
        if isinstance(value, Traced) or (isinstance(value, np.ndarray) and value.shape == (self._runs,)):
            return for_runs(value)
        if isinstance(value, dict):
            return {key: self._mapped(part, for_runs, note) for key, part in value.items()}
        if isinstance(value, tuple | list | deque):
            note(len(value))
            parts = [self._mapped(part, for_runs, note) for part in value]
            if isinstance(value, deque):
                return deque(parts, value.maxlen)
            return getattr(value, "_make", type(value))(parts)
        if hasattr(value, "__dict__") and not callable(value):
            other = copy.copy(value)
            vars(other).update(self._mapped(vars(value), for_runs, note))
            return other
        note(value.tobytes() if isinstance(value, np.ndarray) else value)
        return value


def _reusing_rows(
    steps: NDArray[np.intp], operands: Slots, size: int, first_free: int, kept: Sequence[Slots]
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Gives each slot a row of memory for only as long as it is needed, so that the rows fit the cache.

    Returns the program of `kernel.repeat_for_runs`, each slot's row, and the slots that hold constants.
    """
    program, at = [], 0
    for operation, first, count, arity in steps.tolist():
        read = operands[at : at + arity * count].reshape(arity, count)[[0, 1, -1]].T.tolist()
        program += [(operation, first + k, *slots) for k, slots in enumerate(read)]
        at += arity * count
    last_use = {slot: index for index, line in enumerate(program) for slot in line[2:]}
    last_use |= {slot: len(program) for slots in kept for slot in slots.ravel().tolist()}
    computed = {line[1] for line in program}
    constants = [slot for slot in last_use if slot >= first_free and slot not in computed]
    rows, free, used = np.zeros(size, np.intp), list[int](), first_free + len(constants)
    rows[:first_free], rows[constants] = range(first_free), range(first_free, used)
    for index, (_, result, *slots) in enumerate(program):
        rows[result], used = (free.pop(), used) if free else (used, used + 1)
        free += [rows[slot] for slot in {result, *slots} & computed if last_use.get(slot, index) == index]
    table = np.array(program, np.intp).reshape(-1, 5)
    table[:, 1:] = rows[table[:, 1:]]
    return table, rows, np.array(constants, np.intp)
