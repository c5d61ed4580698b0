import cmath
import math
import subprocess
import sys
import unicodedata

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.devices.spec import Emulation
from hil.errors import InputError
from hil.files.limits import MOST_BUSES, MOST_INVERTERS
from plant.powerflow import equilibrium
from tests import problems
from tests.benches import DELETE, bench_values, edited_bench, write_bench
from tests.networks import matpower_case
from tests.support import shared

pytestmark = pytest.mark.quick


OHM, AMPERE = 480**2 / 100e3, 100e3 / (math.sqrt(3) * 480)
LINE = {"r_pu": 0.01, "x_pu": 0.02}


@pytest.mark.parametrize(
    ("name", "built"), [("four-inverter", problems.four_inverter), ("gridkit", problems.gridkit)]
)
def test_the_shipped_benches_mean_what_they_say(name, built):
    assert load_bench(BENCHES / f"{name}.toml").problem == built()
    assert load_bench(shared(f"benches/{name}.toml")).problem == built()


def in_si(node):
    units = {"rating": ("kva", 100), "voltage": ("v", 480), "v0": ("v", 480), "current": ("a", AMPERE)}
    units |= dict.fromkeys(("p", "p_set", "p_range", "p_limit"), ("kw", 100))
    units |= dict.fromkeys(("q", "q_set", "q_range", "q_limit", "charging"), ("kvar", 100))
    units |= dict.fromkeys(("r", "x", "coupling_r", "coupling_x", "internal_x"), ("ohm", OHM))
    if isinstance(node, list):
        return [in_si(item) for item in node]
    if not isinstance(node, dict):
        return node
    converted = {key: in_si(value) for key, value in node.items() if not key.endswith("_pu")}
    for key in node.keys() - converted.keys():
        suffix, scale = units[key[:-3]]
        value = node[key]
        converted[key[:-2] + suffix] = (
            [x * scale for x in value] if isinstance(value, list) else value * scale
        )
    return converted


def test_every_per_unit_key_has_an_si_spelling(tmp_path):
    values = bench_values()
    edits = {
        "inverter.1.v0_pu": 1.01,
        "inverter.1.internal_x_pu": 0.1,
        "inverter.1.p_limit_pu": 0.9,
        "inverter.1.q_limit_pu": 0.44,
        "inverter.1.p_range_pu": [0, 0.8],
        "inverter.1.q_range_pu": [-2, 2],
        "network.lines.0.charging_pu": 0.01,
        "network.loads.0.p_range_pu": [0, 0.5],
        "network.loads.0.q_range_pu": [0, 0.2],
        "network.shunts": [{"bus": 2, "p_pu": 0.01, "q_pu": -0.05}],
        "tolerance.voltage_pu": 0.004,
    }
    per_unit = load_bench(write_bench(tmp_path, edits, values)).problem
    path = write_bench(tmp_path, values=in_si(values))
    assert "_pu" not in path.read_text()
    assert load_bench(path).problem.fingerprint() == per_unit.fingerprint()


def test_set_points_left_out_share_the_load_at_nominal_voltage_and_frequency(tmp_path):
    edits = {f"inverter.{i}.{key}_set_pu": DELETE for i in range(4) for key in "pq"}
    grid = edited_bench(tmp_path, edits | {"inverter.0.rating_pu": 2}).problem.grid
    point = equilibrium(grid)
    assert point.omega == pytest.approx(0, abs=1e-8)
    assert point.v == pytest.approx(1, abs=1e-8)
    assert grid.inverters[0].p_set == pytest.approx(2 * grid.inverters[1].p_set)


def test_an_inverter_has_its_own_voltage_level_and_device(tmp_path):
    (tmp_path / "map.toml").write_text("sunspec = true")
    bench = edited_bench(
        tmp_path,
        {
            "inverter.0.voltage_v": 240,
            "inverter.0.coupling_x_pu": DELETE,
            "inverter.0.coupling_x_ohm": 0.1 * OHM / 4,
            "inverter.0.device": "tcp://127.0.0.1:1502/3",
            "inverter.0.map": "map.toml",
            "inverter.0.var_sign": -1,
            "inverter.1.emulator": {"delay_s": 1, "tau_s": 0.3, "transport": "rtu"},
        },
    )
    spec = bench.devices["inv0"]
    assert (spec.base.voltage_v, spec.var_sign, bench.hardware) == (240, -1, ("inv0",))
    assert bench.problem.grid.inverters[0].coupling == pytest.approx(0.005 + 0.1j)
    assert bench.includes == (spec.map_path,) == (tmp_path.resolve() / "map.toml",)
    assert bench.devices["inv1"].emulation == Emulation(delay_s=1, tau_s=0.3, transport="rtu")


def test_a_capacitor_raises_the_voltage_and_a_tap_is_complex(tmp_path):
    plain = equilibrium(edited_bench(tmp_path).problem.grid)
    grid = edited_bench(tmp_path, {"network.shunts": [{"bus": 3, "q_kvar": -20}]}).problem.grid
    assert abs(equilibrium(grid).bus_voltages[3]) > abs(plain.bus_voltages[3]) + 0.005
    edits = {"network.lines.0.tap": 1.02, "network.lines.0.shift_rad": 0.1}
    assert edited_bench(tmp_path, edits).problem.grid.lines[0].tap == cmath.rect(1.02, 0.1)


def test_loads_on_one_bus_add_up_with_their_ranges(tmp_path):
    edits = {"tolerance.load": 0.5, "network.loads.5": {"bus": 1, "p_pu": 0.1, "p_range_pu": [0, 0.1]}}
    problem = edited_bench(tmp_path, edits).problem
    assert len(problem.grid.loads) == len(problem.load_ranges) == 5
    assert problem.grid.loads[0].power == pytest.approx(0.4 + 0.1j)
    assert problem.load_ranges[0].p == pytest.approx((0.15, 0.55))


def test_optional_tables_and_the_defaults_of_a_slow_link(tmp_path):
    bench = edited_bench(
        tmp_path,
        {"link.period_s": 1, "tolerance.frequency_hz": 0.02, "safety.recover_s": 3, "paper.degree": 4},
    )
    assert bench.problem.tolerance.omega == pytest.approx(0.04 * math.pi)
    assert (bench.problem.paper.degree, bench.safety.recover_s) == (4, 3)
    assert (bench.problem.link.revert, bench.safety.command_ttl_s) == (3, 4)


def test_one_inverter_needs_no_network(tmp_path):
    values = bench_values()
    values["inverter"] = values["inverter"][:1]
    bench = load_bench(write_bench(tmp_path, {"network": DELETE, "inverter.0.p_set_pu": DELETE}, values))
    assert bench.problem.grid.inverters[0].p_set == 0


def test_a_load_behind_an_open_line_gets_a_note(tmp_path):
    line = {"from": 5, "to": 6, "closed": False, **LINE}
    bench = edited_bench(tmp_path, {"network.lines.5": line, "network.loads.5": {"bus": 6, "p_pu": 0.1}})
    assert "bus 6 unfed" in bench.notes[0]


def test_a_droop_given_as_a_share_gets_a_note(tmp_path):
    (note,) = edited_bench(tmp_path, {"inverter.1.droop_p": 0.05}).notes
    assert "inv1's droop_p" in note and "0.008 Hz" in note


def test_64_inverters_on_an_imported_feeder_of_141_buses(tmp_path):
    unit = {
        "rating_kva": 500,
        "droop_p": 5,
        "droop_q": 0.2,
        "tau_s": 0.5,
        "coupling_x_pu": 0.2,
        "q_set_pu": 0.1,
    }
    edits = {
        "base": {"power_kva": 1000, "voltage_v": 400, "frequency_hz": 60},
        "inverter": [{"name": f"u{i}", "bus": 2 * i + 2, **unit} for i in range(64)],
        "network": {"file": str(matpower_case("case141")), "loads": [{"bus": 1, "p_kw": 7}]},
    }
    bench = edited_bench(tmp_path, edits)
    grid = bench.problem.grid
    assert (len(grid.inverters), len(grid.live_buses())) == (64, 141)
    assert bench.devices["u0"].base.voltage_v == pytest.approx(12470)
    assert grid.loads[-1].power == 0.007
    assert bench.notes


def test_accents_are_composed(tmp_path):
    assert edited_bench(tmp_path, {"name": unicodedata.normalize("NFD", "Süd-1.b")}).name == "Süd-1.b"


@pytest.mark.parametrize(
    "name", ["a b", "a/b", "a+", "a#", "$SYS", "=1", "-1", "a,b", 'a"', "<b>", "a\n", "..", "a" * 65]
)
@pytest.mark.parametrize("key", ["name", "inverter.0.name"])
def test_a_name_that_is_not_plain_text_everywhere_is_refused(tmp_path, key, name):
    with pytest.raises(InputError, match=r"name (is|has)"):
        edited_bench(tmp_path, {key: name})


BAD = {
    "island of buses 8, 9 has no inverter": {"network.lines.5": {"from": 8, "to": 9, **LINE}},
    "separate islands": {"network.lines.1": DELETE},
    "inv0 (buses 0, 1) and inv2": {"network.lines.1.closed": False},
    "inverter inv0: bus is 9, an unknown bus": {"inverter.0.bus": 9},
    "loads #1: bus is 9, an unknown bus": {"network.loads.0.bus": 9},
    "reversed. Write [0.9, 1.1]": {"limits.voltage_pu": [1.1, 0.9]},
    "frequency_hz has equal ends": {"limits.frequency_hz": [60, 60]},
    "(bus 0 to 1): its impedance is zero": {"network.lines.0.r_pu": 0, "network.lines.0.x_pu": 0},
    "coupling_x_pu is zero": {"inverter.0.coupling_r_pu": 0, "inverter.0.coupling_x_pu": 0},
    "same bus": {"network.lines.0.to": 0},
    "power flow has no solution": {"network.loads.2.p_pu": 40},
    "outside the limits: at rest, the voltage of inv0": {"limits.voltage_pu": [1.05, 1.1]},
    "at rest, the frequency is 60": {"limits.frequency_hz": [49, 51]},
    "at rest, the current of inv0": {"limits.current_pu": 0.2},
    "at rest, the angle of inv1": {"limits.angle_rad": 0.001},
    "p_set is 1.2 pu, outside its set-point range": {"inverter.0.p_set_pu": 1.2},
    "the power flow gives": {"inverter.0.p_set_pu": DELETE, "inverter.0.p_range_pu": [0, 0.1]},
    "used twice": {"inverter.1.name": "INV0"},
    "same as inverter inv0's": {
        "inverter.0.device": "tcp://localhost",
        "inverter.1.device": "tcp://LOCALHOST:502/1",
    },
    "user name or password": {"inverter.0.device": "http://me:secret@localhost"},
    "neither tcp:// nor rtu://": {"inverter.0.device": "localhost:502"},
    "hardware is not emulated": {"inverter.0.device": "tcp://localhost", "inverter.0.emulator": {"tau_s": 1}},
    'unknown key "name"': {"inverter.0.map": "bench.toml"},
    f"the limit is {MOST_BUSES:,}": {
        "network.lines": [{"from": 0, "to": n + 1, **LINE} for n in range(MOST_BUSES)]
    },
    "no such file": {"inverter.0.map": "absent.toml"},
    "tau_s is nan": {"inverter.0.tau_s": math.nan},
    "finite": {"limits.voltage_pu": [0.9, math.inf]},
    "droop_p is true": {"inverter.0.droop_p": True},
    "var_sign is true": {"inverter.0.var_sign": True},
    "without quotes": {"link.period_s": "0.02"},
    "move the voltage by 500%": {"inverter.0.droop_q": 5},
    "current_pu is 150": {"limits.current_pu": 150},
    "over 30 digits": {"base.power_kva": 10**400},
    'unknown key "droop_pp". Did you mean "droop_p"?': {
        "inverter.0.droop_pp": 1,
        "inverter.0.droop_p": DELETE,
    },
    'Did you mean "limits"?': {"limit": {"current_pu": 1}},
    "both rating_pu and rating_kva": {"inverter.0.rating_kva": 100},
    "rating_pu is missing. Add it, or rating_kva": {"inverter.0.rating_pu": DELETE},
    "Give current_pu instead": {
        "limits.current_pu": DELETE,
        "limits.current_a": 99,
        "inverter.0.rating_pu": 2,
    },
    "does not include the load's own": {"network.loads.0.p_range_pu": [0.5, 0.6]},
    "revert between two writes": {"link.period_s": 1, "link.revert_s": 1},
    "revert_s is 1.5, but must be a whole number": {"link.revert_s": 1.5},
    "news comes only every 0.1 s": {"safety.command_ttl_s": 0.05},
    "Connect at least one": {f"inverter.{i}.connected": False for i in range(4)},
    "has no inverter. Add": {"inverter": DELETE},
    f"the limit is {MOST_INVERTERS}": {"inverter": [{}] * (MOST_INVERTERS + 1)},
    "link is missing": {"link": DELETE},
    "this release reads format 1": {"format": 2, "novelty": 1},
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_bench_gets_one_message_that_names_the_cause(tmp_path, words):
    with pytest.raises(InputError) as caught:
        edited_bench(tmp_path, BAD[words])
    message = str(caught.value)
    assert words in message
    assert message.startswith(str(tmp_path / "bench.toml"))
    assert "\n" not in message
    assert "secret" not in message


def paths(node, prefix=""):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from paths(value, f"{prefix}{key}.")


ODD = st.one_of(
    st.floats(), st.integers(), st.sampled_from([DELETE, True, "", "x", [], [1], [[1, 2]], {}, 1e-9])
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=250, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(paths(bench_values()))), ODD)
def test_any_edit_gives_a_bench_that_rests_inside_its_limits_or_a_message(tmp_path, path, value):
    try:
        problem = edited_bench(tmp_path, {path: value}).problem
    except InputError as error:
        assert "bench.toml" in str(error)
    else:
        point = equilibrium(problem.grid)
        assert problem.limits.voltage[0] <= point.v.min() <= point.v.max() <= problem.limits.voltage[1]


def test_reading_a_bench_imports_nothing_heavy():
    code = "import sys; from hil.bench.read_bench import *; load_bench(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code, BENCHES / "cigre-lv.toml"], text=True
    ).split()
    assert not {"scipy", "cvxpy", "sympy", "pandas", "matplotlib", "pymodbus"} & set(loaded)
