import copy
import json
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.bench.network import read_network
from hil.errors import InputError
from plant.powerflow import losses
from tests.networks import pandapower_file, slack_flow


def disagreement(net, path, power_va):
    """The largest difference in complex bus voltage between our power flow and pandapower's."""
    pp.runpp(net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-10, numba=False)
    outside = net.ext_grid.iloc[0]
    network = read_network(path, power_va, None)
    _, point = slack_flow(network, int(outside.bus), outside.vm_pu)
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).dropna()
    assert set(point.bus_voltages) - network.star_buses == set(theirs.index)
    return max(abs(point.bus_voltages[bus] - voltage) for bus, voltage in theirs.items())


@pytest.fixture(scope="module")
def small():
    net = pp.create_empty_network(sn_mva=3)
    for index, kv in ((10, 20), (11, 0.4), (12, 0.4), (13, 0.4), (14, 0.4)):
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 10, vm_pu=1.02, name="utility")
    pp.create_transformer_from_parameters(net, 10, 11, 0.4, 20.5, 0.41, 1.3, 6, 0.95, 0.5, shift_degree=150)
    for start, end in ((11, 12), (12, 13), (11, 13), (13, 14)):
        pp.create_line_from_parameters(net, start, end, 0.2, 0.2, 0.08, 90000, 0.3, g_us_per_km=900)
    pp.create_load(net, 12, 0.06, 0.02)
    pp.create_load(net, 13, 0.04, 0.01, name="mill")
    return net


@pytest.fixture(scope="module")
def small_json(small):
    return pp.to_json(small)


@pytest.fixture
def saved(small, tmp_path):
    def save(change):
        save.net = copy.deepcopy(small)
        change(save.net)
        # Most of the time to save it would go into its empty tables.
        slim = copy.copy(save.net)
        for name in [name for name, table in slim.items() if getattr(table, "empty", False)]:
            del slim[name]
        pp.to_json(slim, str(tmp_path / "net.json"))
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


def three_windings(net, side="hv", star=False):
    middle, low = pp.create_buses(net, 2, [10, 0.4])
    sizes = (20.5, 10, 0.42, 0.6, 0.4, 0.25, 10, 8, 11, 0.9, 1.1, 1.0, 1.2, 0.5)
    taps = {
        "tap_side": side,
        "tap_step_percent": 1.5,
        "tap_pos": 2,
        "tap_neutral": 0,
        "tap_at_star_point": star,
    }
    shifts = {"shift_mv_degree": 30, "shift_lv_degree": 150, "tap_changer_type": "Ratio"}
    pp.create_transformer3w_from_parameters(net, 10, middle, low, *sizes, **taps, **shifts, name="T3")
    pp.create_loads(net, [middle, low], [0.2, 0.1], [0.05, 0.04])


CHANGES = {
    "three windings": three_windings,
    "three windings, tapped low": lambda net: three_windings(net, "lv"),
    "unbalanced load": lambda net: pp.create_asymmetric_load(net, 14, 0.01, 0.02, 0, 0.003, scaling=2),
    "unbalanced generation": lambda net: pp.create_asymmetric_sgen(net, 14, 0.01, 0, 0.02, 0.003),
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
def test_published_networks_agree_with_pandapower(name, tmp_path):
    path = pandapower_file(name, tmp_path)
    net = pp.from_json(str(path))
    assert disagreement(net, path, 1e6) < 1e-6
    assert disagreement(net, path, 1e7) < 1e-6


@pytest.mark.parametrize("name", CHANGES)
def test_each_element_agrees_with_pandapower(name, saved):
    path = saved(CHANGES[name])
    assert disagreement(saved.net, path, 2.5e5) < 1e-6


def test_the_user_is_told_of_the_outside_grid_and_buses_keep_their_numbers(saved):
    network = read_network(saved(CHANGES["generation"]), 1e5, 50)
    assert "outside grid is dropped" in network.notes[0]
    assert "ext_grid 0 ('utility') at bus 10" in network.notes[0]
    assert "sgen 0" in network.notes[1]
    assert network.bus_voltage_v == {10: 20e3, 11: 400, 12: 400, 13: 400, 14: 400}


def test_a_tap_controller_and_a_generator_are_noted(saved):
    def change(net):
        tap("hv", "Ratio", step_percent=2.5, min=-5, max=5)(net)
        pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
        pp.create_gen(net, 14, 0.01, name="diesel")

    network = read_network(saved(change), 1e5, 50)
    assert "gen 0 ('diesel') at bus 14" in network.notes[1] and "tap is held" in network.notes[2]
    assert network.lines == read_network(saved(CHANGES["high tap"]), 1e5, 50).lines


@pytest.mark.parametrize(("name", "buses"), [("as it is", 4), ("line out of service", 4), ("generation", 5)])
def test_merging_idle_buses_changes_no_other_voltage(name, buses, saved):
    def change(net):
        CHANGES[name](net)
        for near, far in ((12, 20), (20, 21), (21, 22), (22, 13), (21, 23)):
            if far not in net.bus.index:
                pp.create_bus(net, 0.4, index=far)
            pp.create_line_from_parameters(net, near, far, 0.1, 0.3, 0.1, 90000, 0.3)

    path = saved(change)
    whole, merged = (
        slack_flow(read_network(path, 1e6, 50, merge=x), 10)[1].bus_voltages for x in (False, True)
    )
    assert len(merged) == buses
    assert merged == pytest.approx({bus: whole[bus] for bus in merged}, abs=1e-8)


def test_what_a_ward_draws_is_no_loss(saved):
    grid, point = slack_flow(read_network(saved(CHANGES["ward"]), 1e6, 50), 10, 1.02)
    pp.runpp(saved.net, init="dc", calculate_voltage_angles=True, numba=False)
    theirs = saved.net.res_line.pl_mw.sum() + saved.net.res_trafo.pl_mw.sum()
    assert losses(grid, point.voltages) == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: three_windings(net, star=True), r"trafo3w 0 \('T3'\).*star point"),
        (lambda net: pp.create_svc(net, 14, 1, -10, 1, 140), "svc 0"),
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


@pytest.mark.parametrize("p_mw", [0.01, -0.01])
def test_a_dc_line_carries_what_pandapower_says(p_mw, saved):
    network = read_network(saved(lambda net: pp.create_dcline(net, 11, 14, p_mw, 5, 1e-3, 1, 1)), 1e6, 50)
    pp.runpp(saved.net, init="dc", numba=False)
    theirs = saved.net.res_dcline.iloc[0]
    ours = [load.power for load in network.loads if load.bus in (11, 14)]
    assert ours == pytest.approx([theirs.p_from_mw, theirs.p_to_mw])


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


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_table_of_tap_dependent_values_agrees_with_pandapower(side, saved):
    def change(net):
        tap(side, "Ratio", step_percent=2)(net)
        setting("trafo", tap_pos=1, tap_dependency_table=True, id_characteristic_table=0)(net)
        values = {
            "voltage_ratio": [1, 1.03],
            "angle_deg": [0, 4],
            "vk_percent": [6, 7],
            "vkr_percent": [1, 2],
        }
        net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "step": [0, 1], **values})

    path = saved(change)
    assert disagreement(saved.net, path, 1e5) < 1e-6


@pytest.mark.parametrize(
    ("kind", "position", "vk"),
    [("SplineCharacteristic", 2, 9), ("SplineCharacteristic", 1, 7.25), ("Characteristic", 1, 7.5)],
)
def test_a_characteristic_gives_the_impedance_at_the_present_tap(kind, position, vk, saved):
    def fixed(net):
        tap("hv", "Ratio", step_percent=2)(net)
        setting("trafo", tap_pos=position, vk_percent=vk)(net)

    def dependent(net):
        fixed(net)
        curve = getattr(pp.control, kind)(net, [-2, 0, 2], [5, 6, 9])
        assert curve(position) == pytest.approx(vk)
        setting("trafo", vk_percent=6, tap_dependent_impedance=True, vk_percent_characteristic=0)(net)

    ours, plain = (read_network(saved(change), 1e5, 50).lines for change in (dependent, fixed))
    assert [line.impedance for line in ours] == pytest.approx([line.impedance for line in plain])


def test_a_file_of_pandapower_1_is_in_kilowatts_with_generation_negative(tmp_path):
    def table(*rows):
        return {key: {str(index): row[key] for index, row in enumerate(rows)} for key in rows[0]}

    trafo = {"hv_bus": 0, "lv_bus": 1, "sn_kva": 400, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vsc_percent": 5}
    trafo |= {"vscr_percent": 3, "tp_side": "hv", "tp_mid": 0, "tp_pos": 2, "tp_st_percent": 2.5}
    net = {
        "parameters": {"parameter": {"version": 1.4, "f_hz": 50}},
        "bus": table({"vn_kv": 20}, {"vn_kv": 0.4}),
        "trafo": table(trafo),
        "load": table({"bus": 1, "p_kw": 100, "q_kvar": 40}),
        "sgen": table({"bus": 1, "p_kw": -20, "q_kvar": -8}),
    }
    (tmp_path / "net.json").write_text(json.dumps(net))
    network = read_network(tmp_path / "net.json", 4e5, 50)
    (line,), (load,) = network.lines, network.loads
    assert (line.impedance, line.tap, load.power) == pytest.approx((0.03 + 0.04j, 1.05, 0.2 + 0.08j))
