import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq, fmpq_mat
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from synthesis.check import FalseCertificate
from synthesis.check.interval import around, between, exact
from synthesis.check.small_gain.gains import peak_gains

pytestmark = pytest.mark.quick

numbers = st.floats(-1e30, 1e30)
pairs = st.tuples(numbers, numbers).map(sorted)


def holds(interval, value):
    return Fraction(float(interval.lo)) <= value <= Fraction(float(interval.hi))


@given(pairs, pairs, st.sampled_from([operator.add, operator.sub, operator.mul]))
def test_each_operation_holds_the_exact_result(left, right, operation):
    result = operation(between(*left), between(*right))
    assert all(holds(result, operation(Fraction(x), Fraction(y))) for x in left for y in right)


@given(pairs, st.floats(1e-30, 1e30))
def test_quotients_squares_and_roots_hold_the_exact_result(pair, positive):
    assert all(holds(between(*pair) / positive, Fraction(x) / Fraction(positive)) for x in pair)
    assert all(
        holds(between(*pair).square(), Fraction(x) ** 2) for x in (*pair, min(max(0, pair[0]), pair[1]))
    )
    root = exact(positive).sqrt()
    assert Fraction(float(root.lo)) ** 2 <= positive <= Fraction(float(root.hi)) ** 2


@pytest.mark.parametrize("bad", [(-1.0, 1.0), (0.0, 1.0), (math.nan, math.nan)])
def test_a_divisor_or_root_that_may_not_be_positive_is_refused(bad):
    with pytest.raises(ArithmeticError):
        exact(1.0) / between(*bad)
    with pytest.raises(ArithmeticError):
        between(*bad).sqrt()


def rational(matrix):
    return fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in matrix.tolist()])


@given(st.integers(0, 2**32))
def test_matrix_products_and_solutions_hold_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(2, 6, 6)) * 10.0 ** rng.integers(-2, 3, (2, 6, 6))
    nearby = left * (1 + 1e-13 * rng.choice([-1, 1], left.shape))
    wide = around(left, 2e-13 * np.abs(left))
    for found, true in (
        (exact(left) @ right, rational(left) * rational(right)),
        (wide @ right, rational(nearby) * rational(right)),
        (right @ wide, rational(right) * rational(nearby)),
        (wide.solve(exact(right)), rational(nearby).inv() * rational(right)),
    ):
        assert min((true - rational(found.lo)).entries()) >= 0
        assert min((rational(found.hi) - true).entries()) >= 0


def gain(a, b, c, radius=0.0):
    a = around(np.array(a, float), radius)
    return peak_gains(a, exact(np.array(b, float)), exact(np.array(c, float))).item()


@pytest.mark.parametrize(
    ("a", "true"),
    [
        ([[-1, 7], [-7, -1]], 7 / 50 / math.tanh(math.pi / 14)),  # ∫|exp(−t)·sin 7t|
        ([[-2, 1], [0, -2]], 1 / 4),  # a double eigenvalue with one eigenvector
        ([[-0.1, 1], [0, -5000]], 1 / 500),  # stiff
    ],
)
def test_peak_gains_are_just_above_the_closed_form(a, true):
    assert true <= gain(a, [[0], [1]], [[1, 0]]) <= 1.03 * true


def test_peak_gains_cover_every_matrix_in_the_interval():
    assert gain([[-1]], [[1]], [[1]], radius=0.2) >= 1 / 0.8
    with pytest.raises(FalseCertificate, match="stable"):
        gain([[-1]], [[1]], [[1]], radius=1.1)


@pytest.mark.parametrize("seed", range(5))
def test_peak_gains_are_just_above_a_fine_quadrature(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 5, 5))
    a -= (np.linalg.eigvals(a).real.max() + 0.5) * np.eye(5)
    step, state, area = expm(a * 0.004), expm(a * 0.002) @ b, 0
    for _ in range(10_000):
        area, state = area + 0.004 * np.abs(c @ state), step @ state
    found = peak_gains(exact(a), exact(b), exact(c))
    assert (area <= found).all()
    assert (found <= 1.03 * area + 0.02).all()
