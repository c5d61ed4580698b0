"""Each response figure against its closed form."""

import json
import math

import pytest

from hil.bench.read_bench import load_bench
from hil.scenario.scenario import Dispatch, Scenario
from hil.verdict.responses import MOST_RESPONSES
from tests.hil.bench.test_sites import site
from tests.hil.verdict.rig import during, judge
from tests.runs import FOUR, bench_file, play, scenario_file

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::UserWarning")]

TAU_S, STEP_S = 0.2, 0.02
UNIT = """
[[inverter]]
name = "{name}"
bus = 1
rating_kva = {kva}
droop_p_percent = {droop}
droop_q_percent = 5
tau_s = 0.2
coupling_r_pu = 0
coupling_x_pu = {x}
p_set_kw = {p_kw}
q_set_kvar = 0
"""
BENCH = """name = "lossless"
base = {{ power_kva = 100, voltage_v = 400, frequency_hz = 50 }}
limits = {{ voltage_pu = [0.8, 1.2], frequency_hz = [48, 52], current_pu = 1.5 }}
link = {{ period_s = 0.1, delay_s = 0.1 }}
model = {{ lines = "static" }}
network.loads = [{{ bus = 1, p_kw = 30, q_kvar = 0, model = "power" }}]
{units}"""


def lossless(folder, *units):
    path = folder / "bench.toml"
    path.write_text(BENCH.format(units="".join(UNIT.format(**unit) for unit in units)))
    return path


@pytest.fixture
def single(tmp_path):
    """Its P is the load's, so frequency and voltage answer a step as first-order lags."""
    return lossless(tmp_path, {"name": "a", "kva": 100, "droop": 2, "x": 0.001, "p_kw": 30})


def responses(folder, bench, duration_s, *events, tail=""):
    scenario = scenario_file(folder, duration_s, *events, tail=tail)
    return play(folder, scenario, bench, filter="off").summary["responses"]


def test_a_load_step_and_its_return(tmp_path, single):
    steps = (1.03, "load = { bus = 1, p_kw = 70 }"), (5, "load = { bus = 1, p_kw = 30 }")
    up, back = responses(tmp_path, single, 9, *steps)
    drop_hz = 0.02 * 50 * 0.4
    rocof = drop_hz * (1 - math.exp(-0.1 / TAU_S)) / 0.1
    assert (up["at_s"], up["until_s"], up["what"]) == (1.03, 5, "load at bus 1 to 70 kW")
    assert (up["nadir_hz"], up["peak_hz"]) == pytest.approx((50 - drop_hz, 50), abs=1e-4)
    assert (up["rocof_hz_per_s"], back["rocof_hz_per_s"]) == pytest.approx((rocof, rocof), rel=0.01)
    assert (up["recovery_s"], up["steady_error_hz"]) == (None, pytest.approx(-drop_hz, abs=1e-4))
    assert back["recovery_s"] == pytest.approx(TAU_S * math.log(drop_hz / 0.02), abs=STEP_S)
    assert back["steady_error_hz"] == pytest.approx(0, abs=1e-4)
    assert (up["sharing_error"], up["voltage_recovery_s"]) == (None, 0)


def test_voltage_and_the_bands_of_recovery(tmp_path, single):
    steps = (1, "load = { bus = 1, q_kvar = 60 }"), (5, "load = { bus = 1, q_kvar = 0 }")
    down, back = responses(tmp_path, single, 9, *steps, tail="[expect]\nrecovery_voltage_v = 4")
    sag = 0.05 * 0.6
    assert (down["voltage_nadir_pu"], down["voltage_peak_pu"]) == pytest.approx((1 - sag, 1), abs=1e-4)
    assert (down["voltage_recovery_s"], down["voltage_steady_error_pu"]) == (
        None,
        pytest.approx(-sag, abs=1e-4),
    )
    assert back["voltage_recovery_s"] == pytest.approx(TAU_S * math.log(sag / 0.01), abs=STEP_S)
    assert down["recovery_s"] == 0


def test_sharing_follows_the_droop_gains(tmp_path):
    stiff = {"name": "a", "kva": 100, "droop": 1, "x": 0.1, "p_kw": 20}
    soft = {"name": "b", "kva": 50, "droop": 4, "x": 0.2, "p_kw": 10}
    step, loss = responses(
        tmp_path,
        lossless(tmp_path, stiff, soft),
        14,
        (1, "load = { bus = 1, p_kw = 75 }"),
        (10, 'inverter = { name = "b", connected = false }'),
    )
    soft_kw = 10 + 45 * (50 / 4) / (100 / 1 + 50 / 4)
    assert step["sharing_error"] == pytest.approx(75 / 150 - soft_kw / 50, abs=1e-4)
    assert step["q_sharing_error"] < 0.02
    # The unit that left runs free, at another frequency, and is no part of the figures.
    assert loss["peak_hz"] == pytest.approx(50 + step["steady_error_hz"], abs=1e-3)
    assert loss["steady_error_hz"] == pytest.approx(-0.01 * 50 * 0.55, abs=1e-4)
    assert (loss["what"], loss["sharing_error"]) == ("b leaves", None)


def test_a_following_inverter_has_no_part_in_sharing(tmp_path):
    (cloud,) = responses(tmp_path, site(tmp_path), 8, (1, 'available = { name = "solar", p_kw = 10 }'))
    final = json.loads(next(tmp_path.glob("run-*/summary.json")).read_text())["final"]
    battery, diesel = final["battery"]["p_pu"], final["diesel"]["p_pu"]
    assert cloud["sharing_error"] == pytest.approx(diesel / 0.8 - (battery + diesel) / 2.8)


def test_a_ramp_is_one_event_and_so_are_the_events_of_one_instant(tmp_path, single):
    ramp, both, last = responses(
        tmp_path,
        single,
        9,
        (1, "load = { bus = 1, p_kw = 70, ramp_s = 4, step_s = 0.5 }"),
        (7, 'dispatch = { p_kw = 70 }\nfault = { kind = "noise", factor = 1, duration_s = 1 }'),
        (9, "load = { bus = 1, p_kw = 30 }"),
    )
    assert (ramp["at_s"], ramp["what"]) == (1, "load at bus 1 to 70 kW over 4 s")
    assert both["what"] == "dispatch of a to 70 kW; noise fault at a for 1 s"
    assert both["steady_error_hz"] == pytest.approx(0, abs=1e-3)
    assert last["at_s"] == last["until_s"] == 9


def commanded(*times, duration_s=20):
    return Scenario(None, duration_s, tuple(Dispatch(at_s, ("inv0",), 0.5, None) for at_s in times))


def test_readings_of_hardware_and_what_their_rate_cannot_show(tmp_path):
    def falling(time_s):
        return {"frequency_hz": 60 - 0.3 * math.exp(-(time_s - 2) / 1.5)} if time_s >= 2 else {}

    bench = load_bench(bench_file(tmp_path, ("period_s = 0.02", "period_s = 0.5")))
    summary = judge(falling, bench, scenario=commanded(2))
    (response,), (note,) = summary["responses"], summary["notes"]
    assert response["nadir_hz"] == pytest.approx(59.7)
    assert 0 <= response["recovery_s"] - 1.5 * math.log(0.3 / 0.02) <= 0.5
    assert response["rocof_hz_per_s"] == pytest.approx(0.3 / 0.5)
    assert "readings every 0.5 s" in note and "RoCoF over 0.1 s cannot be shown" in note
    assert "cannot be shown" not in judge(falling, scenario=commanded(2))["notes"][0]


def test_passing_through_the_band_at_the_end_is_no_recovery():
    for back_s, expected in ((19.5, None), (15, 13)):
        summary = judge(during(2, back_s, {"frequency_hz": 59.9}), scenario=commanded(2))
        assert summary["responses"][0]["recovery_s"] == expected


def test_a_scenario_with_very_many_events():
    times = [0.3 * number for number in range(MOST_RESPONSES + 5)]
    summary = judge(bench=load_bench(FOUR), scenario=commanded(*times, duration_s=62), duration_s=62)
    assert [each["until_s"] for each in summary["responses"]] == pytest.approx(times[1 : MOST_RESPONSES + 1])
    assert (
        summary["notes"][-1]
        == f"Only the first {MOST_RESPONSES} events have response figures, and marks on plots."
    )
