import pytest

from hil.agent.episodes import Episodes

pytestmark = pytest.mark.quick


def test_an_episode_bridges_short_gaps_and_keeps_its_worst_value_and_first_command():
    events = []
    episodes = Episodes("inv0", events.append)
    for now, value, command in ((1.0, 0.89, 7), (1.1, 0.85, 8), (1.3, 0.88, 8), (2.0, 0.87, 9)):
        episodes.command = command
        episodes.sweep(now)
        episodes.note(now, "violation", "voltage", "low", value, "pu", severity=0.9 - value)
    episodes.close()
    assert [(e.start_s, e.end_s, e.worst, e.command) for e in events] == [
        (1.0, None, 0.89, 7),
        (1.0, 1.3, 0.85, 7),
        (2.0, None, 0.87, 9),
        (2.0, 2.0, 0.87, 9),
    ]


def test_a_burst_is_one_event_with_a_count():
    events = []
    episodes = Episodes("inv0", events.append)
    for step in range(500):
        episodes.count(step / 1000, "refusal", "flood", "too many", "commands")
    episodes.close()
    assert [event.worst for event in events] == [1, 500]
