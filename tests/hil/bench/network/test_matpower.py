import cmath
import math
import re

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.bench.network import read_network
from hil.bench.network.matlab import case_fields
from hil.errors import InputError
from plant.grid import Line, Load, Shunt
from plant.powerflow import losses
from tests.networks import matpower_case, slack_flow

CASE = """function grid = ours
% It's a comment; with [brackets
grid.version = '2';
grid.baseMVA = 2;
grid.bus = [  % a comment here too
    1  3  0    0    0    0    1 1 0 20  1 1.1 0.9;
    5  1  0.4  0.1  0.02 0.3  1 1 0 0.4 1 1.1 0.9
    7, 1, 0.2, -.1, 0,   0,   1 1 0 0.4 ... goes on
       1 1.1 0.9;
    9  4  9    9    0    0    1 1 0 0.4 1 1.1 0.9;
];
grid.gen = [1 0 0 Inf -Inf 1 100 1 10 0; 7 0.05 0 1 -1 1 100 1 1 0; 5 1 0 1 -1 1 100 0 1 0];
grid.branch = [
    1 5 0.01 0.06 0    0 0 0 1.025 30 1;
    5 7 0.04 0.02 2e-2 0 0 0 0     0  1;
    5 7 0.08 0.04 0    0 0 0 0     0  0;
    7 9 0.08 0.04 0    0 0 0 0     0  1;
];
grid.bus_name = {'50% [a'; 'b;'; 'it''s'; 'd'};
"""


def read(folder, text=CASE, encoding="utf-8"):
    (folder / "case.m").write_bytes(text.encode(encoding))
    return read_network(folder / "case.m", 1e6, 50)


def solved_by_pandapower(name, power_factor):
    """The feeder from its tables in ohms and kW (kVA at a `power_factor`), with none of our code."""

    def table(field):
        body = re.search(rf"^mpc\.{field} = \[(.*?)^\];", matpower_case(name).read_text(), re.S | re.M)[1]
        rows = [row.split() for row in re.sub("%.*", "", body).split(";")]
        return [[float(cell) for cell in row] for row in rows if row]

    net = pp.create_empty_network()
    buses, branches = np.array(table("bus")), np.array([row for row in table("branch") if row[10]])
    numbers = pp.create_buses(net, len(buses), buses[:, 9], index=buses[:, 0].astype(int))
    turn = cmath.rect(1, math.acos(power_factor or 1))
    loads = buses[:, 2] * turn if power_factor else buses[:, 2] + 1j * buses[:, 3]
    pp.create_loads(net, numbers, loads.real / 1e3, loads.imag / 1e3)
    pp.create_lines_from_parameters(net, *branches[:, :2].T.astype(int), 1, *branches[:, 2:4].T, 0, 1)
    pp.create_ext_grid(net, 1)
    pp.runpp(net, init="flat", numba=False)
    return net


@pytest.mark.parametrize(
    ("name", "power_factor", "lost_kw", "lowest_pu"),
    [("case33bw", None, 202.68, 0.9131), ("case69", None, 224.99, 0.9092), ("case141", 0.85, 632.70, 0.9279)],
)
def test_feeders_in_ohms_and_kilowatts_give_their_known_losses(name, power_factor, lost_kw, lowest_pu):
    grid, point = slack_flow(read_network(matpower_case(name), 1e6, 60), 1)
    assert losses(grid, point.voltages) * 1e3 == pytest.approx(lost_kw, abs=0.01)
    assert min(map(abs, point.bus_voltages.values())) == pytest.approx(lowest_pu, abs=1e-4)
    net = solved_by_pandapower(name, power_factor)
    assert net.res_line.pl_mw.sum() * 1e3 == pytest.approx(lost_kw, abs=0.01)
    magnitudes = {bus: abs(v) for bus, v in point.bus_voltages.items()}
    assert magnitudes == pytest.approx(dict(net.res_bus.vm_pu), abs=1e-6)


def test_every_column_reaches_the_model_in_our_base(tmp_path):
    network = read(tmp_path)
    assert network.lines == (
        Line(1, 5, 0.005 + 0.03j, 0j, cmath.rect(1.025, math.radians(30))),
        Line(5, 7, 0.02 + 0.01j, 0.04j),
        Line(5, 7, 0.04 + 0.02j, closed=False),
    )
    assert network.loads == (Load(5, 0.4 + 0.1j), Load(7, 0.2 - 0.1j - 0.05))
    assert network.shunts == (Shunt(5, 0.02 + 0.3j),)
    assert network.bus_voltage_v == {1: 20e3, 5: 400, 7: 400}
    outside, isolated, negative = network.notes
    assert isolated.endswith(": 9")
    assert "outside grid" in outside and "generator 1 at bus 1" in outside
    assert "generator 2 at bus 7" in negative


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them_read_the_same(encoding, tmp_path):
    assert read(tmp_path, (CASE + "% Müller – 1989\n").replace("\n", "\r\n"), encoding) == read(tmp_path)


@pytest.mark.parametrize(
    ("statements", "p"),
    [
        ("grid.bus(:, 3:4) = grid.bus(:, 3:4) ./ 4;", 0.1),
        ("define_constants; k = 2, grid.bus(2, PD) = k * grid.bus(end, QD)", 18),
        ("[~, ~, ~, ~, ~, ~, P] = idx_bus; grid.bus(:, [P]) = 3;", 3),
        ("%{\ngrid.bus(2, 3) = 1;\n%}\nend", 0.4),
    ],
)
def test_statements_below_the_tables_are_carried_out(statements, p, tmp_path):
    assert read(tmp_path, CASE + statements).loads[0].power.real == pytest.approx(p)


@pytest.mark.parametrize(
    ("source", "value"),
    [("-2^2", -4), ("2^3^2", 64), ("2^-1", 0.5), ("8/2/2", 2), ("1-2-3", -4), ("2*-3+1", -5), ("1./4", 0.25)],
)
def test_arithmetic_has_matlabs_precedence(source, value):
    assert case_fields(f"mpc.x = {source};")["x"].item() == value


@pytest.mark.parametrize(
    "statement",
    [
        "grid = scale_load(2, grid);",
        "grid = 2;",
        "if 1, grid.baseMVA = 1; end",
        "system('ls')",
        "grid.bus(:, 3) = grid.bus(:, 3)';",
        "grid.bus(:, 3) = grid.bus(:, 3) * grid.bus(:, 4);",
        "grid.bus(:, 3) = grid.bus(:, PD);",
        "grid.bus(2, :) = [];",
        "grid.bus(5, 3) = 1;",
        "grid.bus(3) = 1;",
        "grid.baseMVA = [1 - 2];",
        "grid.baseMVA *= 2;",
        "end; grid.baseMVA = 1;",
        "grid.gencost = [1 2; 3",
    ],
)
def test_other_statements_are_refused_with_their_line(statement, tmp_path):
    with pytest.raises(InputError, match=r"case\.m: line 20: "):
        read(tmp_path, CASE + statement)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("grid.dcline = [5 7 1];", "mpc.dcline has 3 columns"),
        ("grid.busdc = [1];", "mpc.busdc cannot be modelled"),
        ("grid.svc = [5 1 2];", "mpc.svc cannot be modelled"),
        ("grid.version = '3';", "version"),
        ("grid.baseMVA = 0;", "baseMVA"),
        ("grid.branch(2, 2) = 8;", "mpc.branch row 2: bus 8"),
        ("grid.branch(2, [3 4]) = 0;", "mpc.branch row 2 has no impedance"),
        ("grid.bus(3, 1) = 5;", "mpc.bus row 3: 5 is repeated"),
        ("grid.bus(2, 3) = acos(2);", "mpc.bus row 2: PD is nan"),
        ("grid.gen = [1 0 0];", "mpc.gen has 3 columns"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(statement, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path, CASE + statement)


def test_a_dc_line_is_a_load_at_each_end(tmp_path):
    network = read(tmp_path, CASE + "grid.dcline = [1 5 1 0.3 0 0.02 0.1 1 1 0 1 0 0 0 0 0.01 0.1];")
    assert [load.power for load in network.loads[:2]] == pytest.approx([0.3 - 0.02j, 0.14])
    assert any("mpc.dcline row 1" in note for note in network.notes)


def test_a_generator_that_holds_its_voltage_is_left_to_an_inverter_with_a_note(tmp_path):
    network = read(tmp_path, CASE + "grid.bus(3, 2) = 2;")
    assert [(x.bus, x.p) for x in network.generators] == [(7, 0.05)]
    assert network.loads[1] == Load(7, 0.2 - 0.1j)
    assert "hold their voltage" in network.notes[1] and "generator 2 at bus 7" in network.notes[1]


def test_a_network_past_the_limit_is_refused():
    with pytest.raises(InputError, match="2383 buses, and the limit is"):
        read_network(matpower_case("case2383wp"), 1e6, 50)


@given(st.integers(0, len(CASE)), st.integers(0, 3), st.text("[]();,'%.=:-e0 \n", max_size=3))
def test_a_damaged_case_is_read_or_refused_but_never_a_crash(tmp_path_factory, place, cut, junk):
    try:
        network = read(tmp_path_factory.getbasetemp(), CASE[:place] + junk + CASE[place + cut :])
    except InputError as error:
        assert "case.m" in str(error)
    else:
        assert all(line.impedance for line in network.lines)


def test_the_fields_that_powermodels_adds(tmp_path):
    network = read(
        tmp_path,
        CASE
        + "grid.time_elapsed = 1; grid.branch_currents = [4; 4; 4; 4]; grid.component = {'a' 1};"
        + "grid.bus(3, 2) = 0; grid.switch = [1 7 0 0 1 9 1; 1 5 0 0 0 9 1; 5 7 0 0 1 9 0];"
        + f"grid.storage = [5 -0.3 0.1 {'0 ' * 13} 1; 5 9 9 {'0 ' * 13} 0];",
    )
    assert {x.bus: x.power for x in network.loads} == pytest.approx({5: 0.1 + 0.2j, 7: 0.2 - 0.1j})
    assert [x.bus for x in network.generators] == [7]
    assert [(x.closed, abs(x.impedance) < 1e-6) for x in network.lines[-3:]] == [
        (True, True),
        *[(False, True)] * 2,
    ]
    assert "not read: mpc.time_elapsed, mpc.branch_currents, mpc.component" in network.notes[-1]


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        (f"a = [{'1 ' * 1000}]; b = grid.bus(a, a); c = b{'+b' * 100};", "far more arithmetic"),
        (f"a = [{'1 ' * 1_100_000}];", "far larger than a case of 1,000 buses"),
        ("\n" * 200_000, "far larger"),
    ],
    ids=["arithmetic", "values", "lines"],
)
def test_an_oversize_case_is_refused(statements, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path, CASE + statements)
