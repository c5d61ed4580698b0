import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.errors import InputError
from hil.scenario.read_disturbances import AMOUNTS, FAULT_KINDS
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import (
    Dispatch,
    Expectations,
    Fault,
    InverterSwitch,
    LineSwitch,
    LoadStep,
    Scenario,
)
from hil.scenario.write_scenario import scenario_text
from plant.grid import Load
from tests.benches import edited_bench, scenario_of
from tests.support import shared

pytestmark = pytest.mark.quick


BENCH = load_bench(BENCHES / "four-inverter.toml")
ALL = tuple(BENCH.devices)


def events(folder, *given):
    return scenario_of(folder, BENCH, *given).events


def written_and_read(folder, scenario, bench=BENCH):
    (folder / "again.toml").write_text(scenario_text(scenario, bench))
    return replace(load_scenario(folder / "again.toml", bench), path=scenario.path)


def test_the_shipped_voltage_sag():
    assert load_scenario(shared("scenarios/voltage-sag.toml"), BENCH).events == (
        Dispatch(1, ALL, None, -1),
        LoadStep(4, Load(3, 0.6 + 0.25j)),
        Dispatch(6, ALL, None, 0.2),
    )


def test_events_are_put_in_order_and_a_hostile_command_is_kept(tmp_path):
    found = events(tmp_path, (2, "dispatch = { p_kw = 5000 }"), (1, "dispatch = { q_kvar = 10 }"))
    assert found == (Dispatch(1, ALL, None, 0.1), Dispatch(2, ALL, 50, None))


def test_a_ramp_starts_from_each_inverters_standing_command(tmp_path):
    found = events(
        tmp_path,
        (2, 'dispatch = { inverters = ["inv0", "inv1"], p_pu = 1, ramp_s = 1, step_s = 0.5 }'),
        (1, 'dispatch = { inverters = ["inv0"], p_pu = 0 }'),
        (2.7, "dispatch = { q_pu = 0 }"),
    )
    assert [(e.at_s, e.inverters[0], e.p) for e in found[1:]] == [
        (2.5, "inv0", 0.5),
        (2.5, "inv1", pytest.approx(0.725)),
        (2.7, "inv0", None),
        (3, "inv0", 1),
        (3, "inv1", 1),
    ]


def test_a_load_keeps_its_model_and_what_is_not_set(tmp_path):
    bench = load_bench(BENCHES / "gridkit.toml")
    found = scenario_of(
        tmp_path,
        bench,
        (1, "load = { bus = 3, p_pu = 1 }"),
        (2, "load = { bus = 3, q_pu = 0, ramp_s = 0.2 }"),
    ).events
    assert [e.load.power for e in found] == pytest.approx([1 + 0.641778j, 1 + 0.320889j, 1])
    assert {e.load.model for e in found} == {"impedance"}


def test_a_profile_of_an_hour_drives_a_dispatch_and_a_load(tmp_path):
    (tmp_path / "day.csv").write_text("time_s;A;B\n" + "".join(f"{t};{t % 50},5;20\n" for t in range(3601)))
    scenario = scenario_of(
        tmp_path,
        BENCH,
        (5, 'dispatch = { inverters = ["inv1"], profile = "day.csv", columns = { p_kw = "A" } }'),
        (0, 'load = { bus = 2, profile = "day.csv", columns = { q_kvar = "B" } }'),
        head="duration_s = 3605",
    )
    assert len(scenario.events) == 2 * 3601
    assert scenario.events[0] == LoadStep(0, Load(2, 0.5 + 0.2j))
    assert scenario.events[-1] == Dispatch(3605, ("inv1",), 0.005, None)
    assert scenario.includes == (tmp_path.resolve() / "day.csv",)


def test_switches_and_faults(tmp_path):
    bench = edited_bench(tmp_path, {"network.lines.5": {"from": 1, "to": 0, "r_pu": 0.1, "x_pu": 0.1}})
    scenario = scenario_of(
        tmp_path,
        bench,
        (1, "line = { from = 0, to = 1, circuit = 2, closed = false }"),
        (2, 'inverter = { name = "inv3", connected = false }'),
        (3, "line = { from = 0, to = 1, circuit = 2, closed = true }"),
        (4, 'fault = { kind = "lost_replies", inverters = ["inv1"], share = 0.5 }'),
    )
    assert scenario.events == (
        LineSwitch(1, 5, False),
        InverterSwitch(2, "inv3", False),
        LineSwitch(3, 5, True),
        Fault(4, ("inv1",), "lost_replies", math.inf, 0.5),
    )
    assert written_and_read(tmp_path, scenario, bench) == scenario
    with pytest.raises(InputError, match="circuit is missing"):
        scenario_of(tmp_path, bench, (1, "line = { from = 0, to = 1, closed = false }"))


def test_expectations(tmp_path):
    head = "duration_s = 9\n[expect]\nvoltage_v = [456, 504]\nsettling_s = 2\nmodified_share = 0"
    scenario = scenario_of(tmp_path, BENCH, head=head)
    assert scenario.expect == Expectations(voltage_pu=(0.95, 1.05), settling_s=2, modified_share=0)
    assert written_and_read(tmp_path, scenario) == scenario


BAD = {
    '"inv9", which is no inverter': ['dispatch = { inverters = ["inv9"], p_pu = 1 }'],
    "inverters is empty": ["dispatch = { inverters = [], p_pu = 1 }"],
    "a list of texts": ['dispatch = { inverters = "inv0", p_pu = 1 }'],
    "p_pu is nan": ["dispatch = { p_pu = nan }"],
    "it sets nothing": ["dispatch = {}"],
    "it does nothing": [""],
    'Did you mean "dispatch"?': ["despatch = { p_pu = 1 }"],
    "9, an unknown bus": ["load = { bus = 9, p_pu = 1 }"],
    'has the model "power"': ['load = { bus = 1, p_pu = 1, model = "impedance" }'],
    "the ramp ends at 11 s": ["dispatch = { p_pu = 1, ramp_s = 10 }"],
    "step_s is given without ramp_s": ["dispatch = { p_pu = 1, step_s = 1 }"],
    "sets P of inv0 at 1 s, while a ramp": ["dispatch = { p_pu = 1, ramp_s = 2 }", "dispatch = { p_pu = 0 }"],
    "while a ramp or profile": ["load = { bus = 1, p_pu = 1, ramp_s = 2 }", "load = { bus = 1, q_pu = 0 }"],
    "no line from bus 0 to bus 5": ["line = { from = 0, to = 5, closed = false }"],
    "which it already is": ["line = { from = 0, to = 1, closed = true }"],
    "no inverter is left": [f'inverter = {{ name = "{name}", connected = false }}' for name in ALL],
    'Did you mean "frozen"?': ['fault = { kind = "frozn" }'],
    "delay_s is missing": ['fault = { kind = "delay" }'],
    "share means nothing": ['fault = { kind = "frozen", share = 1 }'],
    "at most 1": ['fault = { kind = "lost_replies", share = 20 }'],
    "how long the reboot takes": ['fault = { kind = "reboot" }'],
    "over 1,000 commands in a second": ["dispatch = { p_pu = 1 }"] * 1001,
}


@pytest.mark.parametrize("words", BAD)
def test_what_cannot_work_is_refused(tmp_path, words):
    with pytest.raises(InputError) as caught:
        events(tmp_path, *((1, action) for action in BAD[words]))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ("duration_s = 0.5", "after the scenario's end"),
        ("duration_s = 1e9", "at most 604800"),
        ('duration_s = 5\ncoordinator = "losses"', "never sent"),
        (
            "duration_s = 5\n[expect]\nsettling_s = 4",
            "too soon to show a final value. Raise duration_s to 6.5",
        ),
        ("duration_s = 5\n[expect]\nsettling_voltage_pu = 0.1", "without settling_s"),
    ],
)
def test_a_scenario_at_odds_with_its_events_is_refused(tmp_path, head, words):
    with pytest.raises(InputError, match=words):
        scenario_of(tmp_path, BENCH, (1, "dispatch = { p_pu = 1 }"), head=head)


def test_a_ramp_of_too_many_steps_is_refused_before_it_is_made(tmp_path):
    ramp = "dispatch = { p_pu = 1, ramp_s = 86400, step_s = 0.001 }"
    with pytest.raises(InputError, match="86,400,000 steps"):
        scenario_of(tmp_path, BENCH, (0, ramp), head="duration_s = 86400")


def test_swapped_arguments_are_recognised(tmp_path):
    with pytest.raises(InputError, match="this is a bench"):
        load_scenario(BENCH.path, BENCH)
    with pytest.raises(InputError, match="this is a scenario"):
        load_bench(scenario_of(tmp_path, BENCH).path)


@pytest.mark.parametrize(
    "action",
    [
        'fault = { kind = "frozen" }',
        'inverter = { name = "inv0", connected = false }',
        "load = { bus = 1, p_pu = 0 }",
    ],
)
def test_hardware_takes_no_emulated_event(tmp_path, action):
    bench = edited_bench(tmp_path, {f"inverter.{i}.device": f"tcp://localhost/{i}" for i in range(4)})
    assert scenario_of(tmp_path, bench, (1, 'fault = { kind = "broker" }')).events
    with pytest.raises(InputError, match="is hardware"):
        scenario_of(tmp_path, bench, (1, action))


TIME, POWER = st.floats(0, 10), st.floats(-1e3, 1e3)
NAMES = st.lists(st.sampled_from(ALL), min_size=1, unique=True).map(tuple)


def faults(kind):
    amount = st.floats(*AMOUNTS[kind][1:]) if kind in AMOUNTS else st.just(0.0)
    duration = st.floats(1e-6, 1e9) | (st.nothing() if kind == "reboot" else st.just(math.inf))
    return st.builds(
        Fault, TIME, st.just(ALL) if kind == "coordinator" else NAMES, st.just(kind), duration, amount
    )


EVENT = st.one_of(
    st.builds(Dispatch, TIME, NAMES, POWER.map(np.float64), st.none() | POWER),
    st.builds(
        LoadStep, TIME, st.builds(Load, st.integers(0, 5).map(np.int64), st.builds(complex, POWER, POWER))
    ),
    st.sampled_from(FAULT_KINDS).flatmap(faults),
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
@given(st.lists(EVENT, max_size=8), st.integers(0, 2**64 - 1))
def test_a_written_scenario_reads_back_exactly(tmp_path, found, seed):
    scenario = Scenario(None, 10, tuple(sorted(found, key=lambda event: event.at_s)), seed)
    assert written_and_read(tmp_path, scenario) == scenario


def test_a_profile_takes_a_step_a_window_and_a_speed(tmp_path):
    (tmp_path / "p.csv").write_text("p_pu\n0.1\n0.2\n0.3\n0.4\n")
    keys = 'profile = "p.csv", step_s = 900, from_s = 900, to_s = 1800, speed = 1800'
    found = events(tmp_path, (1, f"dispatch = {{ {keys} }}"))
    assert [event.at_s for event in found] == [1, 1.5]
    assert [event.p for event in found] == [0.2, 0.3]
    for wrong, words in (
        (f'{keys}, from = "12:00"', "both from and"),
        ("p_pu = 1, step_s = 1", "without ramp_s"),
    ):
        with pytest.raises(InputError, match=words):
            events(tmp_path, (1, f"dispatch = {{ {wrong} }}"))
