"""Events of sources, real equipment, and timed limits."""

import math
from dataclasses import astuple

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.errors import InputError
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Dispatch, SourceStep, TimedLimit
from hil.scenario.write_scenario import scenario_text
from tests.benches import bench_values, scenario_of, write_bench

pytestmark = pytest.mark.quick


TIED, ISLAND = (load_bench(BENCHES / f"{name}.toml") for name in ("grid-tied", "four-inverter"))


def source(keys):
    return f'source = {{ name = "grid", {keys} }}'


def again(folder, scenario, bench):
    (folder / "again.toml").write_text(scenario_text(scenario, bench))
    return load_scenario(folder / "again.toml", bench)


def test_a_ramp_starts_from_the_standing_value_and_spreads_a_phase(tmp_path):
    scenario = scenario_of(
        tmp_path,
        TIED,
        (2, source("voltage_pu = 1, frequency_hz = 49, phase_deg = 90, ramp_s = 1, step_s = 0.5")),
        (1, source("voltage_v = 360")),
        (4, source("connected = false")),
    )
    wanted = [
        SourceStep(1, "grid", voltage=0.9),
        SourceStep(2.5, "grid", None, 0.95, -math.pi, math.pi / 4),
        SourceStep(3, "grid", None, 1, -math.tau, math.pi / 4),
        SourceStep(4, "grid", False),
    ]
    for found in (scenario, again(tmp_path, scenario, TIED)):
        assert [astuple(step)[:6] for step in found.events] == [pytest.approx(astuple(x)[:6]) for x in wanted]
    assert [step.series_s for step in scenario.events] == [None, 2, 2, None]


def test_a_ramp_to_the_end_of_the_range_stays_in_it_when_written_and_read(tmp_path):
    ramps = [(at_s, source("voltage_pu = 1.02, frequency_hz = 49.9, ramp_s = 3")) for at_s in (0, 3)]
    grid = TIED.problem.grid.sources[0]
    steps = again(tmp_path, scenario_of(tmp_path, TIED, *ramps), TIED).events
    assert max(step.voltage for step in steps) == grid.voltage_range[1]
    assert min(step.omega for step in steps) == grid.omega_range[0]


@pytest.mark.parametrize(
    ("actions", "words"),
    [
        (['source = { name = "grit", voltage_pu = 1 }'], 'no source of the bench. Did you mean "grid"'),
        ([source("ramp_s = 1")], "it sets nothing"),
        ([source("connected = true")], "which it already is"),
        ([source("connected = false, ramp_s = 1")], "both connected and ramp_s"),
        ([source("frequency_hz = 0.2")], "at least 25"),
        ([source("voltage_pu = 400")], "at most 2"),
        ([source("voltage_pu = 0.9, ramp_s = 2"), source("voltage_pu = 1")], "while a ramp"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, actions, words):
    with pytest.raises(InputError, match=words):
        scenario_of(tmp_path, TIED, *((1, action) for action in actions))


@pytest.mark.parametrize(
    ("place", "action"),
    [
        ("source.0", source("voltage_pu = 1")),
        ("network.loads.0", "load = { bus = 1, p_kw = 1 }"),
        ("network.lines.0", "line = { from = 1, to = 2, closed = false }"),
    ],
)
def test_among_hardware_only_equipment_takes_events(tmp_path, place, action):
    def bench(*operated):
        line = {"from": 1, "to": 2, "r_pu": 0, "x_pu": 0.1}
        edits = {"inverter.0.device": "tcp://127.0.0.1:1502/1", "network.lines": [line]}
        edits |= {f"{each}.operator": True for each in operated}
        return load_bench(write_bench(tmp_path, edits, bench_values("grid-tied")))

    assert len(scenario_of(tmp_path, bench(place), (1, action)).events) == 1
    others = {"source.0", "network.loads.0", "network.lines.0"} - {place}
    with pytest.raises(InputError, match="operator = true"):
        scenario_of(tmp_path, bench(*others), (1, action))


def test_a_profile_may_give_each_inverter_its_column(tmp_path):
    (tmp_path / "day.csv").write_text("time_s;A;B\n0;1,250;2,500\n")
    keys = 'profile = "day.csv", decimal = "comma", columns = { inv0.p_kw = "A", "inv1.p_kw" = "B" }'
    found = scenario_of(tmp_path, ISLAND, (1, f"dispatch = {{ {keys} }}")).events
    assert found == (Dispatch(1, ("inv0",), 0.0125, None), Dispatch(1, ("inv1",), 0.025, None))


def test_timed_limits_follow_those_of_a_named_set(tmp_path):
    own = "timed = [{ voltage_below_v = 432, longest_s = 2 }]"
    head = f'duration_s = 9\n[expect]\ntimed_set = "ieee-1547-category-3"\n{own}'
    scenario = scenario_of(tmp_path, ISLAND, head=head)
    assert TimedLimit("voltage_pu", "below", 0.88, 21, "IEEE 1547 category III") in scenario.expect.timed
    assert scenario.expect.timed[8:] == (TimedLimit("voltage_pu", "below", 0.9, 2),)
    assert again(tmp_path, scenario, ISLAND).expect == scenario.expect


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('timed_set = "ieee-1547-category-3"', "is for 60 Hz, but the bench runs at 50"),
        ('timed_set = "ieee"', "must be one of"),
        ("timed = [{ longest_s = 1 }]", "it has 0 levels"),
        ("timed = [{ longest_s = 1, voltage_below_pu = 0.9, voltage_above_pu = 1.1 }]", "it has 2 levels"),
        ("timed = [{ longest_s = 1, frequency_below_hz = 0.5 }]", "at least 25"),
    ],
)
def test_a_timed_limit_that_cannot_be_meant_is_refused(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        scenario_of(tmp_path, TIED, head=f"duration_s = 9\n[expect]\n{line}")
