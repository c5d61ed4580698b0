"""Sum-of-squares programs, assembled as sparse matrices over one vector of unknowns.

By Putinar, p > 0 wherever every g ≥ 0 and every h = 0 if p = σ₀ + Σ σ·g + Σ λ·h, where each λ is any
polynomial and each σ is a sum of squares: zᵀGz, for monomials z and a positive definite Gram matrix G.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from synthesis.sos.polynomial import Integers, Polynomial, Real, monomials


@dataclass(frozen=True)
class Square:
    """The sum of squares zᵀGz, where G = unit · (floor · I + unknowns[columns])."""

    basis: Integers
    columns: Integers
    unit: float
    polynomial: Polynomial


@dataclass(frozen=True)
class Witness:
    """The parts of p = σ₀ + Σ σ·g + Σ λ·h."""

    square: Square
    inside: tuple[Square, ...]
    on: tuple[Polynomial, ...]


@dataclass(frozen=True)
class Solution:
    unknowns: Real
    floor: float

    def polynomial(self, unknown: Polynomial) -> Polynomial:
        return Polynomial.gather(unknown.codes, 0, unknown.values * self.unknowns[unknown.columns])

    def number(self, unknown: Polynomial) -> float:
        return float(self.polynomial(unknown).values.sum())

    def gram(self, square: Square) -> Real:
        return square.unit * (self.floor * np.eye(len(square.basis)) + self.unknowns[square.columns])


class Program:
    """Polynomials are in the `variables` with these indices.

    Every Gram matrix keeps its eigenvalues above `floor`, so that it stays definite when a checker
    rounds it and adds what the solver left over.
    """

    def __init__(self, variables: Sequence[int], floor: float = 0.0) -> None:
        self._variables, self._floor = variables, floor
        self._count = 1
        self._grams: list[Integers] = []
        self._zero: list[Polynomial] = []
        self._nonnegative: list[Polynomial] = []

    def polynomial(self, degree: int) -> Polynomial:
        """A polynomial with unknown coefficients."""
        codes = monomials(self._variables, degree)
        return Polynomial.gather(codes, self._fresh(len(codes)), 1.0)

    def number(self) -> Polynomial:
        return self.polynomial(0)

    def square(self, degree: int, lowest: int = 0, unit: float = 1.0) -> Square:
        """An unknown sum of squares with terms from degree `lowest` to `degree`, of about size `unit`."""
        basis = monomials(self._variables, degree // 2, lowest // 2)
        rows, places = np.tril_indices(len(basis))
        columns = np.empty((len(basis), len(basis)), np.int64)
        columns[rows, places] = columns[places, rows] = self._fresh(len(rows))
        self._grams.append(columns)
        free = Polynomial.gather(basis[:, None] + basis, columns, unit)
        return Square(basis, columns, unit, free + Polynomial.gather(2 * basis, 0, unit * self._floor))

    def equal(self, left: Polynomial, right: Polynomial | float) -> None:
        self._zero.append(left - right)

    def at_least(self, left: Polynomial, right: Polynomial | float) -> None:
        """For numbers; `positive` is for polynomials."""
        if (left - right).degree:
            raise ValueError("only numbers can be compared: use `positive`")
        self._nonnegative.append(left - right)

    def positive(
        self,
        p: Polynomial,
        inside: Sequence[Polynomial] = (),
        on: Sequence[Polynomial] = (),
        unit: float = 1.0,
        degree: int = 0,
    ) -> Witness:
        """Requires p ≥ 0 wherever each of `inside` is ≥ 0 and each of `on` is 0.

        `unit` is about the size of p. The identity has the least even degree that fits, or `degree`.
        """
        degree = 2 * math.ceil(max(degree, *(each.degree for each in (p, *inside, *on))) / 2)
        squares = tuple(self.square(degree - g.degree, unit=unit) for g in inside)
        free = tuple(self.polynomial(degree - h.degree) * unit for h in on)
        rest = self.square(degree, unit=unit)
        multipliers = (*(each.polynomial for each in squares), *free)
        for multiplier, constraint in zip(multipliers, (*inside, *on), strict=True):
            p = p - multiplier * constraint
        self.equal((p - rest.polynomial) / unit, 0.0)
        return Witness(rest, squares, free)

    def minimise(self, cost: Polynomial | None = None) -> Solution | None:
        """Solves the program; None if it is infeasible or unbounded, or if the solver gives up."""
        x = cp.Variable(self._count - 1)

        def affine(polynomials: Sequence[Polynomial]) -> cp.Expression:
            matrix = self._matrix(polynomials)
            expression: cp.Expression = matrix[:, 1:] @ x + matrix[:, [0]].toarray().ravel()
            return expression

        scalars = [columns.item() - 1 for columns in self._grams if len(columns) == 1]
        # One constraint for all of a size: cvxpy takes far longer over each than the solver does.
        sizes = sorted({len(columns) for columns in self._grams} - {1})
        stacks = (np.stack([columns for columns in self._grams if len(columns) == size]) for size in sizes)
        constraints = [cp.PSD(x[stack - 1]) for stack in stacks]
        others = [x[scalars] >= 0] if scalars else []
        if self._zero:
            others.append(affine(self._zero) == 0)
        if self._nonnegative:
            others.append(affine(self._nonnegative) >= 0)
        objective = cp.Minimize(0 if cost is None else cp.sum(affine([cost])))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An inaccurate answer may still pass the checker.
                cp.Problem(objective, [*constraints, *others]).solve(
                    cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, max_threads=1
                )
        except cp.SolverError:
            return None
        return None if x.value is None else Solution(np.append(1.0, x.value), self._floor)

    def _fresh(self, count: int) -> Integers:
        self._count += count
        return np.arange(self._count - count, self._count)

    def _matrix(self, polynomials: Sequence[Polynomial]) -> sparse.csc_array:
        """One row for each coefficient of each polynomial."""
        rows, count = [], 0
        for each in polynomials:
            codes, place = np.unique(each.codes, return_inverse=True)
            rows.append(count + place)
            count += max(len(codes), 1)
        values = np.concatenate([each.values for each in polynomials])
        columns = np.concatenate([each.columns for each in polynomials])
        return sparse.csc_array((values, (np.concatenate(rows), columns)), shape=(count, self._count))
