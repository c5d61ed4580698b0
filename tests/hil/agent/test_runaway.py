from types import SimpleNamespace

import pytest

from hil.agent.runaway import RunawayWatch
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from synthesis.kinds import kind_of
from tests.runs import FOUR

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("name", "feedback"),
    [("sampled", True), ("paper", True), *((name, False) for name in ("box", "ramp", "pooled", "off"))],
)
def test_only_a_filter_with_feedback_is_bypassed(name, feedback):
    bench = load_bench(FOUR)
    certified = None if name == "off" else SimpleNamespace(kind=kind_of(name))
    watch = RunawayWatch(AgentSetup(bench, "inv0", certified, armed=True))
    swing = [watch.add(0.3 * tick, current, False) for tick, current in enumerate((1.6, 1.0, 1.6))]
    assert [message is not None for message in swing] == [False, False, feedback]
    assert (watch.add(9.0, 0.5, True) is not None) == feedback
