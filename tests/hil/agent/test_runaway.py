from types import SimpleNamespace

import pytest

from hil.agent.runaway import RunawayWatch
from hil.bench.read_bench import load_bench
from tests.runs import FOUR


@pytest.mark.parametrize(
    ("name", "feedback"),
    [("sampled", True), ("paper", True), ("box", False), ("ramp", False), ("off", False)],
)
def test_only_a_filter_with_feedback_is_bypassed(name, feedback):
    bench = load_bench(FOUR)
    post = SimpleNamespace(armed=True, filter=name, bench=bench, inverter=bench.problem.grid.inverters[0])
    watch = RunawayWatch(post)
    swing = [watch.add(0.3 * tick, current, False) for tick, current in enumerate((1.6, 1.0, 1.6))]
    assert [message is not None for message in swing] == [False, False, feedback]
    assert (watch.add(9.0, 0.5, True) is not None) == feedback
