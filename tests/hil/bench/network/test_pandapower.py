import json
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.bench.network import read_network
from hil.errors import InputError
from tests.networks import pandapower_file, slack_flow


def disagreement(path, power_va=1e6):
    """The largest difference in complex bus voltage between our power flow and pandapower's."""
    net = pp.from_json(str(path))
    pp.runpp(net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-10, numba=False)
    outside = net.ext_grid.iloc[0]
    _, point = slack_flow(read_network(path, power_va, None), int(outside.bus), outside.vm_pu)
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).dropna()
    assert set(point.bus_voltages) == set(theirs.index)
    return max(abs(point.bus_voltages[bus] - voltage) for bus, voltage in theirs.items())


@pytest.fixture(scope="module")
def small_json():
    net = pp.create_empty_network(sn_mva=3)
    for index, kv in ((10, 20), (11, 0.4), (12, 0.4), (13, 0.4), (14, 0.4)):
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 10, vm_pu=1.02, name="utility")
    pp.create_transformer_from_parameters(net, 10, 11, 0.4, 20.5, 0.41, 1.3, 6, 0.95, 0.5, shift_degree=150)
    for start, end in ((11, 12), (12, 13), (11, 13), (13, 14)):
        pp.create_line_from_parameters(net, start, end, 0.2, 0.2, 0.08, 90000, 0.3, g_us_per_km=900)
    pp.create_load(net, 12, 0.06, 0.02)
    pp.create_load(net, 13, 0.04, 0.01, name="mill")
    return pp.to_json(net)


@pytest.fixture
def saved(small_json, tmp_path):
    def save(change):
        net = pp.from_json_string(small_json)
        change(net)
        pp.to_json(net, str(tmp_path / "net.json"))
        return tmp_path / "net.json"

    return save


def setting(table, row=0, **cells):
    def change(net):
        for column, value in cells.items():
            net[table].loc[row, column] = value

    return change


def tap(side, kind, changer="tap", **steps):
    cells = {"side": side, "changer_type": kind, "pos": 3, "neutral": 1, **steps}
    return setting("trafo", **{f"{changer}_{key}": value for key, value in cells.items()})


def second_transformer(net, open_at):
    index = pp.create_transformer_from_parameters(net, 10, 13, 0.4, 21, 0.4, 1, 4, 5, 3, shift_degree=150)
    pp.create_switch(net, open_at, index, "t", closed=False)


CHANGES = {
    "as it is": lambda net: None,
    "high tap": tap("hv", "Ratio", step_percent=2.5),
    "low tap": tap("lv", "Ratio", step_percent=2.5),
    "tap at an angle": tap("lv", "Symmetrical", step_percent=2.5, step_degree=60),
    "shifter in degrees": tap("hv", "Ideal", step_degree=4),
    "shifter in percent": tap("lv", "Ideal", step_percent=4),
    "second tap changer": tap("hv", "Ratio", "tap2", step_percent=1.5),
    "parallel transformers": setting("trafo", parallel=2),
    "parallel lines": setting("line", parallel=3),
    "line out of service": setting("line", in_service=False),
    "load out of service": setting("load", in_service=False),
    "bus out of service": setting("bus", 14, in_service=False),
    "scaled load": setting("load", scaling=1.7),
    "part impedance": setting("load", const_z_p_percent=30, const_z_q_percent=80),
    "two loads on a bus": lambda net: pp.create_load(net, 12, 0.01, 0.03),
    "line open at its start": lambda net: pp.create_switch(net, 12, 1, "l", closed=False),
    "line open at its end": lambda net: pp.create_switch(net, 13, 1, "l", closed=False),
    "line open at both": lambda net: pp.create_switches(net, [12, 13], [1, 1], "l", closed=False),
    "line switch closed": lambda net: pp.create_switch(net, 13, 1, "l"),
    "transformer open low": lambda net: second_transformer(net, 13),
    "transformer open high": lambda net: second_transformer(net, 10),
    "bus switch closed": lambda net: pp.create_switch(net, 11, 14, "b"),
    "bus switch open": lambda net: pp.create_switch(net, 11, 14, "b", closed=False),
    "bus switch with impedance": lambda net: pp.create_switch(net, 11, 14, "b", z_ohm=0.05),
    "shunt": lambda net: pp.create_shunt(net, 13, -0.02, 0.001, vn_kv=0.44, step=2, max_step=3),
    "generation": lambda net: pp.create_sgen(net, 14, 0.05, 0.01, scaling=0.5),
    "storage": lambda net: pp.create_storage(net, 14, 0.03, 1, q_mvar=0.01, scaling=0.5),
    "motor": lambda net: pp.create_motor(net, 14, 0.03, 0.8, efficiency_percent=90, loading_percent=70),
    "ward": lambda net: pp.create_ward(net, 14, 0.01, 0.02, 0.03, 0.015),
    "impedance": lambda net: pp.create_impedance(net, 11, 14, 0.02, 0.05, 0.2, gf_pu=0.01, bf_pu=0.03),
    "idle generator": lambda net: pp.create_gen(net, 14, 0.01, in_service=False),
}


@pytest.mark.parametrize("name", ["cigre-lv", "cigre-mv", "cigre-mv-der", "case33bw"])
@pytest.mark.parametrize("power_va", [1e6, 1e7])
def test_published_networks_agree_with_pandapower(name, power_va, tmp_path):
    assert disagreement(pandapower_file(name, tmp_path), power_va) < 1e-6


@pytest.mark.parametrize("name", CHANGES)
def test_each_element_agrees_with_pandapower(name, saved):
    assert disagreement(saved(CHANGES[name]), power_va=2.5e5) < 1e-6


def test_the_user_is_told_of_the_outside_grid_and_buses_keep_their_numbers(saved):
    network = read_network(saved(CHANGES["generation"]), 1e5, 50)
    assert "outside grid is dropped" in network.notes[0]
    assert "ext_grid 0 ('utility') at bus 10" in network.notes[0]
    assert "sgen 0" in network.notes[1]
    assert network.bus_voltage_v == {10: 20e3, 11: 400, 12: 400, 13: 400, 14: 400}


def three_windings(net):
    buses = pp.create_buses(net, 2, [110, 10])
    pp.create_transformer3w(net, buses[0], 10, buses[1], "63/25/38 MVA 110/20/10 kV", name="T3")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (three_windings, r"trafo3w 0 \('T3'\)"),
        (lambda net: pp.create_gen(net, 14, 0.01, name="diesel"), r"gen 0 \('diesel'\).*holds its voltage"),
        (lambda net: pp.create_dcline(net, 11, 14, 0.01, 1, 0, 1, 1), "dcline 0"),
        (lambda net: pp.create_xward(net, 14, 0, 0, 0, 0, 1, 1, 1), "xward 0"),
        (lambda net: pp.create_asymmetric_load(net, 14, 0.01), "asymmetric_load 0"),
        (lambda net: pp.create_svc(net, 14, 1, -10, 1, 140), "svc 0"),
        (lambda net: pp.control.ConstControl(net, "load", "p_mw", 0), "controller 0"),
        (lambda net: pp.create_impedance(net, 11, 14, 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0.*direction"),
        (setting("load", 1, const_i_q_percent=20), r"load 1 \('mill'\).*constant-current"),
        (setting("trafo", tap_dependency_table=True), "trafo 0.*tap-dependent"),
        (tap("hv", None, step_percent=2), "tap_changer_type is missing"),
        (setting("trafo", vkr_percent=7), "vkr_percent is 7"),
        (setting("line", 2, length_km=0), "line 2 has no impedance"),
        (setting("line", 2, to_bus=99), "line 2: to_bus is 99"),
        (setting("load", p_mw=np.nan), "load 0: p_mw is missing"),
        (lambda net: net.update(f_hz=60), "f_hz is 60, but the bench's frequency_hz is 50"),
        (lambda net: net.update(format_version="4.0.0"), "format version is 4.0.0"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, words, saved):
    with pytest.raises(InputError, match=f"net.json: .*{words}"):
        read_network(saved(change), 1e5, 50)


def test_the_columns_of_pandapower_2_read_the_same(saved):
    def change(net):
        tap("hv", "Ideal", step_percent=3)(net)
        setting("load", const_z_p_percent=40, const_z_q_percent=40)(net)

    def older(net):
        change(net)
        net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=True)
        net.load = net.load.drop(columns="const_z_q_percent")
        net.load = net.load.rename(columns={"const_z_p_percent": "const_z_percent"})
        net.format_version = "2.14.0"

    assert read_network(saved(change), 1e5, 50) == read_network(saved(older), 1e5, 50)


@pytest.mark.parametrize("text", ["", "[]", '{"bus": 1}', '{"_object": "{"}', "[" * 100_000])
def test_other_json_is_refused(text, tmp_path):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"net\.json"):
        read_network(tmp_path / "net.json", 1e5, 50)


@given(
    st.sampled_from(["bus", "line", "trafo", "load", "ext_grid"]),
    st.integers(0, 30),
    st.sampled_from([None, "x", [], {}, True, -1, 0, 1e308, 1e-320, 10**400]),
)
def test_a_damaged_cell_is_read_or_refused_but_never_a_crash(
    small_json, tmp_path_factory, table, place, junk
):
    document = json.loads(small_json)
    frame = json.loads(document["_object"][table]["_object"])
    frame["data"][0][place % len(frame["columns"])] = junk
    document["_object"][table]["_object"] = json.dumps(frame)
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(document))
    try:
        network = read_network(path, 1e5, 50)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite([(line.impedance, line.charging, line.tap) for line in network.lines]).all()


def test_reading_and_solving_import_nothing_heavy(saved):
    program = (
        "import sys, pathlib, plant.dynamics, hil.bench.network as n;"
        "n.read_network(pathlib.Path(sys.argv[1]), 1e5, 50);"
        "print([name for name in ('pandas', 'pandapower', 'scipy') if name in sys.modules])"
    )
    path = saved(CHANGES["as it is"])
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True).strip() == "[]"
