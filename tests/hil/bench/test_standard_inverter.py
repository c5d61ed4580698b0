"""The keys that describe a standard droop inverter, and what refuses them."""

import pytest

from hil.errors import InputError
from synthesis.find import certify
from synthesis.problem import NoCertificate
from tests.benches import edited_bench

pytestmark = pytest.mark.quick


BEYOND_THE_PAPER = {"set_point": "direct", "internal_x_pu": 0.1, "p_limit_pu": 0.9, "q_limit_pu": 0.44}


def test_the_keys_are_read_for_one_inverter_and_leave_the_others(tmp_path):
    edits = {f"inverter.1.{key}": value for key, value in BEYOND_THE_PAPER.items()}
    plain, standard, *_ = edited_bench(tmp_path, edits).problem.grid.inverters
    assert (standard.direct, standard.internal_x, standard.p_limit, standard.q_limit) == (
        True,
        0.1,
        0.9,
        0.44,
    )
    assert (plain.direct, plain.internal_x, plain.p_limit, plain.q_limit) == (False, 0, None, None)


def test_a_reactance_in_percent_is_of_the_inverters_own_rating(tmp_path):
    bench = edited_bench(tmp_path, {"inverter.0.rating_pu": 2, "inverter.0.internal_x_percent": 15})
    assert bench.problem.grid.inverters[0].internal_x == pytest.approx(0.075)


def test_each_key_changes_the_fingerprint_unless_it_has_its_default(tmp_path):
    def digest(edits):
        return edited_bench(tmp_path, edits).problem.fingerprint()

    changed = [digest({f"inverter.1.{key}": value}) for key, value in BEYOND_THE_PAPER.items()]
    assert len({digest({}), digest({"ramp.rate_percent_per_s": 5}), *changed}) == 6
    defaults = {
        "inverter.1.set_point": "filtered",
        "inverter.1.internal_x_pu": 0,
        "ramp.rate_percent_per_s": 10,
    }
    assert digest(defaults) == digest({})


@pytest.mark.parametrize(
    ("edits", "seconds"), [({}, 1), ({"link.period_s": 0.5}, 1.5), ({"safety.longest_gap_s": 0.2}, 0.2)]
)
def test_the_longest_gap_in_readings(tmp_path, edits, seconds):
    assert edited_bench(tmp_path, edits).longest_gap_s == seconds


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"inverter.0.set_point": 0.4}, 'set_point is 0.4, but must be one of "filtered", "direct"'),
        ({"inverter.0.internal_x_pu": 15}, "internal_x_pu is 15, but must be at most 1"),
        ({"inverter.0.internal_x_ohm": 0.1, "inverter.0.internal_x_percent": 5}, "both internal_x_ohm and"),
        (
            {"inverter.0.internal_x_pu": 0.1, "inverter.0.coupling_x_pu": 0, "inverter.0.coupling_r_pu": 0},
            "0.001 pu",
        ),
        ({"inverter.0.q_limit_pu": -0.44}, "q_limit_pu is -0.44, but must be at least"),
        ({"inverter.0.p_limit_kw": 30}, "at rest, inv0's P is 0.4.* past its p_limit_pu of 0.3"),
        ({"ramp.rate_percent_per_s": 0}, "rate_percent_per_s is 0"),
        ({"safety.longest_gap_s": 0.02}, "longest_gap_s is 0.02"),
    ],
)
def test_a_wrong_value_is_named(tmp_path, edits, words):
    with pytest.raises(InputError, match=words):
        edited_bench(tmp_path, edits)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("set_point", "set_point"),
        ("internal_x_pu", "an internal reactance"),
        ("p_limit_pu", "a limit on P"),
        ("q_limit_pu", "a limit on Q"),
    ],
)
def test_paper_refuses_what_it_does_not_cover_and_names_it(tmp_path, key, words):
    problem = edited_bench(tmp_path, {f"inverter.2.{key}": BEYOND_THE_PAPER[key]}).problem
    with pytest.raises(NoCertificate, match=f"paper does not cover {words}.*inv2"):
        certify(problem, "paper")
