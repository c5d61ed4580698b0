"""The emulator's registers, as other people's clients and our own driver see them."""

import asyncio
import math

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from hil.clock import VirtualLoop
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.devices.layout import Quirks
from hil.devices.url import parse_url
from hil.emulator.emulator import Emulator
from hil.errors import BenchFailure
from hil.scenario.scenario import Fault
from tests.benches import edited_bench
from tests.hil.devices.awkward import PATIENT_S, SWAPPED_MAP, in_loop, mbpoll, write_map
from tests.support import ROOT

SAFE = SetPoint(45000, 16500)


def virtually(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)


@in_loop
async def test_pysunspec2_reads_and_writes_an_emulated_inverter(tmp_path):
    time_s = 0.0
    emulator = Emulator(edited_bench(tmp_path), lambda: time_s, delay_s=0.02)
    plant = emulator.microgrid.simulator

    def session(port):
        nonlocal time_s
        device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=PATIENT_S)
        device.scan()
        assert {1, 701, 702, 704, 715} <= set(device.models)
        common, meter, ratings, controls = (device.models[model][0] for model in (1, 701, 702, 704))
        assert (common.Mn.value, common.Md.value, common.SN.value) == ("droopguard", "emulator", "inv2")
        assert (meter.W.cvalue, meter.Var.cvalue) == pytest.approx((45000, 25400), abs=100)
        assert (meter.LLV.cvalue, meter.LNV.cvalue, meter.Hz.cvalue) == pytest.approx(
            (480, 277.1, 60), abs=0.11
        )
        assert (meter.DERMode.value, ratings.VAMaxRtg.cvalue) == (2, 100e3)
        controls.WSet.cvalue, controls.WSetRvrt.cvalue, controls.WSetRvrtTms.value = 80000, 10000, 2
        controls.VarSetMod.value, controls.VarSetPct.cvalue = 3, -12.5
        controls.WSetEna.value = controls.VarSetEna.value = 1
        controls.write()
        time_s = 0.5
        controls.read()
        assert (controls.WSetRvrtRem.value, plant.p_set[2], plant.q_set[2]) == (2, 0.8, -0.125)
        time_s = 2.5
        controls.read()
        assert (controls.WSet.cvalue, controls.WSetEna.value, controls.WSetRvrtRem.value) == (10000, 0, 0)
        assert (plant.p_set[2], plant.q_set[2]) == (0.45, -0.125), "disabled, so nominal; var has no timer"

    async with emulator.serve() as urls:
        await asyncio.to_thread(session, parse_url(urls["inv2"])[0].port)


@in_loop
async def test_mbpoll_sees_swapped_words_and_the_flipped_sign(tmp_path):
    edits = {"inverter.1.map": str(SWAPPED_MAP), "inverter.1.emulator.transport": "rtu"}
    bench = edited_bench(tmp_path, edits)
    emulator = Emulator(bench, lambda: 0, delay_s=0)
    async with emulator.serve() as urls:
        async with Devices(PATIENT_S) as pool:
            device = pool.open(bench.devices["inv1"], 100e3, urls["inv1"])
            assert (await device.connect()).emulated
            await device.arm(SAFE, 1)
            await device.write(SetPoint(70000, 20000))
        written = await asyncio.to_thread(mbpoll, urls["inv1"], "4:int", 201, 4)
        measured = await asyncio.to_thread(mbpoll, urls["inv1"], "3:int", 101, 2)
        frequency = await asyncio.to_thread(mbpoll, urls["inv1"], "3:float", 106, 1)
    assert written == [70000, -20000, 45000, -16500]
    assert measured + frequency == pytest.approx([45000, -16500, 60], rel=2e-3)
    assert emulator.microgrid.simulator.q_set[1] == 0.2


@pytest.mark.parametrize("power_kva", [2, 9.9, 11, 45, 100, 110, 1000, 10000])
@pytest.mark.parametrize("voltage_v", [208, 480, 13800])
def test_any_base_is_resolved_within_the_tolerance(power_kva, voltage_v, tmp_path):
    bench = edited_bench(tmp_path, {"base.power_kva": power_kva, "base.voltage_v": voltage_v})
    emulator, tolerance, va = Emulator(bench, lambda: 0, delay_s=0), bench.problem.tolerance, 1000 * power_kva

    async def main():
        device = emulator.device("inv3")
        info = await device.connect()
        await device.arm(SetPoint(0, 0), 1)
        await device.write(SetPoint(0.123456 * va, -0.987654 * va))
        return info, await device.read()

    info, reading = virtually(main())
    true, plant = emulator.microgrid.terminal(3), emulator.microgrid.simulator
    assert (info.emulated, info.cannot_arm, info.rating_va) == (True, (), pytest.approx(va))
    assert (reading.p_w / va, reading.q_var / va) == pytest.approx((true.p, true.q), abs=tolerance.power / 4)
    assert reading.voltage_v / voltage_v == pytest.approx(true.v, abs=tolerance.voltage / 4)
    assert reading.current_a / bench.base.current_a == pytest.approx(math.hypot(true.p, true.q), abs=0.002)
    assert (plant.p_set[3], plant.q_set[3]) == pytest.approx(
        (0.123456, -0.987654), abs=tolerance.set_point / 2
    )


def test_values_past_a_register_s_range_saturate(tmp_path):
    emulator = Emulator(edited_bench(tmp_path), lambda: 0, delay_s=0)
    emulator.schedule(Fault(0, ("inv0",), "p_offset", 1, 1e4))
    emulator.schedule(Fault(0, ("inv0",), "q_offset", 1, -1e4))
    emulator.schedule(Fault(0, ("inv0",), "voltage_offset", 1, 1e4))

    async def main():
        device = emulator.device("inv0")
        await device.connect()
        return await device.read()

    assert virtually(main())[:3] == pytest.approx((327670, -327670, 6553.4))


def test_the_extra_block_has_the_angle_and_finer_values(tmp_path):
    emulator = Emulator(edited_bench(tmp_path), lambda: 0, delay_s=0)

    async def main():
        device = emulator.device("inv2", fine=True)
        await device.connect()
        return await device.read()

    reading, true = virtually(main()), emulator.microgrid.terminal(2)
    assert reading.angle_rad == pytest.approx(true.angle, abs=5e-5)
    assert reading.voltage_v / 480 == pytest.approx(true.v, abs=1e-7)
    assert math.tau * (reading.frequency_hz - 60) == pytest.approx(true.omega, abs=4e-6)


@pytest.mark.parametrize(
    ("edits", "sign"), [({"inverter.1.var_sign": -1}, 1), ({"inverter.1.emulator.var_sign": -1}, -1)]
)
def test_the_emulated_var_sign_follows_the_bench_unless_told(edits, sign, tmp_path):
    emulator = Emulator(edited_bench(tmp_path, edits), lambda: 0, delay_s=0)

    async def main():
        device = emulator.device("inv1")
        await device.connect()
        await device.arm(SetPoint(0, 30000), 1)
        return await device.read()

    assert virtually(main()).q_var == pytest.approx(sign * 16500, abs=50)
    assert emulator.microgrid.simulator.q_set[1] == sign * 0.3


def test_a_steady_second_takes_one_read_a_period_and_few_other_requests(tmp_path):
    requests = []

    async def main():
        emulator = Emulator(edited_bench(tmp_path), asyncio.get_running_loop().time, delay_s=0)
        unit, device = emulator.units["inv1"], emulator.device("inv1")
        await device.connect()
        await device.arm(SAFE, 1)
        answer = unit.answer
        unit.answer = lambda request, now: requests.append(request[0]) or answer(request, now)
        beats = []
        for _ in range(51):
            await asyncio.sleep(0.02)
            beats.append((await device.read()).heartbeat)
            await device.write(SAFE)
        assert await device.in_use()
        await device.release()
        await asyncio.sleep(1.3)
        assert not await device.in_use()
        assert (beats[0], (await device.read()).heartbeat) == (0, 2)
        assert unit.registers.bank.get(unit.registers.models[715].register("ControllerHb")) == 2

    virtually(main())
    assert requests.count(3) <= 51 + 4 + 5
    assert requests.count(16) <= 2 * 2 * 4 + 1 + 2


LATCHING = """
[device]
grid_forming = true
[modbus]
first_address = 0
word_order = "high-first"
write_function = 6
max_gap = 4
[measure]
p = { address = 0, type = "int16", scale_register = 2 }
q = { address = 1, type = "int16", scale_register = 2 }
phase_voltage = { address = 5, type = "uint16", scale_register = 6 }
frequency = { address = 7, type = "float64" }
total_current = { address = 11, type = "uint64", scale = 0.001 }
angle = { address = 15, type = "int16", scale = 0.001 }
heartbeat = { address = 40, type = "int16" }
[control]
p = { address = 20, type = "float32", percent = true }
q = { address = 22, type = "int32", scale_register = 27 }
reverts_to_nominal = true
revert_s = 0.5
watchdog = { address = 24, type = "uint16" }
enable = [{ address = 25, value = 0 }]
release = [{ address = 25, value = 9 }]
after_write = [{ address = 26, value = 1, check = false }]
"""


@pytest.mark.parametrize("text", [LATCHING, (ROOT / "examples/maps/sunspec-function-6.toml").read_text()])
def test_the_emulator_serves_other_maps_and_reverts_once_writes_stop(text, tmp_path):
    bench, seen = edited_bench(tmp_path, {"inverter.1.map": str(write_map(tmp_path, text))}), set()

    async def main():
        now = asyncio.get_running_loop().time

        def observe(states):
            if states.times_s[-1] > 0:
                seen.add(round(plant.q_set[1], 4))

        emulator = Emulator(bench, now, delay_s=0.01, observe=observe)
        device, plant = emulator.device("inv1"), emulator.microgrid.simulator
        await device.connect()
        reading = await device.read()
        assert reading[:5] == pytest.approx((45000, 16500, 480, 60, 57.6), rel=2e-3)
        assert reading.angle_rad == pytest.approx(emulator.microgrid.terminal(1).angle, abs=1e-3)
        await device.arm(SAFE, 1)
        for _ in range(100):
            await device.write(SetPoint(70000, -20000))
            await asyncio.sleep(0.02)
            assert await device.audit() is None
        assert (plant.p_set[1], plant.q_set[1]) == pytest.approx((0.7, -0.2))
        emulator.microgrid.advance(now() + 1.01)
        assert (plant.p_set[1], plant.q_set[1]) == pytest.approx((0.45, 0.165))

    virtually(main())
    assert seen == {0.165, -0.2}, "half of a value was never in force"


@in_loop
async def test_requests_that_a_strict_device_refuses(tmp_path):
    emulator = Emulator(edited_bench(tmp_path), lambda: 0, delay_s=0)
    controls = emulator.units["inv0"].registers.models[704]
    async with emulator.gateway(["inv0", "inv1"], "tcp") as urls, Devices(PATIENT_S) as pool:
        port, absent = pool.port(urls["inv0"], Quirks()), pool.port(urls["inv0"][:-1] + "9", Quirks())
        for request, code in (
            (port.read(4, 40000, 2), 1),
            (port.read(3, 39999, 2), 2),
            (port.read(3, 65535, 2), 2),
            (port.read(3, 40000, 126), 3),
            (port.write(16, controls.register("WSet_SF").address, b"\0\0"), 2),
            (port.write(6, controls.register("WSetMod").address, b"\0\7"), 3),
            (absent.read(3, 40000, 2), 11),
        ):
            with pytest.raises(DeviceError, match=f"Modbus exception {code} "):
                await request


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@in_loop
async def test_a_gateway_keeps_its_units_apart(transport, tmp_path):
    bench = edited_bench(tmp_path)
    emulator = Emulator(bench, lambda: 0, delay_s=0)
    async with emulator.gateway(list(bench.devices), transport) as urls, Devices(PATIENT_S) as pool:
        devices = [pool.open(bench.devices[name], 100e3, url) for name, url in urls.items()]
        infos = await asyncio.gather(*(device.connect() for device in devices))
        await asyncio.gather(*(device.arm(SetPoint(1e4 * i, 0), 1) for i, device in enumerate(devices)))
    assert [info.serial for info in infos] == list(bench.devices)
    assert emulator.microgrid.simulator.p_set.tolist() == [0, 0.1, 0.2, 0.3]


@in_loop
async def test_hardware_is_not_served_and_a_taken_port_is_named(tmp_path):
    emulator = Emulator(
        edited_bench(tmp_path, {"inverter.0.device": "tcp://127.0.0.1:1/1"}), lambda: 0, delay_s=0
    )
    async with emulator.serve() as urls:
        assert list(urls) == ["inv1", "inv2", "inv3"]
        taken = parse_url(urls["inv1"])[0].port
        with pytest.raises(BenchFailure, match=f"127.0.0.1:{taken}: Address already in use"):
            async with emulator.serve(port=taken - 1):
                pass


@pytest.mark.parametrize("var_sign", [1, -1])
def test_an_inverter_that_takes_a_frequency_droops_from_it_by_its_true_gain(tmp_path, var_sign):
    edits = {
        "inverter.0.map": str(ROOT / "examples/maps/volts-and-hertz.toml"),
        "inverter.0.var_sign": var_sign,
    }
    emulator = Emulator(edited_bench(tmp_path, edits), lambda: 0.0, delay_s=0.0)
    plant = emulator.microgrid.simulator
    emulator.schedule(Fault(0.2, ("inv0",), "droop_p", math.inf, 2.0))

    async def session():
        device = emulator.device("inv0")
        await device.connect()
        await device.arm(SAFE, 1.0)
        await device.write(SetPoint(60000, -20000))

    virtually(session())
    emulator.microgrid.advance(0.1)
    assert (plant.p_set[0], plant.q_set[0]) == pytest.approx((0.6, -0.2), abs=0.005)
    emulator.microgrid.advance(0.3)
    assert (plant.p_set[0], plant.q_set[0]) == pytest.approx((0.3, -0.2), abs=0.005)
