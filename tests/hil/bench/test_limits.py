"""Continuous and peak limits, each inverter's own limits, a load's dwell, and the automatic rate."""

import math

import pytest

from hil.errors import InputError
from synthesis.problem import ContinuousLimits
from tests.benches import edited_bench

pytestmark = pytest.mark.quick

CONTINUOUS = {"limits.continuous": {"current_pu": 1.2, "longest_s": 10}}
AMPERE = 100e3 / (math.sqrt(3) * 480)


def test_a_level_that_is_left_out_is_the_peak_limit(tmp_path):
    limits = edited_bench(tmp_path, CONTINUOUS).problem.limits
    assert limits.continuous == ContinuousLimits((0.9, 1.1), limits.omega, 1.2, 10)
    assert (limits.current, limits.of("inv2").at_rest().current) == (1.5, 1.2)


def test_an_inverter_takes_from_the_bench_what_its_own_limits_leave_out(tmp_path):
    edits = {
        "inverter.0.limits": {"current_a": 2 * AMPERE, "continuous": {"longest_s": 3}},
        "inverter.1.limits": {"current_pu": 1.1, "voltage_v": [456, 504]},
    }
    limits = edited_bench(tmp_path, CONTINUOUS | edits).problem.limits
    each = [limits.of(f"inv{k}") for k in range(3)]
    assert [x.current for x in each] == pytest.approx([2, 1.1, 1.5])
    assert [(x.continuous.current, x.continuous.longest) for x in each] == [(1.2, 3), (1.1, 10), (1.2, 10)]
    assert [x.voltage for x in each] == [(0.9, 1.1), (0.95, 1.05), (0.9, 1.1)]
    assert (limits.current, limits.voltage, limits.continuous.longest) == (1.1, (0.95, 1.05), 3)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"limits.continuous": {"current_pu": 1.2}}, "limits.continuous: longest_s is missing"),
        ({"limits.continuous": {"longest_s": 3}}, "limits.continuous: it has no level"),
        ({"limits.continuous": {}}, "limits.continuous: it has no level"),
        ({"limits.continuous": {"current_pu": 2, "longest_s": 3}}, "current_pu is 2, but must be within"),
        ({"limits.continuous": {"frequency_hz": [59, 60.2], "longest_s": 3}}, "must be within the limit"),
        ({"limits.continuous": {"current_pu": 0.3, "longest_s": 3}}, "at rest, the current of inv0"),
        ({"inverter.2.limits": {"current_pu": 0.3}}, "at rest, the current of inv2"),
        ({"inverter.2.limits": {"continuous": {"current_pu": 1}}}, "inv2.limits.continuous: longest_s is"),
        ({"network.loads.0.dwell_s": -1}, "must be at least 0"),
        ({"network.loads.5": {"bus": 1, "p_pu": 0.1, "dwell_s": 5}}, "dwell_s cannot be added up"),
        ({"ramp.rate_percent_per_s": "fast"}, 'must be a number, or "auto"'),
        ({"ramp.rate_percent_per_s": 0}, "must be at least 0.01"),
        ({"model.lines": "statik"}, 'Did you mean "static"'),
    ],
)
def test_a_wrong_key_is_refused_by_name(tmp_path, edits, words):
    with pytest.raises(InputError, match=words):
        edited_bench(tmp_path, edits)


def test_the_digest_follows_what_a_certificate_depends_on(tmp_path):
    def digest(edits):
        return edited_bench(tmp_path, edits).problem.fingerprint()

    changes = [
        {},
        CONTINUOUS,
        {"inverter.1.limits": {"current_pu": 1.4}},
        {"network.loads.0.dwell_s": 5},
        {"ramp.rate_percent_per_s": "auto"},
    ]
    assert len(set(map(digest, changes))) == len(changes)
    assert digest({"model.lines": "static", "network.loads.0.dwell_s": 0}) == digest({})
