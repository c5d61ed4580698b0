"""A host that falls behind is told apart from a slow device."""

import pytest

from hil.runs.overload import OverloadWatch
from tests.recordings import sample

pytestmark = pytest.mark.quick


def watched(inverters, every_s, missed, *, prompt=True, cpu=1.0, cycle_s=0.001):
    """Four seconds in which each inverter, due every 20 ms, has a cycle `every_s`."""
    names, warnings, now = [f"inv{number}" for number in range(inverters)], [], 0.0
    watch = OverloadWatch(
        0.02,
        inverters,
        names if prompt else (),
        False,
        lambda text: warnings.append((now, text)),
        lambda: cpu * now,
    )
    for tick in range(round(4 / every_s)):
        now = tick * every_s
        for name in names:
            watch.sample(sample(now, name, missed=missed(tick), cycle_s=cycle_s))
    return warnings, watch.finding()


def test_a_saturated_host_is_told_once_and_early_what_would_fit():
    warnings, finding = watched(64, 0.04, lambda tick: 2 * (tick > 0))
    assert [at_s for at_s, _ in warnings] == [2.0]
    assert "About 19 inverters at this period, or period_s = 0.066 would fit" in finding


def test_an_idle_process_that_is_held_up_blames_other_work():
    _, finding = watched(2, 0.02, lambda tick: 4 * (tick % 40 == 39), cpu=0.1)
    assert "10% of the deadlines" in finding and "as long as 100 ms" in finding


def test_a_rare_miss_is_no_overload():
    assert watched(16, 0.02, lambda tick: int(tick == 50)) == ([], None)


def test_a_slow_device_is_not_the_fault_of_an_idle_host():
    slow = {"prompt": False, "cycle_s": 0.04}
    assert watched(2, 0.04, lambda tick: 2 * (tick > 0), cpu=0.1, **slow) == ([], None)
    assert watched(2, 0.04, lambda tick: 2 * (tick > 0), cpu=0.95, **slow)[1]
