"""The gateway as a user runs it, with Modbus masters that share no code with it."""

import itertools
import json
import signal
import socket
import struct
import subprocess
from contextlib import ExitStack, suppress

import pytest
from sunspec2 import device
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from droopguard import Lab
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from tests.mqtt import peer
from tests.ports import free_port, listening
from tests.runs import background, bench_file, scenario_file
from tests.support import ROOT, mosquitto, program, wait_until

pytestmark = pytest.mark.real_time


PAIR = BENCHES / "pair.toml"


def scanned(port, unit, monkeypatch):
    monkeypatch.setattr(device, "model_defs_path", [*device.get_model_defs_path(), str(ROOT / "examples")])
    wait_until(lambda: listening(port), "the gateway")
    master = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=10)
    master.scan()
    return master


def shows(model, **wanted):
    def matches():
        model.read()
        return all(getattr(model, name).cvalue == value for name, value in wanted.items())

    wait_until(matches, wanted)


def test_pysunspec2_commands_an_inverter_of_a_run_and_is_clamped(tmp_path, monkeypatch):
    port, out = free_port(), tmp_path / "run"
    words = (
        PAIR,
        scenario_file(tmp_path, 5),
        "--filter",
        "box",
        "--gateway",
        f"127.0.0.1:{port}",
        "--out",
        out,
    )
    with background(tmp_path, "run", *words) as run:
        master = scanned(port, 2, monkeypatch)
        assert {1, 701, 702, 704, 715, 64991} <= master.models.keys()
        bounds, control, meter = (master.models[number][0] for number in (64991, 704, 701))
        shows(bounds, Mode=1, Cmd=0)
        control.WSet.cvalue, control.WSetEna.value = 2 * master.models[702][0].WMaxRtg.cvalue, 1
        control.write()
        shows(bounds, Cmd=2, WLim=2, VarLim=0)
        assert bounds.WApplied.value == pytest.approx(bounds.WMax.value, rel=1e-3)
        meter.read()
        assert run.wait(60) == 0, run.log.read_text()
    summary = json.loads((out / "summary.json").read_text())
    low, high = summary["extremes"]["frequency_hz"]
    assert low - 0.01 <= meter.Hz.cvalue <= high + 0.01
    assert master.common[0].SN.value == list(summary["final"])[1]
    # pysunspec2 writes the enable first, which commands the nominal value that WSet starts with.
    assert summary["commands"] == {"total": 2, "modified": 1, "refused": 0}


def test_pysunspec2_rewrites_what_it_read_and_refused_writes_leave_the_set_point(tmp_path, monkeypatch):
    port = free_port()
    words = PAIR, scenario_file(tmp_path, 300), "--filter", "off", "--gateway", port
    with background(tmp_path, "run", *words) as run:
        master = scanned(port, 1, monkeypatch)
        bounds, control = (master.models[number][0] for number in (64991, 704))
        shows(bounds, Mode=1)
        control.WSet.cvalue, control.WSetEna.value = 2000, 1
        control.write()
        for name in ("Ena", "Mod", "", "Rvrt", "Pct", "PctRvrt", "EnaRvrt", "RvrtTms"):
            control.points[f"WSet{name}"].dirty = True
        control.write()
        control.WSetPct.cvalue = 21
        with pytest.raises(ModbusClientException, match=r"exception:? 3"):
            control.write()
        with socket.create_connection(("127.0.0.1", port), 10) as link:
            for half, word in enumerate((0x8000, 0)):
                address = control.model_addr + control.WSet.offset + half
                link.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 6, address, word))
                assert link.recv(99)[7:] == bytes((0x86, 3))
        shows(bounds, Cmd=2, WApplied=pytest.approx(2000, abs=10))
        shows(control, WSet=2000)
        run.send_signal(signal.SIGINT)
        run.wait(60)


def test_mbpoll_commands_through_a_gateway_of_its_own_whose_end_ends_the_command(tmp_path, monkeypatch):
    port = free_port()

    def mbpoll(point, kind, *values):
        address = point.model.model_addr + point.offset
        words = "-1", "-0", "-B", "-o", 10, "-p", port, "-r", address, "-t", kind, "127.0.0.1", *values
        return subprocess.run(
            [program("mbpoll"), *map(str, words)], capture_output=True, text=True, check=True
        )

    with mosquitto(tmp_path) as broker:
        url = f"mqtt://127.0.0.1:{broker.port}"
        with (
            background(tmp_path, "gateway", PAIR, "--broker", url, "--listen", port) as gateway,
            Lab(PAIR, clock="real", filter="box", broker=url, out=tmp_path / "run") as lab,
        ):
            master, name = scanned(port, 1, monkeypatch), lab.inverters[0]
            control, bounds, nominal = master.models[704][0], master.models[64991][0], lab.status(name)
            mbpoll(control.VarSet, "4:int", 0)
            mbpoll(control.VarSetEna, "4", 1)
            assert nominal.q_requested_pu != 0
            wait_until(lambda: lab.status(name).q_requested_pu == 0, "the command")
            most = float(mbpoll(bounds.WMax, "4:float").stdout.split()[-1])
            assert most == pytest.approx(nominal.p_max_pu * load_bench(PAIR).base.power_va, rel=1e-4)
            gateway.send_signal(signal.SIGTERM)
            assert gateway.wait(30) == 0, gateway.log.read_text()
            wait_until(lambda: lab.status(name).q_requested_pu == nominal.q_requested_pu, "its end", 3)


@pytest.mark.real_time
def test_old_models_a_flood_and_a_stop_in_one_run(tmp_path, monkeypatch):
    """pysunspec2 caps P through model 123 and mbpoll through 704, while another master floods and leaks."""
    port, bench = (
        free_port(),
        bench_file(tmp_path, extra="[safety]\ncoordinator_timeout_s = 120", source=PAIR),
    )
    with mosquitto(tmp_path) as broker, peer(broker.port, "pair") as watcher, ExitStack() as leaked:
        words = "--filter", "off", "--gateway", port, "--broker", f"mqtt://127.0.0.1:{broker.port}"
        with background(tmp_path, "run", bench, scenario_file(tmp_path, 300), *words) as run:
            master = scanned(port, 1, monkeypatch)
            name, (meter, plate, control) = (
                master.common[0].SN.value,
                (master.models[n][0] for n in (103, 120, 123)),
            )
            nominal, base_va = (
                watcher.status(name, mode="active")["p_requested_pu"],
                load_bench(PAIR).base.power_va,
            )
            rating = plate.WRtg.cvalue / base_va
            control.WMaxLimPct.cvalue, control.WMaxLim_Ena.value = 30, 1
            control.write()
            watcher.status(name, p_requested_pu=pytest.approx(0.3 * rating))
            shows(meter, St=5)
            assert 0 < meter.W.cvalue < plate.WRtg.cvalue and meter.Hz.cvalue == pytest.approx(50, abs=1)

            read = struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 40000, 125)
            for count in (0, 1, 2500, 100_000) * 50:
                flood = leaked.enter_context(socket.create_connection(("127.0.0.1", port), 30))
                with suppress(ConnectionError):
                    flood.sendall(read * count)
            watcher.publish("stop", {"stop": True})
            watcher.status(name, mode="stopped")
            times = [status["time_s"] for status in watcher.messages("status", name)]
            assert max(b - a for a, b in itertools.pairwise(times)) < 5

            def write_limit(count):
                point = master.models[704][0].WMaxLimPctEna
                address = point.model.model_addr + point.offset
                words = f"-1 -0 -o 10 -p {port} -r {address} 127.0.0.1 1 {count}"
                return subprocess.run([program("mbpoll"), *words.split()], capture_output=True, text=True)

            assert "failure" in write_limit(2000).stderr
            watcher.publish("stop", {"stop": False})
            after = [watcher.status(name, mode="active") for _ in range(5)]
            assert {(status["command"], status["p_requested_pu"]) for status in after} == {(None, nominal)}
            assert write_limit(2500).returncode == 0
            watcher.status(name, p_requested_pu=pytest.approx(0.25 * rating))
            assert "the gateway dropped a Modbus connection" in run.log.read_text()
            run.send_signal(signal.SIGINT)
            run.wait(60)
