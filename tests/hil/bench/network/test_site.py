import pandapower as pp
import pytest

from hil.bench.network.file_unit import kind_of
from hil.bench.network.starter import starter_files
from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.cli.starter_files import write_new
from hil.errors import InputError
from plant.powerflow import equilibrium
from plant.units.following import FollowingInverter
from plant.units.genset import Genset
from tests.networks import matpower_case, pandapower_file

CASE = """mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 0; 2 2 0.2 0.02 0 0 1 1 0 0; 3 1 0.1 0 0 0 1 1 0 0];
mpc.gen = [1 0 0 0 0 1 1 1 1 0; 2 0.05 0 0 0 1 0.1 1 0.09 0.02; 3 0.03 0 0 0 1 1 1 Inf 0];
mpc.branch = [1 2 0.05 0.05 0 0 0 0 0 0 1; 2 3 0.05 0.05 0 0 0 0 0 0 1];
"""


def site_file(folder, slack_genset=False):
    net = pp.create_empty_network(f_hz=50)
    for bus in range(4):
        pp.create_bus(net, 0.4)
        if bus:
            pp.create_line(net, bus - 1, bus, 0.05, "NAYY 4x150 SE")
    if not slack_genset:
        pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 0.08, 0.02)
    pp.create_load(net, 3, 0.06, 0.01)
    pp.create_sgen(net, 2, 0.04, sn_mva=0.05, name="roof", type="PV")
    pp.create_gen(net, 3, 0.05, sn_mva=0.1, name="diesel", min_p_mw=0.02, max_p_mw=0.09, slack=slack_genset)
    pp.create_storage(net, 1, -0.01, max_e_mwh=0.1, sn_mva=0.05, soc_percent=70, name="batt")
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def started(network, folder):
    write_new(folder, starter_files(network, folder, None))
    return load_bench(folder / "bench.toml")


def edited(bench, old, new):
    text = bench.path.read_text()
    assert old in text
    bench.path.write_text(text.replace(old, new))
    return load_bench(bench.path)


@pytest.mark.parametrize("slack_genset", [False, True])
def test_solar_genset_and_battery_keep_their_values_and_count_once(slack_genset, tmp_path):
    bench = started(site_file(tmp_path, slack_genset), tmp_path)
    grid, kva = bench.problem.grid, bench.base.power_va / 1e3
    roof, diesel, battery = (grid.inverters[grid.index(name)] for name in ("roof", "diesel", "batt"))
    assert isinstance(roof, FollowingInverter) and isinstance(diesel, Genset)
    assert [kva * x for x in (roof.rating, roof.available)] == pytest.approx([50, 40])
    assert [kva * x for x in (diesel.rating, *diesel.p_limits)] == pytest.approx([100, 20, 90])
    assert (battery.battery.energy * kva / 3600, battery.battery.charge) == pytest.approx((100, 0.7))
    assert {x.bus: x.power * kva for x in grid.loads} == pytest.approx({1: 80 + 20j, 3: 60 + 10j})
    at_rest = [kva * equilibrium(grid).p[grid.index(x.name)] for x in (roof, diesel, battery)]
    assert at_rest == pytest.approx([40, 75 if slack_genset else 50, 10], abs=0.2)


def test_the_starter_of_a_site_breaks_limits_only_without_the_filter(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--network", str(site_file(tmp_path))]) == 0
    assert "kept as gensets: gen 0 ('diesel')" in capsys.readouterr().err
    command = ["run", str(tmp_path / "bench.toml"), str(tmp_path / "scenario.toml"), "--clock", "virtual"]
    assert main([*command, "--filter", "off", "--out", str(tmp_path / "off")]) == 1
    assert main([*command, "--out", str(tmp_path / "on")]) == 0


def test_init_keeps_no_units_if_they_get_no_certificate(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--network", str(matpower_case("case4_dist")), "--keep-grid"]) == 0
    assert "not kept as units: with them no filter can be certified" in capsys.readouterr().err
    assert "replaced" not in (tmp_path / "bench.toml").read_text()


def test_cigres_generators_and_batteries_are_all_kept(tmp_path):
    bench = started(pandapower_file("cigre-mv-der", tmp_path), tmp_path)
    units = bench.problem.grid.inverters
    assert [x.name for x in units if isinstance(x, Genset)] == ["CHP-diesel-1"]
    assert sum(not x.forms_grid for x in units) == 12 and sum(bool(x.battery) for x in units) == 2
    assert "energy_kwh = 1200  # a placeholder" in bench.path.read_text()


@pytest.mark.parametrize(
    ("statement", "gensets"),
    [("", [2]), ("mpc.genfuel = {'ng'; 'wind'; 'dfo'};", [3]), ("mpc.gentype = {'ST'; 'IC'; 'IC'};", [2, 3])],
)
def test_a_matpower_generators_kind_comes_from_its_bus_unless_it_is_stated(statement, gensets, tmp_path):
    (tmp_path / "case.m").write_text(CASE + statement)
    units = started(tmp_path / "case.m", tmp_path).problem.grid.inverters
    assert [x.bus for x in units if isinstance(x, Genset)] == gensets
    assert sorted([*gensets, *(x.bus for x in units if not x.forms_grid)]) == [2, 3]


@pytest.mark.parametrize(
    ("stated", "kind"),
    [("wye", "following"), ("Hydro_MV", "genset"), ("Gas fuel cell", "following"), ("async", None)],
)
def test_a_static_generators_type_gives_its_kind(stated, kind):
    assert kind_of(stated, "following") == kind


def test_of_many_generators_the_largest_are_kept_and_the_rest_stay_loads(tmp_path):
    rows = "; ".join(f"3 {kw / 1e4} 0 0 0 1 1 1" for kw in range(1, 31))
    (tmp_path / "case.m").write_text(f"{CASE}mpc.gen = [{rows}];")
    bench = started(tmp_path / "case.m", tmp_path)
    grid, kva = bench.problem.grid, bench.base.power_va / 1e3
    assert {x.name for x in grid.inverters if not x.forms_grid} == {f"generator{n}" for n in range(12, 31)}
    assert sum(x.power.real for x in grid.loads) * kva == pytest.approx(300 - sum(range(12)) / 10)
    assert "the 11 smallest generators" in bench.path.read_text()


def test_only_what_replaced_names_is_left_out_of_the_file(tmp_path):
    (tmp_path / "case.m").write_text(CASE)
    bench = started(tmp_path / "case.m", tmp_path)
    assert any("no unit on their bus" in note for note in edited(bench, "\nbus = 3", "\nbus = 2").notes)
    loads = edited(bench, '"generator 3",', "").problem.grid.loads
    assert loads[-1].power * bench.base.power_va == pytest.approx(70e3)
    with pytest.raises(InputError, match=r"replaced names 'sgen 2'.*the file has 'generator 2'"):
        edited(bench, '"generator 2"', '"sgen 2"')


def test_load_dwell_s_gives_the_files_loads_a_dwell(tmp_path):
    (tmp_path / "case.m").write_text(CASE)
    bench = started(tmp_path / "case.m", tmp_path)
    assert [span.dwell for span in bench.problem.load_ranges] == [2, 2]
    with pytest.raises(InputError, match="Take out load_dwell_s"):
        edited(bench, "[network]", "[network]\nloads = [{ bus = 2, p_kw = 1 }]")
    assert [span.dwell for span in edited(bench, "load_dwell_s = 2", "").problem.load_ranges] == [0, 0]
