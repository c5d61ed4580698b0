import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.agent.commands import Command, Gate, Refusal
from hil.files.limits import MOST_COMMANDS_PER_S
from hil.messaging.bus import Message

pytestmark = pytest.mark.quick


def message(retained=False, **fields):
    return Message("t", json.dumps({"seq": 1, "token": "me:10000", "p_pu": 0.5, **fields}).encode(), retained)


def cause(gate, refused, now=10.5):
    with pytest.raises(Refusal) as caught:
        gate.admit(refused, now)
    return caught.value.cause


@pytest.fixture
def gate():
    return Gate("me", ttl_s=2.0)


def test_a_fresh_command_is_taken(gate):
    assert gate.admit(message(token=gate.token(10.0), q_pu=-1), 10.5) == Command(1, 0.5, -1.0)


@pytest.mark.parametrize(
    ("refused", "expected"),
    [
        (message(p_pu=float("nan")), "not_finite"),
        (message(q_pu=float("-inf")), "not_finite"),
        (message(p_pu=10**400), "not_finite"),
        (message(p_pu="0.5"), "malformed"),
        (message(p_pu=True), "malformed"),
        (message(p_pu=None), "malformed"),
        (message(p_kw=50), "malformed"),
        (message(seq=1.5), "malformed"),
        (message(seq=-1), "malformed"),
        (message(source=[]), "malformed"),
        (message(format=2), "malformed"),
        (message(token=None), "malformed"),
        (message(token="me:99999"), "malformed"),
        (Message("t", b"[1]"), "malformed"),
        (Message("t", b"\xff\xfe{"), "malformed"),
        (Message("t", b"[" * 1024), "malformed"),
        (Message("t", b""), "malformed"),
        (message(source="x" * 2000), "oversized"),
        (message(token="me:8000"), "expired"),
        (message(token="before-the-restart:10000"), "expired"),
        (message(retained=True), "retained"),
    ],
)
def test_a_bad_command_is_refused_and_uses_up_no_number(gate, refused, expected):
    assert cause(gate, refused) == expected
    assert gate.admit(message(), 10.5).seq == 1


def test_numbers_must_rise_within_a_source(gate):
    gate.admit(message(seq=5), 10.1)
    assert cause(gate, message(seq=5)) == "repeated"
    assert cause(gate, message(seq=4)) == "out_of_order"
    assert gate.admit(message(seq=1, source="other"), 10.5).seq == 1


def test_a_restarted_coordinator_may_count_afresh_but_its_old_commands_stay_dead(gate):
    gate.admit(message(seq=5), 10.1)
    assert cause(gate, message(seq=4), now=12.2) == "expired"
    assert gate.admit(message(seq=1, token=gate.token(12.2)), 12.3).seq == 1


def test_commands_beyond_the_stated_rate_are_refused(gate):
    for seq in range(MOST_COMMANDS_PER_S):
        gate.admit(message(seq=seq), 10.5)
    assert cause(gate, message(seq=10**6)) == "flood"
    assert gate.admit(message(seq=10**6), 10.51).seq == 10**6


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3
)


@given(
    st.dictionaries(st.sampled_from(["seq", "token", "source", "p_pu", "q_pu", "format"]) | st.text(), JSON)
)
def test_whatever_arrives_is_refused_in_printable_words_or_is_finite(fields):
    payload = json.dumps({"seq": 1, "token": "me:10000", "p_pu": 0.5} | fields).encode()
    try:
        command = Gate("me", 2.0).admit(Message("t", payload), 10.5)
    except Refusal as refusal:
        assert str(refusal).isprintable()
    else:
        assert all(value is None or abs(value) < 1e30 for value in (command.p, command.q))
