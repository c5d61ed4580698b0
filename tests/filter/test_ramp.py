"""The token bucket, and the wait after a drop."""

import numpy as np
import pytest

from filter import Measurement
from filter.law import ARRAYS, FLOATS
from filter.ramp import Ramp

pytestmark = pytest.mark.quick


ENTRY = {"p": [-0.2, 0.6], "q": [-0.1, 0.3], "step": 0.05, "rate": 0.1}
DATA = {"period_s": 0.1, "wait_s": 1.0, "inverters": {"a": ENTRY}}
SAFE, SEEN = (0.2, 0.1), Measurement(1.0, 0.0, 0.0, 0.0)


def fresh(arithmetic=FLOATS):
    law = Ramp(DATA, "a", arithmetic)
    law.reset(*SAFE)
    return law


def ask(law, p, q=0.1):
    bounds = law.bounds(SEEN)
    given = np.clip(p, *bounds[:2]), np.clip(q, *bounds[2:4])
    law.commit(*given)
    return given[0]


def test_a_step_passes_at_once_and_the_rest_at_the_rate():
    law = fresh()
    assert [ask(law, 0.275) for _ in range(5)] == pytest.approx([0.25, 0.26, 0.27, 0.275, 0.275])


def test_it_tells_slowed_from_cut():
    law = fresh()
    assert law.cause("p_max") == "ramp"
    assert [ask(law, 9) for _ in range(40)][-1] == 0.6
    assert (law.cause("p_max"), law.cause("p_min")) == ("box", "ramp")


def test_it_waits_after_a_drop_but_not_if_nothing_had_moved():
    law = fresh()
    law.reset(*SAFE)
    assert ask(law, 9) == 0.25
    ask(law, 0.2)
    law.reset(*SAFE)
    assert [ask(law, 9) for _ in range(11)] == [0.2] * 10 + [0.25]


def test_asking_for_bounds_earns_nothing():
    law = fresh()
    ask(law, 9)
    assert len({law.bounds(SEEN) for _ in range(5)}) == 1


def test_arrays_move_as_floats_do_and_never_outrun_the_bucket():
    rng, many, each = np.random.default_rng(0), fresh(ARRAYS), [fresh() for _ in range(8)]
    last, moves = np.full(8, 0.2), []
    for _ in range(150):
        wanted, dropped = rng.choice([-9, 9, 0.22], 8), rng.random(8) < 0.02
        given = ask(many, wanted)
        assert list(given) == [ask(law, p) for law, p in zip(each, wanted, strict=True)]
        many.drop(dropped)
        for law in np.array(each)[dropped]:
            law.reset(*SAFE)
        moves.append(np.abs(given - last))
        last = np.where(dropped, 0.2, given)
    total = np.cumsum(moves, axis=0)
    for ticks in range(1, 40):
        assert (total[ticks:] - total[:-ticks] <= 0.05 + 0.01 * (ticks - 1) + 1e-12).all()
