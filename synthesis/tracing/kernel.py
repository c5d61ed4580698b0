"""Repeats a `Recording`. Each operation is IEEE's own, and passes a NaN on as NumPy does.

Both loops return False at an operation that they lack.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.compile import compiled
from synthesis.tracing import record

index = np.uintp
"""numba checks a signed index for being negative, at every use."""


@compiled
def repeat(steps: NDArray[np.intp], operands: record.Slots, memory: Real) -> bool:
    """A step has its operation, its first result's slot, its number of results, and the operands of each."""
    at = index(0)
    for step in range(len(steps)):
        operation, out, count = steps[step, 0], index(steps[step, 1]), index(steps[step, 2])
        arity = index(steps[step, 3])
        a, b, at = at, at + count, at + count * arity
        if operation == record.WIDEN:
            share, least = memory[operands[b]], memory[operands[b + count]]
            for k in range(count):
                x = memory[operands[a + k]]
                memory[out + k] = abs(x) * share + least + x
        elif operation == record.ADD:
            for k in range(count):
                memory[out + k] = memory[operands[a + k]] + memory[operands[b + k]]
        elif operation == record.SUBTRACT:
            for k in range(count):
                memory[out + k] = memory[operands[a + k]] - memory[operands[b + k]]
        elif operation == record.MULTIPLY:
            for k in range(count):
                memory[out + k] = memory[operands[a + k]] * memory[operands[b + k]]
        elif operation == record.DIVIDE:
            for k in range(count):
                memory[out + k] = memory[operands[a + k]] / memory[operands[b + k]]
        elif operation == record.MAXIMUM:
            for k in range(count):
                x, y = memory[operands[a + k]], memory[operands[b + k]]
                memory[out + k] = x if (x > y) | (x != x) else y
        elif operation == record.MINIMUM:
            for k in range(count):
                x, y = memory[operands[a + k]], memory[operands[b + k]]
                memory[out + k] = x if (x < y) | (x != x) else y
        elif operation == record.GREATER:
            for k in range(count):
                memory[out + k] = memory[operands[a + k]] > memory[operands[b + k]]
        elif operation == record.ABSOLUTE:
            for k in range(count):
                memory[out + k] = abs(memory[operands[a + k]])
        elif operation == record.SQRT:
            for k in range(count):
                memory[out + k] = np.sqrt(memory[operands[a + k]])
        elif operation == record.DOT:
            terms = arity // index(2)
            for k in range(count):
                left, right, total = a + k * terms, a + (count + k) * terms, 0.0
                for term in range(terms):
                    total += memory[operands[left + term]] * memory[operands[right + term]]
                memory[out + k] = total
        else:
            return False
    return True


@compiled
def repeat_for_runs(program: NDArray[np.intp], memory: Real) -> bool:
    """A line has its operation, the row of its result, and the rows of three operands. A column is a run."""
    runs = memory.shape[1]
    for line in range(len(program)):
        operation, out = program[line, 0], memory[program[line, 1]]
        a, b, c = memory[program[line, 2]], memory[program[line, 3]], memory[program[line, 4]]
        if operation == record.ADD:
            for k in range(runs):
                out[k] = a[k] + b[k]
        elif operation == record.SUBTRACT:
            for k in range(runs):
                out[k] = a[k] - b[k]
        elif operation == record.MULTIPLY:
            for k in range(runs):
                out[k] = a[k] * b[k]
        elif operation == record.DIVIDE:
            for k in range(runs):
                out[k] = a[k] / b[k]
        elif operation == record.MAXIMUM:
            for k in range(runs):
                x, y = a[k], b[k]
                out[k] = x if (x > y) | (x != x) else y
        elif operation == record.MINIMUM:
            for k in range(runs):
                x, y = a[k], b[k]
                out[k] = x if (x < y) | (x != x) else y
        elif operation == record.GREATER:
            for k in range(runs):
                out[k] = a[k] > b[k]
        elif operation == record.ABSOLUTE:
            for k in range(runs):
                out[k] = abs(a[k])
        elif operation == record.HYPOT:
            for k in range(runs):
                out[k] = np.hypot(a[k], b[k])
        elif operation == record.WHERE:
            for k in range(runs):
                x, y = b[k], c[k]
                out[k] = x if a[k] else y
        else:
            return False
    return True
