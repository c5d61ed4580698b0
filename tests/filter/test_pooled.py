"""The law in a box that moves."""

import pytest

from filter import FLOATS, Bounds, Measurement
from filter.pooled import Pooled
from hil.agent.clamp import decide

pytestmark = pytest.mark.quick


ENTRY = {"p": [-0.5, 0.5], "q": [-0.5, 0.5], "step": 0.05, "rate": 0.1}
DATA = {"period_s": 0.1, "wait_s": 1.0, "inverters": {"a": ENTRY}}


def test_a_set_point_outside_a_new_box_is_walked_back_at_the_ramps_pace():
    law = Pooled(DATA, "a", FLOATS)
    law.reset(0.0, 0.0)

    def follow(periods):
        return [decide(law, Measurement(1, 0, 0, 0), (1.0, -1.0), (0.0, 0.0)) for _ in range(periods)]

    assert follow(60)[-1][:2] == (0.5, -0.5)
    law.confine(Bounds(0.0, 0.2, -0.6, 0.0))
    steps = follow(30)
    assert [step.p for step in steps] == pytest.approx([max(0.45 - 0.01 * k, 0.2) for k in range(30)])
    assert {step.p_cause for step in steps} == {"box"}
    assert [(step.q, step.q_cause) for step in steps[::29]] == [(-0.55, "ramp"), (-0.6, "box")]
