import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from filter import ARRAYS, FLOATS, LawStatus, Measurement
from filter.paper import make_law

pytestmark = pytest.mark.quick


ENTRY = {
    "centre": [0.1, -0.5, 1.0],
    "scale": [0.2, 2.0, 0.1],
    "barrier": {"000": 1.0, "200": -0.5, "110": -0.3, "020": -0.5, "002": -0.4, "003": -0.1, "004": -0.1},
    "level": 0.4,
    "nominal": [0.4, 0.1],
    "ranges": [[-9.0, 9.0], [-8.0, 8.0]],
    "gains": [4.0, 0.5],
    "policy": [{"000": 0.01, "100": -0.2, "010": -0.4}, {"001": -0.3}],
}
FINITE = st.floats(allow_nan=False, allow_infinity=False)
NEAR = st.floats(-0.5, 0.5)


def law(beta=0.2, gamma=1.0, arithmetic=FLOATS, **changes):
    return make_law({"inverters": {"a": {**ENTRY, "beta": beta, "gamma": gamma, **changes}}}, "a", arithmetic)


def at(a, w, e):
    return Measurement(1.0 + 0.1 * e, -0.5 + 2.0 * w, 0.0, 0.0, 0.1 + 0.2 * a)


@given(NEAR, NEAR, st.floats(0.1, 0.5), st.floats(0, 1), st.floats(0, 2))
def test_the_bounds_are_the_roots_of_theorem_3(a, w, e, beta, gamma):
    barrier = 1 - 0.5 * a * a - 0.3 * a * w - 0.5 * w * w - 0.4 * e**2 - 0.1 * e**3 - 0.1 * e**4
    pushes = 4.0 * (-0.3 * a - w) / 2.0, 0.5 * (-0.8 * e - 0.3 * e**2 - 0.4 * e**3) / 0.1
    policies = 0.4 + 0.01 - 0.2 * a - 0.4 * w, 0.1 - 0.3 * e
    bounds = law(beta, gamma).bounds(at(a, w, e))
    assert bounds.status == 0
    for ends, policy, push in zip((bounds[:2], bounds[2:4]), policies, pushes, strict=True):
        assert sum(ends) == pytest.approx(2 * policy + beta * push)
        for u in ends:
            right = gamma * math.log(0.6 / (1 - barrier))
            assert (policy - u) * (policy + beta * push - u) == pytest.approx(right, abs=1e-9)


def test_at_the_centre_the_whole_range_is_safe():
    centred = law()
    assert centred.bounds(at(0, 0, 0)) == (-9, 9, -8, 8, 0)
    assert centred.cause("q_max") == "range"


def test_at_the_centre_with_no_relaxation_only_the_policy_is():
    sector = law(gamma=0.0)
    assert sector.bounds(at(0, 0, 0)) == pytest.approx((0.41, 0.41, 0.1, 0.1, 0))
    assert sector.cause("p_min") == "barrier"


def test_outside_the_bounds_close_on_a_set_point_that_steers_back():
    outside = law(gamma=100.0)
    bounds = outside.bounds(at(0, 0, 2))
    assert bounds.status == LawStatus.OUTSIDE | LawStatus.EMPTY
    assert bounds.q_min == bounds.q_max == pytest.approx(0.1 - 0.6 + 0.1 * 5 * (-1.6 - 1.2 - 3.2))
    assert outside.cause("q_max") == "recovery"


def test_without_an_angle_only_the_reference_has_bounds():
    blind = at(0, 0.1, 0.1)._replace(angle=None)
    assert law().bounds(blind) == (0.4, 0.4, 0.1, 0.1, LawStatus.EMPTY)
    assert law(scale=[0.0, 2.0, 0.1]).bounds(blind).status == 0


@given(FINITE, FINITE, FINITE, st.floats(0, 1e6), st.floats(0, 1e6))
def test_any_finite_measurement_gives_ordered_bounds_within_range(v, omega, angle, beta, gamma):
    bounds = law(beta, gamma).bounds(Measurement(v, omega, 0.0, 0.0, angle))
    assert -9 <= bounds.p_min <= bounds.p_max <= 9 and -8 <= bounds.q_min <= bounds.q_max <= 8


def test_arrays_give_what_floats_give():
    states = np.random.default_rng(0).normal(size=(3, 200))
    together = np.array(law(arithmetic=ARRAYS).bounds(at(*states))).T
    assert together == pytest.approx(np.array([law().bounds(at(*state)) for state in states.T.tolist()]))
