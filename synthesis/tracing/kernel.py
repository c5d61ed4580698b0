"""Repeats a `Recording`. Each operation is IEEE's own, and passes a NaN on as NumPy does."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.compile import compiled
from synthesis.tracing import record


@compiled
def repeat(steps: NDArray[np.intp], operands: record.Slots, memory: Real) -> None:
    """A step has its operation, its first result's slot, its number of results, and the terms in each."""
    at = 0
    for step in range(len(steps)):
        operation, first, count, terms = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        size, out = count * terms, memory[first : first + count]
        a, b, at = operands[at : at + size], operands[at + size : at + 2 * size], at + 2 * size
        if operation == record.ADD:
            for k in range(count):
                out[k] = memory[a[k]] + memory[b[k]]
        elif operation == record.SUBTRACT:
            for k in range(count):
                out[k] = memory[a[k]] - memory[b[k]]
        elif operation == record.MULTIPLY:
            for k in range(count):
                out[k] = memory[a[k]] * memory[b[k]]
        elif operation == record.DIVIDE:
            for k in range(count):
                out[k] = memory[a[k]] / memory[b[k]]
        elif operation == record.MAXIMUM:
            for k in range(count):
                x, y = memory[a[k]], memory[b[k]]
                out[k] = x if (x > y) | (x != x) else y
        elif operation == record.MINIMUM:
            for k in range(count):
                x, y = memory[a[k]], memory[b[k]]
                out[k] = x if (x < y) | (x != x) else y
        elif operation == record.GREATER:
            for k in range(count):
                out[k] = memory[a[k]] > memory[b[k]]
        elif operation == record.NEGATIVE:
            for k in range(count):
                out[k] = -memory[a[k]]
        elif operation == record.ABSOLUTE:
            for k in range(count):
                out[k] = abs(memory[a[k]])
        elif operation == record.SQRT:
            for k in range(count):
                out[k] = np.sqrt(memory[a[k]])
        else:
            for k in range(count):
                left, right, total = a[k * terms : (k + 1) * terms], b[k * terms : (k + 1) * terms], 0.0
                for term in range(terms):
                    total += memory[left[term]] * memory[right[term]]
                out[k] = total
