from dataclasses import replace

import numpy as np
import pytest

from hil.bench.network import read_network
from hil.bench.network.starter import starter_files
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.cli.starter_files import write_new
from hil.errors import InputError
from hil.runs.preflight import Options
from hil.runs.run import run
from hil.scenario.read_scenario import load_scenario
from plant.dynamics import Simulator
from plant.powerflow import equilibrium
from synthesis.find import certify
from tests.networks import matpower_case, pandapower_file

TWO_BUSES = """mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 0; 2 1 0.02 0.01 0 0 1 1 0 0];
mpc.gen = [];
mpc.branch = [1 2 0.5 0.2 0 0 0 0 0 0 1];
"""


def started(network, folder, inverters=None, **options):
    write_new(folder, starter_files(network, folder, inverters, **options))
    return load_bench(folder / "bench.toml")


@pytest.mark.parametrize(
    ("name", "inverters"),
    [
        *((name, None) for name in ("cigre-lv", "cigre-mv", "case33bw", "case69", "case141")),
        ("case33bw", 1),
        ("case33bw", 33),
        ("case141", 64),
    ],
)
def test_the_bench_rests_well_inside_its_limits_is_stable_and_is_certified(name, inverters, tmp_path):
    network = matpower_case(name) if name.startswith("case") else pandapower_file(name, tmp_path)
    bench = started(network, tmp_path / "new", inverters)
    grid = bench.problem.grid
    assert len(grid.inverters) == (inverters or 4)
    assert "outside grid" in bench.notes[0]
    assert load_scenario(tmp_path / "new" / "scenario.toml", bench).events
    point, rating = equilibrium(grid), np.array([unit.rating for unit in grid.inverters])
    assert np.abs(point.v - 1).max() < 0.03 and abs(point.omega) < 0.01
    assert (np.hypot(point.p, point.q) / rating).max() < 0.6
    plant = Simulator(grid)
    plant.state = plant.state + np.random.default_rng(0).uniform(-0.01, 0.01, plant.state.shape)
    plant.refresh()
    plant.advance(12)
    assert np.abs((plant.power.real - point.p) / rating).max() < 1e-3
    if len(grid.inverters) <= 4:  # The larger ones take long to certify; the benchmarks do that.
        assert certify(bench.problem).certificate.filter == "ramp"


def comments(bench):
    return " ".join(line[1:].strip() for line in bench.path.read_text().splitlines() if line.startswith("#"))


@pytest.mark.parametrize("keep_grid", [False, True])
@pytest.mark.parametrize(
    ("name", "slack", "given_mw"),
    [("case9", 1, {2: 163, 3: 85}), ("case14", 1, {2: 40, 3: 0, 6: 0, 8: 0}), ("case4_dist", 1, {400: 0})],
)
def test_generators_become_inverters_if_gensets_are_refused_and_the_bench_says_so(
    name, slack, given_mw, keep_grid, tmp_path
):
    choices = []
    bench = started(
        matpower_case(name), tmp_path, keep_grid=keep_grid, choices=choices, refusal=lambda _: "no"
    )
    grid, mw = bench.problem.grid, bench.base.power_va / 1e6
    assert {x.bus: x.p_set * mw for x in grid.inverters if x.bus != slack} == pytest.approx(given_mw)
    assert [x.bus for x in (grid.sources if keep_grid else grid.inverters[:1])] == [slack]
    point = equilibrium(grid)
    assert (np.hypot(point.p, point.q) / [unit.rating for unit in grid.inverters]).max() < 0.5
    assert choices[0].endswith("not kept as units: no") and "become inverters" in choices[1]
    assert all(note in comments(bench) for note in (*choices, *bench.notes))


FEEDERS = """mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 0; 2 1 0.02 0 0 0 1 1 0 0; 3 3 0 0 0 0 1 1 0 0; 4 1 0.03 0 0 0 1 1 0 0
           5 1 0.09 0 0 0 1 1 0 0];
mpc.gen = [1 0 0 0 0 1 1 1; 3 0 0 0 0 1 1 1];
mpc.branch = [1 2 0.5 0.2 0 0 0 0 0 0 1; 3 4 0.5 0.2 0 0 0 0 0 0 1; 2 4 0.5 0.2 0 0 0 0 0 0 0];
"""


def test_the_fed_island_with_most_load_is_taken_unless_another_is_named(tmp_path):
    (tmp_path / "two.m").write_text(FEEDERS)
    bench = started(tmp_path / "two.m", tmp_path / "most")
    assert [load.bus for load in bench.problem.grid.loads] == [4]
    assert "2 islands" in comments(bench) and "nothing feeds, are left out: those on buses 5" in comments(
        bench
    )
    assert [x.bus for x in started(tmp_path / "two.m", tmp_path / "other", island=1).problem.grid.loads] == [
        2
    ]
    with pytest.raises(InputError, match="no bus 9"):
        started(tmp_path / "two.m", tmp_path / "none", island=9)


@pytest.mark.parametrize(
    ("statement", "flow_kva"),
    [("mpc.gen = [2 0.0194 0.01 0 0 1 1 1];", 22), ("mpc.bus(2, 6) = 0.1;", 92)],
    ids=["PV that nearly meets the load", "a capacitor"],
)
def test_inverters_are_sized_for_the_flow_and_not_the_net_load(statement, flow_kva, tmp_path):
    (tmp_path / "tiny.m").write_text(TWO_BUSES + statement)
    bench = started(tmp_path / "tiny.m", tmp_path)
    assert 0.35 < flow_kva * 1e3 / (bench.problem.grid.inverters[0].rating * bench.base.power_va) < 0.55


def test_a_network_already_in_the_folder_is_named_and_not_copied(tmp_path):
    (tmp_path / "tiny.m").write_text(TWO_BUSES)
    bench = started(tmp_path / "tiny.m", tmp_path)
    assert [unit.bus for unit in bench.problem.grid.inverters] == [2]
    assert (tmp_path / "bench.toml").read_text().count("a guess") == 2


@pytest.mark.parametrize("stem", ['my "grid" (2)', "сеть", "_", "x" * 200])
def test_any_file_name_gives_a_bench_that_loads(stem, tmp_path):
    (tmp_path / f"{stem}.m").write_text(TWO_BUSES)
    assert started(tmp_path / f"{stem}.m", tmp_path / "new").includes[0].read_text() == TWO_BUSES


@pytest.mark.parametrize(
    ("statement", "inverters", "words"),
    [
        ("mpc.bus(2, 3:4) = 0;", None, "no loads"),
        ("", 3, "2 connected buses cannot take 3"),
        ("", 0, "--inverters is 0"),
        ("mpc.bus(1, 3) = 0.02; mpc.branch(1, 3) = 500;", 1, "with 1 inverters, .*Ask for more"),
    ],
)
def test_a_network_that_cannot_be_started_says_why(statement, inverters, words, tmp_path):
    (tmp_path / "tiny.m").write_text(TWO_BUSES + statement)
    with pytest.raises(InputError, match=words):
        starter_files(tmp_path / "tiny.m", tmp_path / "new", inverters)


def test_init_writes_a_scenario_that_breaks_limits_only_without_the_filter(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--network", str(matpower_case("case33bw"))]) == 0
    assert "outside grid is dropped" in capsys.readouterr().err
    command = ["run", str(tmp_path / "bench.toml"), str(tmp_path / "scenario.toml"), "--clock", "virtual"]
    assert main([*command, "--filter", "off", "--out", str(tmp_path / "off")]) == 1
    assert main([*command, "--out", str(tmp_path / "on")]) == 0


def test_the_built_in_cigre_bench_is_pandapowers_network(tmp_path):
    bench = load_bench(BENCHES / "cigre-lv.toml")
    network = read_network(pandapower_file("cigre-lv", tmp_path), bench.base.power_va, 50)
    imported = replace(bench.problem.grid, lines=network.lines, loads=network.loads, shunts=network.shunts)
    ours, theirs = equilibrium(bench.problem.grid).bus_voltages, equilibrium(imported).bus_voltages
    assert len(ours) == 41
    assert max(abs(voltage - theirs[bus]) for bus, voltage in ours.items()) < 1e-6


@pytest.mark.parametrize("name", ["hostile", "voltage-sag"])
@pytest.mark.parametrize(("choice", "verdict"), [("off", "fail"), ("auto", "pass")])
def test_the_cigre_scenarios_break_limits_only_without_the_filter(name, choice, verdict, tmp_path):
    bench = load_bench(BENCHES / "cigre-lv.toml")
    scenario = load_scenario(SCENARIOS / f"cigre-lv-{name}.toml", bench)
    options = Options(out=tmp_path / "run", clock="virtual", filter=choice)
    assert run(bench, scenario, options).summary["verdict"] == verdict
