"""MATLAB's arithmetic on real matrices, as far as case files use it."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from hil.bench.network.imported import NetworkFileError
from plant.network import Real

Value = Real | str
"""A matrix, or the source of a string or cell array, on which nothing can be computed."""

_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_SIGNED_NUMBER = re.compile(rf"[-+]?{_NUMBER}")
_TOKEN = re.compile(rf"{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\[[^\[\]]*\]|\.[*/^]|\S")
_TEXT = re.compile(r"""\{.*\}|('[^']*')+|"[^"]*\"""", re.DOTALL)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_MOST_CELLS = 1_000_000
_MOST_WORK, _WORK_PER_OPERATION = 30_000_000, 300
"""In cells that are computed."""


class Variables(dict[str, Value]):
    """A case's variables. They also count the arithmetic, since a short file could ask for hours of it."""

    _work = 0

    def count_work(self, cells: int) -> None:
        self._work += cells + _WORK_PER_OPERATION
        if self._work > _MOST_WORK:
            raise NetworkFileError("it takes far more arithmetic than converting a case's units")


class Expression:
    """Recursive descent, with MATLAB's precedence: powers, signs, products, sums."""

    def __init__(self, source: str, variables: Variables) -> None:
        self._source, self._variables = source.strip(), variables
        self._tokens = ["", *reversed(_TOKEN.findall(source))]

    def value(self) -> Value:
        if _TEXT.fullmatch(self._source):
            return self._source
        with np.errstate(all="ignore"):
            value = self._sum()
        self._expect("")
        return value

    def replaced(self, name: str, value: Value) -> Real:
        """The matrix `name`, with `value` where these subscripts point."""
        matrix = self._matrix(name).copy()
        self._variables.count_work(matrix.size)
        with np.errstate(all="ignore"):
            rows, columns = self._subscripts(matrix)
        self._expect("")
        if isinstance(value, str) or value.shape not in ((1, 1), (len(rows), len(columns))):
            raise NetworkFileError("its two sides differ in size")
        matrix[np.ix_(rows, columns)] = value
        return matrix

    def _sum(self) -> Real:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Real:
        return self._chain(lambda: self._signed(self._power), "*", "/", ".*", "./")

    def _power(self) -> Real:
        return self._chain(lambda: self._signed(self._operand), "^", ".^")

    def _chain(self, operand: Callable[[], Real], *operators: str) -> Real:
        value = operand()
        while operator := self._take(*operators):
            value = _apply(operator, value, operand())
            self._variables.count_work(value.size)
        return value

    def _signed(self, operand: Callable[[], Real]) -> Real:
        if sign := self._take("+", "-"):
            value = self._signed(operand)
            self._variables.count_work(value.size)
            return value * (-1.0 if sign == "-" else 1.0)
        return operand()

    def _operand(self) -> Real:
        value = self._read_operand()
        self._variables.count_work(value.size)
        return value

    def _read_operand(self) -> Real:
        token = self._tokens.pop()
        if token == "(":
            value = self._sum()
            self._expect(")")
            return value
        if token.startswith("[") and token.endswith("]"):
            return self._table(token[1:-1])
        if _SIGNED_NUMBER.fullmatch(token):
            return np.full((1, 1), float(token))
        if token in self._variables:
            matrix = self._matrix(token)
            return matrix[np.ix_(*self._subscripts(matrix))] if self._tokens[-1] == "(" else matrix
        if token in _CONSTANTS:
            return np.full((1, 1), _CONSTANTS[token])
        if token in _FUNCTIONS and self._tokens[-1] == "(":
            return np.asarray(_FUNCTIONS[token](self._operand()), float)
        raise NetworkFileError(f"{token[:40]!r} is not understood" if token else "it ends too early")

    def _table(self, body: str) -> Real:
        rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise NetworkFileError(f"row {number} has {len(row)} values, and row 1 has {len(rows[0])}")
        return np.array([[self._cell(cell) for cell in row] for row in rows], float, ndmin=2)

    def _cell(self, source: str) -> float:
        if _SIGNED_NUMBER.fullmatch(source):
            return float(source)
        value = Expression(source, self._variables).value()
        if isinstance(value, str) or value.size != 1:
            raise NetworkFileError(f"{source[:40]!r} in a table is not one number")
        return value.item()

    def _subscripts(self, matrix: Real) -> tuple[list[int], list[int]]:
        self._expect("(")
        rows = self._subscript(matrix.shape[0])
        self._expect(",")
        columns = self._subscript(matrix.shape[1])
        self._expect(")")
        self._variables.count_work(10 * (len(rows) + len(columns)))
        if len(rows) * len(columns) > _MOST_CELLS:
            raise NetworkFileError("it picks too many values")
        return rows, columns

    def _subscript(self, size: int) -> list[int]:
        if self._take(":"):
            return list(range(size))
        picked = self._positions(size)
        if self._take(":"):
            last = self._positions(size)
            if len(picked) != 1 or len(last) != 1:
                raise NetworkFileError("a range must run between two numbers")
            return list(range(picked[0], last[0] + 1))
        return picked

    def _positions(self, size: int) -> list[int]:
        numbers = [float(size)] if self._take("end") else self._sum().ravel("F").tolist()
        for number in numbers:
            if not (number.is_integer() and 1 <= number <= size):
                raise NetworkFileError(f"the subscript {number:g} is not a whole number from 1 to {size}")
        return [int(number) - 1 for number in numbers]

    def _matrix(self, name: str) -> Real:
        value = self._variables.get(name)
        if value is None or isinstance(value, str):
            raise NetworkFileError(f"{name} is not a table of numbers")
        return value

    def _take(self, *tokens: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in tokens else None

    def _expect(self, token: str) -> None:
        if (found := self._tokens.pop()) != token:
            raise NetworkFileError(f"{found[:40]!r} is not understood here" if found else "it ends too early")


def _apply(operator: str, left: Real, right: Real) -> Real:
    one_left, one_right = left.size == 1, right.size == 1
    by_element = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
    if not by_element.get(operator, one_left or one_right or left.shape == right.shape):
        raise NetworkFileError(f"{operator!r} between these tables is not understood")
    return np.asarray(_OPERATORS[operator[-1]](left, right), float)
