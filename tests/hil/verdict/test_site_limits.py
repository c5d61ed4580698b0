"""A battery's state of charge and a genset's minimum load, from the plant to the verdict."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.agent.charge_guard import ChargeGuard
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.telemetry import rows
from hil.telemetry.points import Points
from hil.verdict.checks import Judgement, judge_limits
from hil.verdict.evidence import Evidence
from plant.grid import Battery
from tests.hil.bench.test_sites import site
from tests.recordings import sample
from tests.runs import bench_file, play, scenario_file

GRID_TIED = load_bench(BENCHES / "grid-tied.toml")
BATTERY = "energy_kwh = {}\nsoc_percent = 50\nsoc_range_percent = [20, 80]\nefficiency = 0.9"


def with_battery(folder, source, name, energy_kwh):
    line = f'name = "{name}"'
    return bench_file(folder, (line, f"{line}\n{BATTERY.format(energy_kwh)}"), source=BENCHES / source)


def tied(folder, p_kw, filter, energy_kwh=0.5, duration_s=70):
    """The source takes whatever the 30 kVA battery does not. It has 0.15 kWh to either end of its range."""
    scenario = scenario_file(folder, duration_s, (0, f"dispatch = {{ p_kw = {p_kw} }}"))
    return play(
        folder, scenario, with_battery(folder, "grid-tied.toml", "battery", energy_kwh), filter=filter
    )


def check(played, name):
    return next(each for each in played.summary["checks"] if each["name"] == name)


@pytest.mark.parametrize(("p_kw", "rate"), [(18, -18 / 0.9), (-9, 9 * 0.9)])
def test_without_a_filter_the_charge_follows_the_energy_and_breaks_its_limit(tmp_path, p_kw, rate):
    played = tied(tmp_path, p_kw, "off", duration_s=80)
    expected = 50 + 100 * rate * 80 / 3600 / 0.5
    assert played.summary["final"]["battery"]["soc_percent"] == pytest.approx(expected, abs=0.5)
    assert played.summary["verdict"] == "fail" and not check(played, "state of charge of battery")["passed"]
    (event,) = played.events("violation")
    assert (event.cause, event.start_s) == ("charge", pytest.approx(0.15 * 3600 / abs(rate), abs=1))
    assert played.samples("battery", 20, 20)[0].soc_percent == pytest.approx(50 + rate * 20 / 18, abs=1)


@pytest.mark.parametrize(("p_kw", "filter"), [(24, "ramp"), (-9, "pooled")])
def test_the_guard_uses_most_of_the_range_and_stays_in_it(tmp_path, p_kw, filter):
    played = tied(tmp_path, p_kw, filter, duration_s=150)
    assert played.summary["verdict"] == "pass", played.summary["sentence"]
    assert 27 < abs(played.summary["final"]["battery"]["soc_percent"] - 50) < 30
    assert "charge" in played.causes("intervention")


def test_the_guard_leaves_a_battery_with_room_alone(tmp_path):
    played = tied(tmp_path, 20, "ramp", energy_kwh=30, duration_s=15)
    assert played.causes("intervention") == {"ramp"} and played.summary["delivered_share"] == 1


@given(st.floats(0.3, 1), st.floats(-0.5, 0.5), st.floats(-1, 1), st.floats(20, 2000), st.integers(0, 2))
def test_the_guard_holds_a_battery_that_gives_only_a_share_of_its_set_point(share, load, asked, energy, lag):
    """Against a model of its own: P = share·Pset + load, some periods late, with a ramp of 10% a second."""
    problem = GRID_TIED.problem
    battery = Battery(energy, 0.5, (0.4, 0.6), 0.9)
    guard, charge, written = ChargeGuard(problem, battery), 0.5, [-load / share] * (lag + 1)
    for tick in range(1500):
        p = share * written[0] + load
        charge -= (p / 0.9 if p > 0 else p * 0.9) * 0.1 / energy
        low, high = guard.window(tick / 10, p, written[-1], 100 * charge)
        move = min(max(asked, low), high) - written[-1]
        written = [*written[1:], written[-1] + min(max(move, -0.01), 0.01)]
        assert 0.4 <= charge <= 0.6


@pytest.mark.parametrize("limit", ["p_limit_kw = [20, 70]", ""])
def test_a_genset_below_its_minimum_load_or_motored_fails(tmp_path, limit):
    bench = site(tmp_path, ("p_limit_kw = [20, 70]", limit))
    push = f'dispatch = {{ inverters = ["battery"], p_kw = {160 if limit else 200} }}'
    events = [(0.5, push), *([] if limit else [(0.5, 'dispatch = { inverters = ["diesel"], p_kw = 10 }')])]
    played = play(tmp_path, scenario_file(tmp_path, 8, *events), bench, filter="off")
    assert played.summary["verdict"] == "fail" and not played.summary["not_judged"]
    assert f"minimum load of {20 if limit else 0} kW" in check(played, "minimum load of diesel")["detail"]
    assert played.causes("violation", "diesel") == {"minimum_load"}
    line = Points(played.record.manifest).sample(played.samples("diesel")[-1])
    assert "minimum_load_margin_pu=-" in line and "level=3i" in line
    assert played.result.series("solar")["available_kw"][-1] == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize(("p_kw", "passed"), [(40, True), (12, False)])
def test_a_genset_that_rejoins_has_time_to_load_up_and_no_more(tmp_path, p_kw, passed):
    off, on = (f'inverter = {{ name = "diesel", connected = {state} }}' for state in ("false", "true"))
    dispatch = f'dispatch = {{ inverters = ["diesel"], p_kw = {p_kw} }}'
    scenario = scenario_file(tmp_path, 12, (1, off), (3, on), (4.5, dispatch))
    played = play(tmp_path, scenario, site(tmp_path), filter="off")
    assert check(played, "minimum load of diesel")["passed"] is passed
    assert all(
        event.start_s > 7 for event in played.events("violation", "diesel") if event.cause == "minimum_load"
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("readings", "outcome"), [([50, 49], True), ([50, 19], False), ([None], None), ([50, None], None)]
)
def test_hardware_is_judged_on_the_charge_that_it_reports(tmp_path, readings, outcome):
    bench = load_bench(with_battery(tmp_path, "grid-tied.toml", "battery", 30))
    evidence, judgement = Evidence(bench, [], 1e9, {"battery": "sampled"}), Judgement()
    for tick, percent in enumerate(readings):
        evidence.sample(sample(tick / 10, "battery", frequency_hz=50.0, soc_percent=percent))
    judge_limits(judgement, bench, evidence.traces, [])
    judged = {each["name"]: each["passed"] for each in judgement.checks}
    assert judged.get("state of charge of battery") is outcome
    assert len(judgement.not_judged) == (outcome is None)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["inv0", "Zürich"])
@pytest.mark.parametrize("values", [(None, None), (61.5, None), (None, 0.3)])
def test_the_sites_columns_are_read_back(name, values):
    written = sample(1.0, name, soc_percent=values[0], available_pu=values[1])
    assert rows.parse_sample(rows.sample_line(written, len(written))) == written
