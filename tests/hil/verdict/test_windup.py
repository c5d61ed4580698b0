"""Which commands count as wind-up."""

import pytest

from hil.scenario.scenario import Dispatch, Scenario
from tests.hil.verdict.rig import judge

pytestmark = pytest.mark.quick


def held_at_half(asked):
    return lambda time_s: {"command": 1, "p_applied_pu": 0.5, "p_requested_pu": 0.5 + asked(time_s)}


def integrating(time_s):
    return 0.1 * min(max(time_s - 2, 0), 4)


def test_commands_that_run_away_from_a_bound_get_a_note_with_the_cure():
    summary = judge(held_at_half(integrating), filter="ramp")
    (found,) = summary["wind_up"]
    assert (found["inverter"], found["power"], found["against"]) == ("inv1", "P", ["bounds"])
    assert (found["start_s"], found["widest_s"], found["asked_pu"]) == pytest.approx((2.02, 6, 0.9))
    assert "add anti-windup" in summary["notes"][0]
    assert summary["verdict"] == "pass" and summary["sentence"].endswith("The controller wound up.")


@pytest.mark.parametrize(
    "asked",
    [
        lambda _: 0.4,
        lambda time_s: 0.001 * time_s + 0.3 * (time_s > 5),
        lambda time_s: 0.001 * time_s,
        lambda time_s: min(time_s, 0.5),
    ],
    ids=["one command that is cut", "one jump", "a slight drift", "under a second"],
)
def test_what_is_no_wind_up(asked):
    assert judge(held_at_half(asked))["wind_up"] == []


def test_a_scenarios_own_commands_cannot_wind_up_but_recorded_ones_can():
    events = (Dispatch(1, ("inv1",), 0.5, None),)
    assert judge(held_at_half(integrating), scenario=Scenario(None, 20, events))["wind_up"] == []
    repeat = Scenario(None, 20, events, recorded=frozenset(events))
    assert judge(held_at_half(integrating), scenario=repeat)["wind_up"]
