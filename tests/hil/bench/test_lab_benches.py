"""Sources, one phase, data-sheet units and real equipment."""

import math

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, STARTER
from hil.errors import InputError
from plant.powerflow import equilibrium
from tests.benches import DELETE, bench_values, write_bench

pytestmark = pytest.mark.quick


OHM = 400**2 / 30e3
LINE = {"from": 1, "to": 2, "r_pu": 0.01, "x_pu": 0.02}
URL = "tcp://127.0.0.1:1502/1"


def tied(folder, edits=None):
    return load_bench(write_bench(folder, edits, bench_values("grid-tied")))


def test_a_source_in_si_units(tmp_path):
    (source,) = tied(tmp_path, {"source.0.voltage_v": 404}).problem.grid.sources
    assert source.impedance == pytest.approx(complex(0.05, 0.05 * math.pi) / OHM)
    assert (source.voltage, source.voltage_range) == (1.01, (0.98, 1.02))
    assert source.omega_range == pytest.approx((-0.2 * math.pi, 0.2 * math.pi))


def test_with_no_network_2_percent_droop_gives_a_fifth_more_when_the_source_is_low(tmp_path):
    edits = {"network": DELETE, "source.0.frequency_hz": 49.8, "source.0.frequency_range_hz": DELETE}
    grid = tied(tmp_path, edits).problem.grid
    assert equilibrium(grid).p[0] == pytest.approx(0.3 + 0.2)
    assert grid.sources[0].omega_range == (grid.sources[0].omega,) * 2


def test_a_load_that_only_the_source_feeds_is_fed(tmp_path):
    edits = {"network.lines": [LINE | {"closed": False}], "source.0.bus": 2, "network.loads.0.bus": 2}
    assert tied(tmp_path, edits).notes == ()
    assert "bus 2 unfed" in tied(tmp_path, edits | {"source.0.connected": False}).notes[0]


@pytest.mark.parametrize(("phases", "share"), [(1, 1), (3, math.sqrt(3))])
def test_16_amperes_are_the_rating_of_3680_va_on_one_phase(tmp_path, phases, share):
    edits = {
        "base.phases": phases,
        "base.voltage_v": 230,
        "limits.current_pu": DELETE,
        "limits.current_a": 16,
    }
    bench = tied(tmp_path, edits | {"inverter.0.rating_kva": 3.68, "inverter.0.p_set_kw": 1})
    assert bench.problem.limits.current == pytest.approx(share)
    assert bench.devices["battery"].base.phases == phases


def test_percent_is_of_the_inverters_own_rating(tmp_path):
    edits = {
        "inverter.0.rating_kva": 60,
        "inverter.0.coupling_l_mh": DELETE,
        "inverter.0.coupling_x_percent": 10,
    }
    edits |= {"network.lines": [{"from": 1, "to": 2, "r_ohm": 0, "l_mh": 10}]}
    bench = tied(tmp_path, edits | {"inverter.0.emulator.droop_p_percent": 4})
    (unit,), (line,) = bench.problem.grid.inverters, bench.problem.grid.lines
    assert (unit.droop_p, unit.droop_q, unit.coupling.imag) == pytest.approx((math.pi, 0.025, 0.05))
    assert bench.devices["battery"].emulation.droop_p == pytest.approx(math.tau)
    assert line.impedance == pytest.approx(math.pi * 1j / OHM)
    assert bench.describe_droops() == "Droop at rated power: 2% of frequency and 5% of voltage for battery."


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("droop_p", 1, "by 0.318%, or 0.16 Hz, at its rating, where 0.5 to 10% is usual. If you meant 1%"),
        ("droop_p", 0.02, "write droop_p_percent = 2."),
        ("droop_p_percent", 0.02, "write droop_p_percent = 2."),
        ("droop_q_percent", 0.05, "write droop_q_percent = 5."),
        ("droop_q", 0.5, "moves its voltage by 50%"),
    ],
)
def test_a_droop_that_no_real_inverter_has_gets_a_note(tmp_path, key, value, words):
    (note,) = tied(tmp_path, {f"inverter.0.{key[:7]}_percent": DELETE} | {f"inverter.0.{key}": value}).notes
    assert words in note


@pytest.mark.parametrize(
    "path", [*BENCHES.glob("*.toml"), STARTER / "bench.toml"], ids=lambda path: path.stem
)
def test_the_shipped_benches_get_none(path):
    assert load_bench(path).notes == ()


def test_equipment_has_its_place(tmp_path):
    (tmp_path / "bank.toml").write_text("")
    edits = {"network.loads.0.device": URL, "network.loads.0.map": "bank.toml", "source.0.operator": True}
    bench = tied(tmp_path, edits | {"network.lines": [LINE, LINE | {"operator": True}]})
    found = {real.kind: (real.place, real.url) for real in bench.equipment}
    assert found == {"line": (1, None), "source": ("grid", None), "load": ((1, "impedance"), URL)}
    assert bench.includes == (tmp_path.resolve() / "bank.toml",)


REAL = {"source.0.device": URL, "source.0.map": "bench.toml"}
BAD = {
    "source grid: bus is 7, an unknown bus": {"source.0.bus": 7},
    "source grid: its impedance is zero": {"source.0.r_ohm": 0, "source.0.l_mh": 0},
    "x_pu is missing. Add it, or x_ohm or l_mh": {"source.0.l_mh": DELETE},
    "both x_ohm and l_mh": {"source.0.x_ohm": 1},
    "voltage_v is 20, but must be at least 200": {"source.0.voltage_v": 20},
    "frequency_hz is 60, but must be at most 55": {"source.0.frequency_hz": 60},
    "frequency_range_hz does not include": {"source.0.frequency_hz": 49.5},
    "name is used twice": {"source.0.name": "Battery"},
    "differs from that of source grid": {
        "source.1": {"name": "b", "bus": 1, "x_pu": 1, "frequency_hz": 50.1}
    },
    "Change source grid's frequency_hz": {"limits.frequency_hz": [50.5, 51]},
    "or source grid's voltage and frequency": {"limits.current_pu": 0.1},
    "phases is 2, but must be one of 3, 1": {"base.phases": 2},
    "holds a three-phase network": {"base.phases": 1, "network.file": "bench.toml"},
    "both droop_p and droop_p_percent": {"inverter.0.droop_p": 3},
    "droop_q_percent is 500, but must be at most 100": {"inverter.0.droop_q_percent": 500},
    "device is given without map": {"source.0.device": URL},
    "both device and operator": REAL | {"source.0.operator": True},
    "only its agent may write": REAL | {"inverter.0.device": URL},
    "user name or password": REAL | {"source.0.device": "tcp://me:secret@localhost"},
    "cannot be added up": {"network.loads.1": {"bus": 1, "p_kw": 1, "model": "impedance", "operator": True}},
    "Did you mean tau_s = 0.02?": {"inverter.0.tau_ms": 20},
    "Did you mean l_mh = 0.5?": {"source.0.l_uh": 500},
    "Did you mean droop_p_percent = 2?": {"inverter.0.droop_p_pct": 2},
    'Did you mean "p_range_kw"? Multiply the value by 1000.': {"inverter.0.p_range_mw": [0, 1]},
    "Convert the value for droop_p or droop_p_percent": {"inverter.0.droop_p_hz": 1},
    "Convert the value for rating_pu or rating_kva": {"inverter.0.rating_kw": 30},
    "period_s? The value must be in the unit that the name ends in": {"link.period": 100},
}


@pytest.mark.parametrize("words", BAD)
def test_what_cannot_work_is_refused(tmp_path, words):
    with pytest.raises(InputError) as caught:
        tied(tmp_path, BAD[words])
    assert words in str(caught.value)
    assert "secret" not in str(caught.value)
