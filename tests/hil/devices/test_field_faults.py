"""What has gone wrong for others with Modbus devices, over real sockets and pseudo-terminals."""

import asyncio
import itertools

import pytest

from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.devices.spec import DeviceSpec
from hil.emulator.emulator import Emulator
from hil.scenario.scenario import Fault
from tests.benches import edited_bench
from tests.hil.devices.awkward import BASE, PATIENT_S, SunSpec, dumped, in_loop, write_map

pytestmark = pytest.mark.sockets


SAFE, COMMAND = SetPoint(45000, 16500), SetPoint(70000, -20000)
both = pytest.mark.parametrize("transport", ["tcp", "rtu"])
every = pytest.mark.parametrize("transport", ["tcp", "rtu", "rtu_tcp"])


@both
@pytest.mark.parametrize("max_block", [125, 16])
@in_loop
async def test_a_value_and_its_scale_factor_come_from_one_read(transport, max_block, tmp_path):
    inverter = dumped("fimer-pvs")
    watts = itertools.cycle([(108, 1), (1080, 0), (10800, 0xFFFF)])
    inverter.before_read = lambda: inverter.store(40084, next(watts))
    inverter.max_block = max_block
    quirks = write_map(tmp_path, f"sunspec = true\n[modbus]\nmax_block = {max_block}")
    async with inverter.driven(transport, quirks) as device:
        assert [(await device.read()).p_w for _ in range(7)] == pytest.approx([1080] * 7)


@both
@in_loop
async def test_markers_are_no_measurement(transport):
    inverter = SunSpec()
    async with inverter.driven(transport) as device:
        assert (await device.read())[:4] == pytest.approx((44990, 16510, 480, 60), abs=20)
        inverter.set(m701_W=-0x8000, m701_LLV=0xFFFF, m701_Hz=0xFFFFFFFF, m701_Var_SF=-0x8000)
        assert (await device.read())[:4] == (None, None, None, None)


@in_loop
async def test_the_32_bit_marker_is_no_measurement_with_swapped_words(tmp_path):
    inverter = SunSpec()
    inverter.store(0, [0x0000, 0x8000, 0x8000, 0x0000])
    path = write_map(
        tmp_path,
        '[modbus]\nfirst_address = 0\nword_order = "low-first"\n[measure]\n'
        'p = { address = 0, type = "int32" }\nq = { address = 2, type = "int32" }',
    )
    async with inverter.driven("tcp", path) as device:
        assert (await device.read())[:2] == (None, 32768)


@every
@in_loop
async def test_a_late_reply_is_not_taken_for_the_next_read(transport):
    inverter = SunSpec(m701_W=1111)
    async with inverter.driven(transport, timeout_s=1) as device:
        inverter.late = 1
        with pytest.raises(DeviceError, match="no reply within"):
            await device.port.read(3, inverter.register("m701_W").address, 1)
        inverter.set(m701_W=2222)
        assert await device.port.read(3, inverter.register("m701_W").address, 1) == (2222).to_bytes(2)


@every
@in_loop
async def test_a_reply_to_a_cancelled_read_is_not_taken_either(transport):
    inverter = SunSpec(m701_W=1111)
    async with inverter.driven(transport) as device:
        inverter.late = 1
        read = asyncio.create_task(device.read())
        while inverter.late:  # noqa: ASYNC110
            await asyncio.sleep(0.001)
        read.cancel()
        await asyncio.wait([read])
        inverter.set(m701_W=2222)
        assert (await device.read()).p_w == 22220


@every
@in_loop
async def test_an_unanswered_write_is_never_sent_again(transport):
    inverter = SunSpec()
    async with inverter.driven(transport, timeout_s=1) as device:
        await device.arm(SAFE, 1)
        inverter.log.clear()
        inverter.late = 1
        with pytest.raises(DeviceError, match="no reply within"):
            await device.write(SetPoint(90000, SAFE.q_var))
        await device.write(SAFE)
    at = inverter.register("m704_WSet").address
    assert [words for address, words in inverter.writes if address == at] == [[0, 9000], [0, 4500]]


@in_loop
async def test_units_behind_a_gateway_share_its_only_connection():
    gateway = SunSpec()
    async with gateway.tcp() as url, Devices(PATIENT_S) as pool:
        devices = [pool.open(DeviceSpec(BASE, url[:-1] + str(unit)), 100e3) for unit in (1, 2, 3)]
        await asyncio.gather(*(device.connect() for device in devices))
        await devices[0].close()
        readings = await asyncio.gather(*(device.read() for device in devices[1:] * 5))
    assert {reading.frequency_hz for reading in readings} == {60}
    assert gateway.connections == 1
    assert {unit for unit, *_ in gateway.log} == {1, 2, 3}


@both
@pytest.mark.parametrize(("function", "point", "count"), [(16, "m704_WSet", 7000), (6, "m704_WSetPct", 7000)])
@in_loop
async def test_the_map_chooses_the_write_function(transport, function, point, count, tmp_path):
    inverter = SunSpec()
    inverter.functions = {3, function}
    path = write_map(tmp_path, f"sunspec = true\n[modbus]\nwrite_function = {function}")
    async with inverter.driven(transport, path) as device:
        await device.arm(SAFE, 1)
        await device.write(COMMAND)
        assert await device.audit() is None
    assert inverter.get(point) == count


@in_loop
async def test_the_wrong_write_function_is_named():
    inverter = SunSpec()
    inverter.functions = {3, 6}
    async with inverter.driven() as device:
        with pytest.raises(
            DeviceError, match=r"function 16: Modbus exception 1 \(illegal function\); try write_function = 6"
        ):
            await device.arm(SAFE, 1)


class NeedsToggle(SunSpec):
    """While it is enabled, it keeps a new WSet aside until it is disabled and enabled again."""

    aside = None

    def store(self, address, words):
        if address == self.register("m704_WSet").address and self.get("m704_WSetEna"):
            self.aside = words
            return
        if address == self.register("m704_WSetEna").address and words == [0] and self.aside:
            super().store(self.register("m704_WSet").address, self.aside)
            self.aside = None
        super().store(address, words)


@both
@in_loop
async def test_read_back_notices_a_value_that_waits_for_the_enable(transport):
    async with NeedsToggle().driven(transport) as device:
        await device.arm(SAFE, 1)
        await device.write(COMMAND)
        assert await device.audit(at_once=True) == "WSet reads 45000, not 70000"
        await asyncio.sleep(0.31)
        assert await device.audit() == "WSet reads 45000, not 70000"


@both
@in_loop
async def test_a_map_can_toggle_the_enable(transport, tmp_path):
    inverter = NeedsToggle()
    enable = inverter.register("m704_WSetEna").address
    steps = f"[{{ address = {enable}, value = 0 }}, {{ address = {enable}, value = 1 }}]"
    path = write_map(
        tmp_path, f"sunspec = true\n[modbus]\nfirst_address = 0\n[control]\nafter_write = {steps}"
    )
    async with inverter.driven(transport, path) as device:
        await device.arm(SAFE, 1)
        await device.write(COMMAND)
        assert await device.audit() is None
    assert (inverter.get("m704_WSet"), inverter.get("m704_WSetEna")) == (7000, 1)


@both
@in_loop
async def test_a_standing_command_outlives_the_revert_timer(transport, tmp_path):
    """The device's clock is never ahead of the driver's, so a stalled machine cannot fail this."""
    bench, time_s = edited_bench(tmp_path), 0.0
    emulator = Emulator(bench, lambda: time_s, delay_s=0)
    async with emulator.gateway(["inv1"], transport) as urls, Devices(PATIENT_S) as pool:
        device = pool.open(bench.devices["inv1"], 100e3, urls["inv1"])
        await device.connect()
        await device.arm(SAFE, 1)
        for _ in range(30):
            await device.write(COMMAND)
            await asyncio.sleep(0.05)
            time_s += 0.05
            assert await device.audit() is None
        assert emulator.microgrid.simulator.p_set[1] == 0.7
        time_s += 1.1
        assert await device.audit() == "WSet reads 45000, not 70000; VarSet reads 16500, not -20000"


@both
@in_loop
async def test_the_safe_set_point_returns_when_the_link_drops(transport, tmp_path):
    bench, time_s = edited_bench(tmp_path), 0.0
    emulator = Emulator(bench, lambda: time_s, delay_s=0.02)
    emulator.schedule(Fault(0.1, ("inv1",), "disconnect", 100))
    plant = emulator.microgrid.simulator
    async with emulator.gateway(["inv1"], transport) as urls, Devices(1) as pool:
        device = pool.open(bench.devices["inv1"], 100e3, urls["inv1"])
        await device.connect()
        await device.arm(SetPoint(30000, 10000), 2)
        await device.write(COMMAND)
        time_s = 0.2
        with pytest.raises(DeviceError):
            await device.write(SAFE)
    emulator.microgrid.advance(2.01)
    assert (plant.p_set[1], plant.q_set[1]) == (0.7, -0.2)
    emulator.microgrid.advance(2.02)
    assert (plant.p_set[1], plant.q_set[1]) == (0.3, 0.1)


@in_loop
async def test_control_is_not_enabled_unless_the_revert_settings_read_back():
    class Forgetful(SunSpec):
        def store(self, address, words):
            if address != self.register("m704_VarSetRvrtTms").address:
                super().store(address, words)

    inverter = Forgetful()
    async with inverter.driven() as device:
        with pytest.raises(
            DeviceError, match="revert settings did not read back: VarSetRvrtTms reads 0, not 1"
        ):
            await device.arm(SAFE, 1)
        with pytest.raises(DeviceError, match="not armed"):
            await device.write(COMMAND)
    assert (inverter.get("m704_WSetEna"), inverter.get("m704_VarSetEna")) == (0, 0)
