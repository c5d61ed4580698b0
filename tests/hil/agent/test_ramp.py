"""The agent with `ramp`, on the virtual clock."""

import itertools

import pytest

from hil import api
from hil.builtin import BENCHES
from tests.runs import play, scenario_file

pytestmark = pytest.mark.quick


CAMPUS = BENCHES / "campus.toml"


def ask(at_s, p):
    return at_s, f'dispatch = {{ inverters = ["bess-a"], p_pu = {p} }}'


def test_a_small_step_passes_at_once_and_a_large_one_is_slowed_and_then_cut(tmp_path):
    run = play(tmp_path, scenario_file(tmp_path, 8, ask(0.5, 0.45), ask(2, 1.0)), CAMPUS, filter="ramp")
    assert run.summary["verdict"] == "pass"
    assert all(x.p_applied_pu == x.p_requested_pu for x in run.samples("bess-a", 0, 1.9))
    assert run.causes("intervention", "bess-a") == {"ramp", "box"}
    assert 0.6 < run.samples("bess-a")[-1].p_applied_pu < 1.0


FAULTS = "disconnect", "missing", "reboot", "ignore_writes", "broker", "alarm"


@pytest.mark.parametrize(
    ("choice", "kind"),
    [*(("ramp", kind) for kind in FAULTS), ("pooled", "reboot"), ("pooled", "ignore_writes")],
)
def test_after_a_fault_it_drops_to_nominal_waits_and_moves_slowly_again(tmp_path, choice, kind):
    fault = 4, f'fault = {{ kind = "{kind}", inverters = ["bess-a"], duration_s = 1.5 }}'
    run = play(
        tmp_path,
        scenario_file(tmp_path, 16, ask(0.5, 0.62), ask(3.9, 0.66), fault, ask(10, 0.6)),
        CAMPUS,
        filter=choice,
    )
    written = [(x.time_s, x.p_applied_pu) for x in run.samples("bess-a") if x.p_applied_pu is not None]
    steps = [(at_s, p, p - before) for (_, before), (at_s, p) in itertools.pairwise(written)]
    ((drop_s, dropped_to, _),) = [step for step in steps if abs(step[2]) > 0.0501]
    assert dropped_to == 0.4
    assert all(p == 0.4 for at_s, p in written if drop_s <= at_s < drop_s + 0.75)
    assert written[-1][1] == 0.6


def test_the_status_says_how_far_now_and_how_far_in_the_end(tmp_path):
    with api.Lab(CAMPUS, filter="ramp", out=tmp_path / "run") as lab:
        lab.wait(1)
        status = lab.status("bess-a")
    assert status.p_max_pu == pytest.approx(0.45)
    assert status.reach["p_max_pu"] > 0.6
