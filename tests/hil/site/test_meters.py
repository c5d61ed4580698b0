"""Meters: emulated ones against pandapower, real ones on a socket, and their record."""

import math
import socketserver
import struct
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
from sunspec2 import device

from droopguard import BenchFailure, InputError, Lab
from filter import Measurement
from hil.bench.read_bench import load_bench
from hil.emulator.meters import read_meter
from hil.runs.frozen_meter import FrozenMeterWatch
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import MeterSample
from hil.telemetry.points import Points
from plant.dynamics import Simulator
from tests.hil.hardware.files import write_bench
from tests.hil.hardware.mock_lab import Lab as MockLab
from tests.hil.site.benches import site
from tests.support import ROOT, wait_until


@pytest.mark.quick
def test_they_balance_the_powers_at_each_bus_and_are_recorded(tmp_path):
    with Lab(site(tmp_path), filter="off", out=tmp_path / "run") as lab:
        lab.send("west", p_kw=5, q_kvar=10)
        lab.wait(3)
        grid, there, back, bus = map(lab.meter, ("grid", "east-west", "west-east", "load"))
        east, west = lab.status("east"), lab.status("west")
        with pytest.raises(InputError, match=r'no meter "gird".*grid'):
            lab.meter("gird")

    def delivered(unit):
        return unit.p_kw - 100 * 0.06 * (unit.current_pu * 0.5) ** 2

    assert (bus.p_kw, bus.q_kvar, bus.closed, bus.slip_hz) == (
        pytest.approx(24),
        pytest.approx(2),
        None,
        None,
    )
    assert delivered(west) == pytest.approx(bus.p_kw + back.p_kw, abs=0.03)
    assert grid.p_kw + delivered(east) == pytest.approx(20 * grid.voltage_pu**2 + there.p_kw, abs=0.03)
    assert grid.p_kw > 15 and there.p_kw > -back.p_kw > 15
    assert (grid.frequency_hz, grid.closed, grid.slip_hz, grid.angle_deg) == (50, True, 0, 0)
    assert grid.voltage_v == 400 * grid.voltage_pu and grid.time_s == 3
    record = RunFolder(tmp_path / "run")
    samples = [x for x in record.meter_samples() if x.meter == "load"]
    assert len(samples) == 31 and samples[-1].voltage_pu == bus.voltage_pu
    line = Points(record.manifest).meter(next(record.meter_samples()))
    assert line.startswith("meter,") and ",meter=grid " in line and "closed=1i" in line


def test_a_line_with_a_tap_and_charging_reads_as_in_pandapower(tmp_path):
    import pandapower as pp

    bench = load_bench(site(tmp_path))
    grid = bench.problem.grid
    plant = Simulator(grid.with_line(0, replace(grid.lines[0], tap=1.03 + 0j, charging=0.04j)))
    tie, start, end, _ = (read_meter(plant, spec, 0.0) for spec in bench.meters)
    net = pp.create_empty_network(sn_mva=1)
    source, one, behind_tap, two = (pp.create_bus(net, vn_kv=1) for _ in range(4))
    pp.create_ext_grid(net, source)
    pp.create_impedance(net, source, one, 0.02, 0.05, 1)
    pp.create_transformer_from_parameters(net, one, behind_tap, 1, 1.03, 1, 0, 1e-2, 0, 0)
    pp.create_line_from_parameters(net, behind_tap, two, 1, 0.03, 0.04, 0.04 / (math.tau * 50) * 1e9, 1)
    pp.create_shunt(net, one, 0.02, 0.2)
    pp.create_load(net, two, 0.24, 0.02)
    for bus, power, v in zip((one, two), plant.power, plant.v, strict=True):
        at_bus = power - (0.06 + 0.3j) * abs(power / v) ** 2
        pp.create_sgen(net, bus, at_bus.real, at_bus.imag)
    pp.runpp(net, numba=False, init="flat", max_iteration=50)
    line, fed = net.res_line.iloc[0], net.res_impedance.iloc[0]
    ours = start.p_pu, start.q_pu, end.p_pu, end.q_pu, tie.p_pu, tie.q_pu, end.voltage_pu
    theirs = line.p_from_mw, line.q_from_mvar, line.p_to_mw, line.q_to_mvar, -fed.p_to_mw, -fed.q_to_mvar
    assert ours == pytest.approx((*theirs, net.res_bus.vm_pu[two]), abs=5e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('name = "m"', "exactly one of bus, source and line"),
        ('name = "m"\nbus = 1\nsource = "grid"', "exactly one of"),
        ('name = "m"\nbus = 7', "no such bus"),
        ('name = "m"\nsource = "gird"', "no such source.*grid"),
        ('name = "m"\nline = { from = 1, to = 3 }', "no line from bus 1 to bus 3"),
        ('name = "East"\nbus = 1', "used twice"),
        ('name = "a/b"\nbus = 1', "name"),
        ('name = "m"\nbus = 1\nsign = -1', "device"),
        ('name = "m"\nbus = 1\ndevice = "http://x"', "device"),
    ],
)
def test_a_meter_that_cannot_be_is_refused(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        load_bench(site(tmp_path, more=f"[[meter]]\n{keys}"))


def sunspec_meter(model_id, **values):
    """Its registers from 40000 on, as pysunspec2 lays them out."""
    model = device.Model(model_id)
    for name, value in values.items():
        model.points[name].value = value
    common = device.Model(1)
    common.points["SN"].value = "M-7"
    common.points["L"].value, model.points["L"].value = common.len - 2, model.len - 2
    return 40000, b"SunS" + common.get_mb() + model.get_mb() + b"\xff\xff\0\0"


@contextmanager
def served(first, data, once=()):
    """Gives the port, and a list of the requests' functions. With a None in it, they are refused.

    Each item of the list `once` takes the place of `data` for one reply.
    """
    functions = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while len(request := self.rfile.read(12)) == 12:
                function, address, count = struct.unpack(">BHH", request[7:])
                functions.append(function)
                shown = once.pop(0) if once else data
                found = shown[2 * (address - first) :][: 2 * count] if address >= first else b""
                reply = bytes((function, 2 * count)) + found
                if len(found) < 2 * count or None in functions:
                    reply = bytes((function | 0x80, 2))
                self.wfile.write(request[:4] + (len(reply) + 1).to_bytes(2) + request[6:7] + reply)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_address[1], functions
        finally:
            server.shutdown()


@contextmanager
def real_lab(folder, registers, keys="", mock=None):
    with (mock or MockLab(time.monotonic)).served() as port, served(*registers) as (meter_port, functions):
        more = "safety = { device_timeout_s = 5, longest_gap_s = 3 }"
        bench = write_bench(folder, port, more=more)
        meter = (
            f'[[meter]]\nname = "tie"\nsource = "grid"\ndevice = "tcp://127.0.0.1:{meter_port}/1"\n{keys}\n'
        )
        bench.write_text(bench.read_text() + meter)
        with Lab(bench, clock="real", filter="off", out=folder / "run") as lab:
            yield lab, functions


INTEGERS = {"W": -1234, "W_SF": 1, "VAR": -50, "VAR_SF": 1, "Hz": 5001, "Hz_SF": -2, "V_SF": -1}
MAPPED = 0, struct.pack(">ffiif", 396, 50.01, 12340, 500, -12)


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("registers", "keys", "angle"),
    [
        (sunspec_meter(203, PPV=3960, **INTEGERS), "sign = -1", None),
        (sunspec_meter(213, PhVphA=396 / math.sqrt(3), W=12340, VAR=500, Hz=50.01), "", None),
        (MAPPED, f'map = "{ROOT / "examples/maps/meter.toml"}"', pytest.approx(-12, abs=1e-3)),
    ],
    ids=["203", "213", "mapped"],
)
def test_a_real_one_is_read_and_never_written(tmp_path, registers, keys, angle):
    with real_lab(tmp_path, registers, keys) as (lab, functions):
        wait_until(lambda: lab.meter("tie").time_s > 0, "a reading")
        tie = lab.meter("tie")
    assert (tie.voltage_pu, tie.frequency_hz, tie.p_kw, tie.q_kvar) == pytest.approx(
        (0.99, 50.01, 12.34, 0.5)
    )
    assert (tie.closed, tie.angle_deg) == (True, angle) and set(functions) <= {3, 4}
    manifest, report = RunFolder(tmp_path / "run").manifest, (tmp_path / "run/report.html").read_text()
    assert manifest["meter_devices"]["tie"]["serial"] == ("M-7" if angle is None else None)
    assert set(manifest["equipment"]) == {"source grid", "the load at bus 1"}
    assert manifest["meter_devices"]["tie"]["address"] in report and "<td>source grid</td>" in report


def counted(p=-3, angle=-3):
    return struct.pack(">iiHHi", p, 0, 4000, 50000, angle)


COUNTED_MAP = """
[modbus]
first_address = 0
word_order = "high-first"
[measure]
p = { address = 0, type = "int32", scale = 10 }
q = { address = 2, type = "int32", scale = 10 }
voltage = { address = 4, type = "uint16", scale = 0.1 }
frequency = { address = 5, type = "uint16", scale = 0.001 }
angle = { address = 6, type = "int32", scale = 0.0001 }
"""


def floats(hertz):
    return sunspec_meter(213, PPV=400, W=0, VAR=0, Hz=hertz)[1]


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("first", "field", "before", "torn", "after", "step"),
    [
        (0, "p_pu", counted(), counted(p=-65533), counted(p=3), counted(p=90_000)),
        (0, "angle_deg", counted(), counted(angle=-65533), counted(angle=3), counted(angle=40_000)),
        (40000, "frequency_hz", floats(49.999), floats(50.249), floats(50.001), floats(50.5)),
    ],
    ids=["mapped P", "mapped angle", "213"],
)
def test_a_torn_value_is_read_again_and_a_true_step_is_taken(
    tmp_path, first, field, before, torn, after, step
):
    (tmp_path / "meter.toml").write_text(COUNTED_MAP)
    data, once = bytearray(before), []
    keys = "" if first else f'map = "{tmp_path / "meter.toml"}"'
    with real_lab(tmp_path, (first, data, once), keys) as (_, functions):

        def wait_for_reads():
            count = len(functions)
            wait_until(lambda: len(functions) > count + 6, "more reads")

        once += [torn, after]
        data[:] = after
        wait_for_reads()
        data[:] = step
        wait_for_reads()
    values = [getattr(sample, field) for sample in RunFolder(tmp_path / "run").meter_samples()]
    at_rest = [value for value in values if value != values[-1]]
    assert abs(values[-1] - values[0]) > 0.4 and at_rest == pytest.approx([values[0]] * len(at_rest), abs=0.1)


@pytest.mark.sockets
def test_one_that_falls_silent_reads_nothing_and_costs_the_verdict(tmp_path):
    with real_lab(tmp_path, sunspec_meter(203, PPV=3960, **INTEGERS)) as (lab, functions):
        functions.append(None)
        wait_until(lambda: lab.meter("tie").p_kw is None, "the gap")
        since_s = lab.meter("tie").time_s
        wait_until(lambda: lab.meter("tie").time_s > since_s + 3.2, "a long gap")
    assert "for over 3 s, meter tie" in lab.finish().summary["sentence"] and not lab.finish().passed
    assert [x.kind for x in RunFolder(tmp_path / "run").events() if x.cause == "meter"] == ["fault"]


@pytest.mark.sockets
def test_one_that_stands_still_while_the_units_move_reads_nothing_and_costs_the_verdict(tmp_path):
    mock = MockLab(time.monotonic)
    with real_lab(tmp_path, sunspec_meter(203, PPV=3960, **INTEGERS), mock=mock) as (lab, _):
        wait_until(lambda: lab.meter("tie").time_s > 3, "readings at rest")
        assert lab.meter("tie").p_kw is not None
        with mock.lock:
            mock.inverters[0].own = mock.inverters[0].set_point = 0.35, 0.0
        wait_until(lambda: lab.meter("tie").p_kw is None, "the frozen readings")
        since_s = lab.meter("tie").time_s
        wait_until(lambda: lab.meter("tie").time_s > since_s + 3.2, "a long gap")
    assert "meter tie: its readings are frozen" in lab.finish().summary["sentence"]
    assert not lab.finish().passed


_OPEN_LINE, _OPEN_SOURCE = {"line:0": (False, "read")}, {"source:grid": (False, "read")}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("meter", "p_pu", "states", "east", "west", "said"),
    [
        ("grid", 0.2, {}, (0, 0.1), (0, 0), "the power of the units"),
        ("grid", 0.2, {}, (0, 0.1), (0, -0.1), None),
        ("grid", 0.2, {}, (0, 0.02), (0, 0.02), None),
        ("grid", 0.2, _OPEN_LINE, (0, 0), (2, 0.1), None),
        ("grid", 0.2, _OPEN_SOURCE, (0, 0), (0, 0), "its switch is open"),
        ("grid", 0.0, _OPEN_SOURCE, (2, 0.1), (2, 0.1), None),
        ("load", 0.2, {}, (0, 0.1), (0, 0.1), None),
        ("load", 0.2, _OPEN_SOURCE, (2, 0), (2, 0), "the frequency of the units"),
        ("load", 0.2, _OPEN_LINE, (0, 0), (2, 0), "the frequency of the units"),
        ("load", 0.2, _OPEN_LINE, (2, 0), (0, 0), None),
        ("load", 0.2, {"line:0": (None, "not confirmed")}, (2, 0), (0, 0), None),
    ],
)
def test_identical_readings_are_frozen_only_if_they_should_have_moved(
    tmp_path, meter, p_pu, states, east, west, said
):
    """`east` and `west` are how far each unit's ω and P move at 1 s."""
    bench = load_bench(site(tmp_path))
    watch = FrozenMeterWatch(bench, next(spec for spec in bench.meters if spec.name == meter))
    closed = states.get("source:grid", (True,))[0] if meter == "grid" else None

    def frozen(time_s, voltage_pu=1.0):
        moves = {"east": east, "west": west} if time_s else dict.fromkeys(("east", "west"), (0, 0))
        units = {name: Measurement(1.0, omega, 0.2 + p, 0.0) for name, (omega, p) in moves.items()}
        return watch.frozen(MeterSample(time_s, meter, voltage_pu, 50, p_pu, 0, closed), units, states)

    assert [frozen(0), frozen(1), frozen(1.9)] == [None] * 3
    assert said in frozen(3) if said else frozen(3) is None
    assert frozen(3.1, voltage_pu=1.001) is None


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("registers", "said"),
    [
        (sunspec_meter(203, PPV=30000, **INTEGERS), "reads 3000 V"),
        (sunspec_meter(103), "no SunSpec meter model"),
    ],
    ids=["scale", "model"],
)
def test_one_that_makes_no_sense_stops_the_run_before_it_begins(tmp_path, registers, said):
    with pytest.raises(BenchFailure, match=f"meter tie: .*{said}"), real_lab(tmp_path, registers):
        pass
