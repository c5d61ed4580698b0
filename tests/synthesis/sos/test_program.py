import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from synthesis.sos import Polynomial, Program

pytestmark = pytest.mark.quick


X, Y = sympy.symbols("x y")
MOTZKIN = X**4 * Y**2 + X**2 * Y**4 - 3 * X**2 * Y**2 + 1
TERMS = st.dictionaries(st.tuples(st.integers(0, 4), st.integers(0, 4)), st.integers(-9, 9), max_size=6)


def of(expression):
    return Polynomial.of(sympy.Poly(expression, X, Y).as_dict())


def lower_bound(expression, inside=(), on=(), degree=0):
    program = Program((0, 1))
    bound = program.number()
    program.positive(of(expression) - bound, list(map(of, inside)), list(map(of, on)), degree=degree)
    solution = program.minimise(-bound)
    return None if solution is None else solution.number(bound)


def is_sos(expression):
    program = Program((0, 1))
    program.positive(of(expression))
    return program.minimise() is not None


def test_the_motzkin_polynomial_is_rejected_though_it_is_never_negative():
    assert not is_sos(MOTZKIN)
    assert is_sos((X**2 + Y**2 + 1) * (MOTZKIN + sympy.Rational(1, 1000)))


def test_an_odd_polynomial_is_rejected():
    assert not is_sos(X**3 + 1)


@pytest.mark.parametrize(
    ("expression", "constraints", "least"),
    [
        (4 * X**2 - 2.1 * X**4 + X**6 / 3 + X * Y - 4 * Y**2 + 4 * Y**4, {}, -1.0316285),  # Six-hump camel.
        (X**4 - 3 * X**2 + Y**2, {}, -9 / 4),
        (X + Y, {"inside": [1 - X**2 - Y**2]}, -np.sqrt(2)),
        (X**4 + Y**4, {"on": [X**2 + Y**2 - 1]}, 1 / 2),
        (MOTZKIN, {"inside": [4 - X**2 - Y**2], "degree": 8}, 0),
        (X * Y, {"inside": [1 - X**2, 4 - Y**2]}, -2),
    ],
)
def test_known_optima_are_found(expression, constraints, least):
    assert lower_bound(expression, **constraints) == pytest.approx(least, abs=1e-5)


def test_an_unbounded_program_has_no_solution():
    assert lower_bound(X, inside=[-1 - X**2]) is None


def test_a_witness_adds_up_and_keeps_above_the_floor():
    program, p, disc = Program((0, 1), floor=1e-3), of(200 - 100 * X**3), of(1 - X**2 - Y**2)
    witness = program.positive(p, inside=[disc], unit=100)
    solution = program.minimise()
    square, multiplier = (solution.polynomial(each.polynomial) for each in (witness.square, *witness.inside))
    assert np.abs((square + multiplier * disc - p).values).max(initial=0) < 1e-5
    assert np.linalg.eigvalsh(solution.gram(witness.square)).min() > 0.099


def test_misuse_is_refused():
    program = Program((0,))
    with pytest.raises(ValueError, match="not convex"):
        program.polynomial(1) * program.polynomial(1)
    with pytest.raises(ValueError, match="only numbers"):
        program.at_least(program.polynomial(1), 0)
    with pytest.raises(ValueError, match="degree 31"):
        of(X**16) * of(X**16)


@given(TERMS, TERMS)
def test_arithmetic_agrees_with_sympy(first, second):
    a, b = (sympy.Poly.from_dict(terms or {(0, 0): 0}, X, Y) for terms in (first, second))
    p, q = Polynomial.of(first), Polynomial.of(second)
    expected = (3 - a * b.diff(Y) + 2 * a).as_dict()
    assert (3 - p * q.derivative(1) + 2 * p).terms(2) == {
        term: int(value) for term, value in expected.items()
    }
