import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from filter import ARRAYS, FLOATS, LawStatus, Measurement
from filter.sampled import Barrier, make_law
from tests.synthesis.sampled.benches import BENCHES, data_of

pytestmark = pytest.mark.quick


BENCH = BENCHES["four-inverter"]
REST = Measurement(1.0, 0.0, 0.45, 0.165)
measurements = st.tuples(st.floats(0, 2), st.floats(-50, 50), st.floats(-5, 5), st.floats(-5, 5)).map(
    lambda values: Measurement(*values)
)


def law_at_rest(arithmetic=FLOATS):
    law = make_law(data_of(BENCH), "inv1", arithmetic)
    law.reset(REST.p, REST.q)
    return law


@given(st.lists(st.tuples(measurements, st.booleans()), min_size=1, max_size=6))
def test_the_guard_only_narrows_the_barriers_which_are_never_empty(ticks):
    law, entry = law_at_rest(), data_of(BENCH)["inverters"]["inv1"]
    p, q = (Barrier(entry[key], entry["carry"], entry["memory"], FLOATS) for key in "pq")
    written = REST.p, REST.q
    for measured, upward in ticks:
        p.written.append(written[0])
        q.written.append(written[1])
        bounds = law.bounds(measured)
        (p_min, p_max), (q_min, q_max) = p.interval(measured.omega), q.interval(measured.v)
        assert -1 <= p_min <= bounds.p_min <= bounds.p_max <= p_max <= 1
        assert -1 <= q_min <= bounds.q_min <= bounds.q_max <= q_max <= 1
        assert not bounds.status & LawStatus.EMPTY
        written = bounds[upward], bounds[2 + upward]
        law.commit(*written)


def test_floats_and_arrays_agree():
    rng, runs = np.random.default_rng(0), 20
    batch, singles = law_at_rest(ARRAYS), [law_at_rest() for _ in range(runs)]
    written = np.empty((2, runs))
    for _ in range(50):
        seen = rng.uniform([0.88, -3.3, -1.5, -1.5], [1.12, 3.3, 1.5, 1.5], (runs, 4))
        together = np.array(batch.bounds(Measurement(*seen.T)))
        apart = [law.bounds(Measurement(*row)) for law, row in zip(singles, seen.tolist(), strict=True)]
        np.testing.assert_allclose(together.T, apart, rtol=0, atol=1e-12)
        # The same array serves every tick, as a caller's may.
        written[:] = rng.uniform(together[[0, 2]], together[[1, 3]])
        batch.commit(*written)
        for law, (p_set, q_set) in zip(singles, written.T.tolist(), strict=True):
            law.commit(p_set, q_set)


@pytest.mark.parametrize(
    ("measured", "edge", "cause"),
    [
        (REST, "p_max", "overload"),
        (Measurement(0.905, 0.0, 0.45, 0.1), "q_min", "voltage"),
        (Measurement(1.099, 0.0, 0.45, 0.1), "q_max", "voltage"),
        (Measurement(1.0, -3.1, 0.45, 0.1), "p_min", "frequency"),
        (Measurement(1.0, 0.0, 0.1, 1.3), "q_max", "overload"),
    ],
)
def test_each_edge_names_its_cause(measured, edge, cause):
    law = law_at_rest()
    law.bounds(measured)
    assert law.cause(edge) == cause


def test_the_end_of_the_range_is_named_once_it_is_reached():
    law = law_at_rest()
    law.reset(0.95, REST.q)
    law.bounds(Measurement(1.0, 0.9, 0.55, 0.1))
    assert law.cause("p_max") == "range"


@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(-3, 3), st.booleans()), min_size=1, max_size=20))
def test_whatever_the_power_the_guard_allows_nominal_and_nothing_past_its_reach(ticks):
    law, guard = law_at_rest(), data_of(BENCH)["inverters"]["inv1"]["guard"]
    for p, q, upward in ticks:
        bounds = law.bounds(Measurement(1.0, 0.0, p, q))
        for key, (low, high) in zip("pq", (bounds[:2], bounds[2:4]), strict=True):
            bottom, nominal, top = guard[key]["reach"]
            assert bottom <= low <= nominal <= high <= top
        law.commit(bounds[upward], bounds[2 + upward])


def test_what_a_set_point_gives_up_it_must_gain_again():
    law, far = law_at_rest(), Measurement(1.0, 0.9, 0.55, 0.1)
    guard = data_of(BENCH)["inverters"]["inv1"]["guard"]["p"]
    for _ in range(200):
        law.commit(law.bounds(far).p_max, REST.q)
    assert law.bounds(far).p_max > REST.p + 2 * guard["step"]
    law.commit(REST.p, REST.q)
    assert law.bounds(far).p_max == pytest.approx(REST.p + guard["step"])


def test_a_drop_resets_some_runs_and_leaves_the_others():
    batch, dropped, kept = law_at_rest(ARRAYS), law_at_rest(), law_at_rest()
    for tick, row in enumerate(np.random.default_rng(0).normal([0.93, 0, 0.5, 0.1], 0.01, (40, 4))):
        together = np.array(batch.bounds(Measurement(*np.repeat(row[:, None], 2, axis=1))))
        apart = [law.bounds(Measurement(*row.tolist())) for law in (dropped, kept)]
        np.testing.assert_allclose(together.T, apart, rtol=0, atol=1e-12)
        batch.commit(together[1], together[2])
        for law, bounds in zip((dropped, kept), apart, strict=True):
            law.commit(bounds.p_max, bounds.q_min)
        if tick == 30:
            batch.drop(np.array([True, False]))
            dropped.reset(REST.p, REST.q)


def test_a_guard_stored_without_a_reach_stays_within_a_step_and_never_pushes():
    data = data_of(BENCH)
    guard = data["inverters"]["inv1"]["guard"]
    for key in "pq":
        del guard[key]["reach"], guard[key]["pace"]
    law = make_law(data, "inv1", FLOATS)
    law.reset(REST.p, REST.q)
    for _ in range(50):
        bounds = law.bounds(Measurement(1.0, -2.4, 1.3, 0.1))
        law.commit(bounds.p_min, REST.q)
    assert bounds[:2] == pytest.approx((REST.p - guard["p"]["step"], REST.p))


def test_outside_the_limits_it_says_so_and_steers_back():
    assert law_at_rest().bounds(REST).status == 0
    bounds = law_at_rest().bounds(Measurement(0.85, math.tau * 0.6, 0.45, 0.165))
    assert bounds.status == LawStatus.OUTSIDE
    assert bounds.q_min > 0.8
    assert bounds.p_max < -0.3


def test_an_overloaded_inverter_is_held_back_as_far_as_nominal():
    law = law_at_rest()
    law.reset(0.9, REST.q)
    assert REST.p < law.bounds(Measurement(1.0, -1.0, 1.3, 0.1)).p_max < 0.8
    assert law.bounds(Measurement(1.0, -2.2, 1.3, 0.1)).p_max == pytest.approx(REST.p)


def test_a_write_in_flight_narrows_the_bounds_until_it_is_superseded():
    entry = data_of(BENCH)["inverters"]["inv1"]
    barrier = Barrier(entry["q"], entry["carry"], entry["memory"], FLOATS)
    calm = barrier.interval(0.95)[0]
    barrier.written.append(-1.0)
    for _ in range(entry["memory"]):
        assert barrier.interval(0.95)[0] > calm + 0.1
        barrier.written.append(0.5)
    assert barrier.interval(0.95)[0] == calm


def test_reset_forgets_the_past():
    law = law_at_rest()
    law.bounds(Measurement(0.92, -2.0, 1.2, 0.5))
    law.commit(-1.0, -1.0)
    law.reset(REST.p, REST.q)
    assert law.bounds(REST) == law_at_rest().bounds(REST)
