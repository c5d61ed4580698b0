"""Switching on the emulator, its simulation against the mock laboratory, and what a stop ends."""

import pytest

from hil import api
from hil.bench.read_bench import load_bench
from hil.messaging.bus import encode
from hil.messaging.topics import Topics
from hil.runs.switch_simulation import Switching
from hil.scenario.scenario import SourceStep
from tests.hil.hardware.files import CLOSE, FAR, MOST_CURRENT, OPEN, write_bench
from tests.hil.hardware.mock_lab import NAMES, SAFE, Lab
from tests.runs import play, scenario_file

RECLOSING = (0, FAR), (4, CLOSE)


def switched_s(run):
    return next(event.start_s for event in run.events("assumption") if event.cause == "source")


def test_a_rehearsal_walks_back_before_a_named_switch_and_not_before_an_emulated_one(tmp_path):
    scenario = scenario_file(tmp_path, 6, *RECLOSING)
    named = play(tmp_path, scenario, write_bench(tmp_path / "named", tied=False), filter="pooled")
    surprise = play(tmp_path, scenario, write_bench(tmp_path, tied=False, source=None), filter="pooled")
    assert switched_s(surprise) == 4 and "switching" not in surprise.causes("intervention")
    assert switched_s(named) > 5 and "switching" in named.causes("intervention") and named.result.passed
    assert named.summary["duration_s"] == pytest.approx(switched_s(named) + 2)
    before, at_switching = (
        named.samples("east", 0, at_s)[-1].p_applied_pu for at_s in (4, switched_s(named))
    )
    assert at_switching < before - 0.02


def test_a_switching_with_nothing_to_walk_back_comes_on_time(tmp_path):
    scenario = scenario_file(tmp_path, 5, (0, "dispatch = { p_kw = 24 }"), (4, OPEN))
    run = play(tmp_path, scenario, write_bench(tmp_path), filter="ramp")
    assert switched_s(run) == 4 and "switching" not in run.causes("intervention")


def most_current_on_closing(p_set, load):
    now = [0.0]
    lab = Lab(lambda: now[0], False, load, (p_set, 0.0), tau_s=0.1)
    lab.set_breaker(True)
    now[0] = 2.0
    lab.advance()
    return lab.most_current


def test_the_simulation_walks_back_as_far_as_a_second_plant_needs(tmp_path):
    bench = load_bench(write_bench(tmp_path, tied=False, tau_s=0.1))
    switching = Switching.of(bench, bench.problem.grid, SourceStep(0, "grid", True))
    bearable, _ = switching.bearable(dict.fromkeys(NAMES, (0.45, 0.0)))["east"]
    assert SAFE[0] < bearable < 0.45 and most_current_on_closing(0.45, 0.35) > MOST_CURRENT
    assert all(most_current_on_closing(bearable, load) < MOST_CURRENT for load in (0.35, 0.55))


def test_a_switching_that_breaks_a_limit_at_the_safe_set_points_is_not_armed(tmp_path):
    bench = write_bench(tmp_path, hertz=(49.7, 50.3), loads=(20, 70), bank=None)
    scenario = scenario_file(tmp_path, 3, (0, "dispatch = { p_kw = 24 }"), (2, OPEN))
    with pytest.raises(api.InputError, match=r"switching at 2 s breaks a limit even at the safe.*frequency"):
        play(tmp_path, scenario, bench, filter="ramp", arm=True)
    with pytest.warns(UserWarning, match="--arm would be refused"):
        run = play(tmp_path, scenario, bench, filter="ramp")
    assert {sample.p_applied_pu for sample in run.samples("east", switched_s(run))} == {SAFE[0]}
    assert "uncertified" in run.causes("intervention")


@pytest.mark.parametrize(
    ("head", "events"),
    [("", [(0, "dispatch = { p_kw = 27, ramp_s = 9 }")]), ('coordinator = "losses"', [])],
    ids=["ramp", "losses"],
)
def test_what_commands_by_itself_ends_at_a_stop(tmp_path, head, events):
    scenario = scenario_file(tmp_path, 10, *events, head=head)
    with api.Lab(write_bench(tmp_path, source=None), scenario, filter="ramp", out=tmp_path / "run") as lab:

        async def publish(stop):
            lab._session.bus.publish(Topics("mock").stop, encode({"stop": stop}))

        lab.wait(3.01)
        assert lab._session.group.agents["east"].supervisor.seq is not None
        for stop in (True, False):  # Both within one period, so that no status ever shows the stop.
            lab._stepper.call(publish(stop))
            lab.wait(0.01)
        lab.wait(7)
        assert lab._session.group.agents["east"].supervisor.seq is None
        assert lab.status("east").p_applied_pu == SAFE[0]
    assert lab.finish().summary["verdict"] == "none"
