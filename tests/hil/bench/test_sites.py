"""The keys of gensets, following inverters, batteries and REGFM_A1's loops."""

import math

import pytest

from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.scenario.read_scenario import load_scenario
from hil.scenario.write_scenario import scenario_text
from plant.powerflow import equilibrium
from tests.runs import play, scenario_file

pytestmark = pytest.mark.quick
W0 = math.tau * 50
SITE = """
name = "site"
base = { power_kva = 100, voltage_v = 400, frequency_hz = 50 }
limits = { voltage_pu = [0.88, 1.1], frequency_hz = [48, 52], current_pu = 1.5 }
link = { period_s = 0.1, delay_s = 0.2 }
[[inverter]]
name = "solar"
bus = 1
mode = "following"
rating_kva = 50
tau_s = 0.1
available_kw = 30
available_range_kw = [10, 40]
[[inverter]]
name = "battery"
bus = 1
rating_kva = 200
set_point = "direct"
droop_p_percent = 2
droop_q_percent = 5
tau_s = 0.02
internal_x_percent = 15
coupling_x_percent = 2
coupling_r_percent = 2
p_set_kw = 10
energy_kwh = 50
soc_percent = 60
[[genset]]
name = "diesel"
bus = 1
rating_kva = 80
droop_p_percent = 4
droop_q_percent = 4
inertia_s = 0.5
governor_s = 0.2
exciter_s = 0.3
transient_x_percent = 25
p_limit_kw = [20, 70]
p_set_kw = 40
[network]
loads = [{ bus = 1, p_kw = 80, q_kvar = 10 }]
"""
SECOND_SET = SITE[SITE.index("[[genset]]") : SITE.index("[network]")].replace("diesel", "second")


def site(folder, *changes):
    text = SITE
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def test_data_sheet_values_become_per_unit(tmp_path):
    loops = "soc_percent = 60", 'soc_percent = 60\nlimiter = "regfm-a1"\nvoltage_loop = { ki = 4 }'
    curves = "tau_s = 0.1", 'tau_s = 0.1\nvolt_var = "ieee-1547"\nfreq_watt = { droop_percent = 4 }'
    solar, battery, diesel = load_bench(site(tmp_path, loops, curves)).problem.grid.inverters
    assert (solar.p_set, solar.p_range, solar.available_range) == (0.3, (0, 0.5), (0.1, 0.4))
    assert solar.volt_var.powers == (0.22, 0, 0, -0.22) and solar.freq_watt.gain == pytest.approx(12.5 / W0)
    assert (battery.p_limits, battery.q_limits) == ((0, 1.8), (-0.88, 0.88))
    assert (battery.limiter.p_ki, battery.limiter.q_ki, battery.voltage_loop.ki) == pytest.approx(
        (W0 / 20, 10, 4)
    )
    assert (battery.battery.energy, battery.battery.charge) == (1800, 0.6)
    assert (diesel.inertia, diesel.internal_x, *diesel.p_limits) == pytest.approx(
        (0.8 / W0, 0.3125, 0.2, 0.7)
    )


def test_an_isochronous_set_takes_the_load_at_nominal_frequency(tmp_path):
    changes = ("droop_p_percent = 4", "droop_p_percent = 0"), ("p_kw = 80", "p_kw = 95")
    rest = equilibrium(load_bench(site(tmp_path, *changes)).problem.grid)
    assert (rest.omega, *rest.p) == pytest.approx((0, 0.3, 0.1, 0.55), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ([("p_set_kw = ", "connected = false\np_set_kw = ")], "nothing forms the grid.*Connect a forming"),
        (
            [("[network]", SECOND_SET + "[network]"), ("_p_percent = 4", "_p_percent = 0")],
            "Two isochronous.*droop",
        ),
        (
            [
                ("_p_percent = 4", "_p_percent = 0"),
                ("[network]", '[[source]]\nname = "grid"\nbus = 1\nx_pu = 0.1\n[network]'),
            ],
            "source grid holds the frequency too",
        ),
        (
            [("p_set_kw = 10", "p_set_kw = 150")],
            r"diesel gives 1\d\.\d+ kW, below its minimum load of 20 kW. Raise",
        ),
        ([("[20, 70]", "[-5, 70]")], "cannot take reverse power"),
        ([("tau_s = 0.1", "tau_s = 0.1\ndroop_p_percent = 2")], "means nothing to a current source"),
        ([("soc_percent = 60", "soc_percent = 60\navailable_kw = 5")], "only for a grid-following inverter"),
        ([("droop_p_percent = 2\n", "")], "droop_p is missing. Add it, or droop_p_percent"),
        ([("[10, 40]", "[10, 20]")], "a range that holds available_kw"),
        ([("tau_s = 0.1", "tau_s = 0.1\nvolt_var = true")], '"ieee-1547", or a table'),
        ([("tau_s = 0.1", "tau_s = 0.1\nvolt_var = { q_percent = [-44, 0, 0, 44] }")], "falling or level"),
        (
            [("soc_percent = 60", "soc_percent = 60\nsoc_range_percent = [70, 90]")],
            "inside soc_range_percent",
        ),
        ([("soc_percent = 60\n", "")], "soc_percent is missing"),
        ([("p_set_kw = 40", "p_set_kw = 40\nreset_s = 2")], "only for an isochronous set"),
    ],
)
def test_a_site_that_cannot_work_is_refused_with_the_cause(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        load_bench(site(tmp_path, *changes))


def test_units_that_regulate_their_terminals_share_the_reactive_load_by_rating(tmp_path):
    loop = "soc_percent = 60", 'soc_percent = 60\nvoltage_loop = "regfm-a1"'
    cable = "coupling_x_percent = 2", "coupling_x_percent = 0.1"
    grid = load_bench(site(tmp_path, loop, cable, ("p_set_kw = 10", "p_set_kw = 25"))).problem.grid
    assert [unit.q_set for unit in grid.inverters] == pytest.approx([0, 0.1 * 200 / 280, 0.1 * 80 / 280])
    assert abs(equilibrium(grid).q).max() < 0.15


def test_a_cloud_ramps_the_solar_down_and_the_others_take_over(tmp_path):
    cloud = scenario_file(tmp_path, 6, (1, 'available = { name = "solar", p_kw = 12, ramp_s = 1 }'))
    run = play(tmp_path, cloud, site(tmp_path), filter="off")
    final = {name: each["p_pu"] for name, each in run.summary["final"].items()}
    assert final == pytest.approx({"solar": 0.12, "battery": 0.25, "diesel": 0.43}, abs=2e-3)
    bench = load_bench(site(tmp_path))
    scenario = load_scenario(cloud, bench)
    cloud.write_text(scenario_text(scenario, bench))
    assert load_scenario(cloud, bench).events == scenario.events


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('name = "diesel", p_kw = 1', "following"),
        ('name = "solar", p_kw = -1', "0 or more"),
        ('name = "solar", q_kvar = 1', "only P"),
    ],
)
def test_a_bad_available_event_is_refused(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        load_scenario(
            scenario_file(tmp_path, 2, (1, f"available = {{ {keys} }}")), load_bench(site(tmp_path))
        )
