"""Habits of links and devices that need no map, or only its quirks. Over sockets and pseudo-terminals."""

import asyncio
import itertools
import struct

import pytest

from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.devices.layout import Quirks
from hil.errors import InputError
from tests.hil.devices.awkward import PATIENT_S, Awkward, SunSpec, in_loop, write_map

pytestmark = pytest.mark.sockets


SAFE, COMMAND = SetPoint(45000, 16500), SetPoint(70000, -20000)
HEALTHY = pytest.approx((45000, 16500, 480, 60, 57.6), rel=1e-3)


def sunspec(folder, *lines):
    return write_map(folder, "\n".join(["sunspec = true", "modbus.first_address = 0", *lines]))


async def works(inverter, *how):
    async with inverter.driven(*how) as device:
        assert inverter.info.cannot_arm == ()
        await device.arm(SAFE, 1)
        for step in range(10):
            assert (await device.read())[:5] == HEALTHY
            await device.write(SetPoint(COMMAND.p_w - 1000 * step, COMMAND.q_var))
            assert await device.audit() is None
        await device.release()


class Lagging(SunSpec):
    lag_s = 0.2

    def answer(self, unit, request):
        self.store = lambda address, words: asyncio.get_running_loop().call_later(
            self.lag_s, super(Lagging, self).store, address, words
        )
        return super().answer(unit, request)


@in_loop
async def test_a_read_back_that_lags_needs_no_setting():
    inverter = Lagging()
    await works(inverter)
    assert inverter.get("m704_WSet") == 4500


@in_loop
async def test_a_longer_lag_is_refused_until_the_map_allows_it(tmp_path):
    refused, allowed = Lagging(), Lagging()
    refused.lag_s, allowed.lag_s = 60, 0.7
    with pytest.raises(DeviceError, match=r"did not read back.*read_back_s"):
        await works(refused)
    await works(allowed, "tcp", sunspec(tmp_path, "modbus.read_back_s = 1"))


@in_loop
async def test_a_lagging_device_is_put_back_as_it_was_found():
    inverter = Lagging()
    found = dict(inverter.holding)
    async with inverter.driven() as device:
        await device.arm(SetPoint(1000, 1000), 1)
        await device.restore()
        assert inverter.get("m704_WSet") == 4500
        assert inverter.holding[at := inverter.register("m704_WSetEna").address] == found[at]


@in_loop
async def test_the_grace_hides_neither_a_foreign_value_nor_a_set_point_that_stands_still():
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        await device.write(COMMAND)
        inverter.set(m704_WSet=1)
        assert await device.audit() == "WSet reads 10, not 70000"
        inverter.set(m704_WSet=7000)
        inverter.store = lambda address, words: None
        for step in range(1, 9):
            await device.write(SetPoint(70000 + 100 * step, COMMAND.q_var))
            await asyncio.sleep(0.05)
        assert await device.audit() == "WSet reads 70000, not 70800"


class Busy(SunSpec):
    def __init__(self, code, pattern):
        super().__init__()
        self.code, self.pattern, self.refused = code, pattern, 0

    def answer(self, unit, request):
        if next(self.pattern):
            self.refused += 1
            return bytes([request[0] | 0x80, self.code])
        return super().answer(unit, request)


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@pytest.mark.parametrize("code", [6, 11])
@in_loop
async def test_a_busy_device_is_asked_again(code, transport):
    inverter = Busy(code, itertools.cycle([False] * 6 + [True]))
    await works(inverter, transport)
    assert inverter.refused > 5


@in_loop
async def test_a_write_is_not_asked_again_once_it_is_stale():
    inverter = Busy(6, itertools.repeat(True))
    async with inverter.tcp() as url, Devices(PATIENT_S) as devices:
        port = devices.port(url, Quirks())
        with pytest.raises(DeviceError, match="device busy"):
            await port.read(3, 40000, 2)
        reads, inverter.refused = inverter.refused, 0
        with pytest.raises(DeviceError, match="device busy"):
            await port.write(16, 40000, b"\0\0")
    assert inverter.refused <= 6 < reads


@pytest.mark.parametrize("function", [6, 16])
@pytest.mark.parametrize(("transport", "echo"), [("rtu", True), ("rtu_tcp", True), ("rtu_tcp", False)])
@in_loop
async def test_converters_and_echoing_adapters(transport, echo, function, tmp_path):
    inverter = SunSpec()
    inverter.echo = echo
    await works(inverter, transport, sunspec(tmp_path, f"modbus.write_function = {function}"))


@pytest.mark.parametrize("transport", ["rtu", "rtu_tcp"])
@in_loop
async def test_an_echo_is_never_taken_for_the_reply_to_function_6(transport):
    device = Awkward({0: 1, 1: 2})
    device.echo, device.functions = True, {3}
    async with getattr(device, transport)() as url, Devices(1) as devices:
        port = devices.port(url, Quirks())
        with pytest.raises(DeviceError, match="illegal function"):
            await port.write(6, 0, b"\0\7")
        device.lost = 1
        with pytest.raises(DeviceError, match="only the adapter's echo"):
            await port.write(6, 0, b"\0\7")


@in_loop
async def test_one_socket_has_one_framing():
    async with Devices(1) as devices:
        devices.port("tcp://127.0.0.1:1/1", Quirks())
        with pytest.raises(InputError, match="other framing"):
            devices.port("rtu+tcp://127.0.0.1:1/2", Quirks())


@in_loop
async def test_a_pause_follows_every_connection(tmp_path):
    inverter = SunSpec()
    inverter.deaf_s = 0.1
    async with inverter.driven("tcp", sunspec(tmp_path, "modbus.connect_pause_s = 0.5")) as device:
        await device.close()
        assert (await device.read())[:5] == HEALTHY
    assert inverter.connections == 2


@in_loop
async def test_the_serial_link_for_windows_works_without_the_loop_watching_the_port(monkeypatch):
    inverter = SunSpec()
    async with Devices(PATIENT_S) as devices:
        async with inverter.rtu() as url:
            monkeypatch.setattr("hil.host.WINDOWS", True)
            monkeypatch.setattr(asyncio.get_running_loop(), "add_reader", None)
            port = devices.port(url, Quirks())
            await port.write(6, 40000, b"\0\7")
            port.close()
            assert await port.read(3, 40000, 1) == b"\0\7"
        with pytest.raises(DeviceError, match="serial port"):
            await port.read(3, 40000, 1)


def without(inverter, model, offsets):
    for offset in offsets:
        del inverter.holding[inverter.models[model].address + offset]
    return inverter


@pytest.mark.parametrize(
    ("model", "offsets"), [(701, range(19, 41)), (701, [37]), (701, range(41, 113)), (704, range(2, 14))]
)
@in_loop
async def test_holes_are_read_around(model, offsets):
    await works(without(SunSpec(), model, offsets))


@in_loop
async def test_a_device_that_refuses_long_reads_gets_short_ones():
    inverter = SunSpec()
    inverter.max_block = 40
    await works(inverter)


@in_loop
async def test_max_gap_keeps_even_discovery_out_of_unused_points(tmp_path):
    inverter = SunSpec()
    await works(inverter, "tcp", sunspec(tmp_path, "modbus.max_gap = 4"))
    counters = inverter.models[701].address + 25
    assert not [1 for _, function, at, count in inverter.log if function == 3 and at <= counters < at + count]


@in_loop
async def test_the_low_word_first_is_named_and_then_read(tmp_path):
    inverter = SunSpec().with_low_word_first()
    with pytest.raises(DeviceError, match='word_order = "low-first"'):
        await works(inverter)
    path = sunspec(tmp_path, 'modbus.word_order = "low-first"')
    await works(inverter, "tcp", path)
    assert (inverter.register("m704_WSet").address, [7000, 0]) in inverter.writes
    with pytest.raises(DeviceError, match='word_order = "high-first"'):
        await works(SunSpec(), "tcp", path)


@pytest.mark.parametrize("off", [-2, -1, 1, 2])
@pytest.mark.parametrize("model", [64990, 701, 702, 704, 715])
@in_loop
async def test_a_wrong_model_length_is_seen_through(model, off):
    inverter = SunSpec()
    inverter.holding[inverter.models[model].address + 1] += off
    inverter.append(705, 0, 0, 0)
    async with inverter.driven() as device:
        assert (device.layout.models, inverter.info.cannot_arm) == ((*inverter.models, 705), ())


@in_loop
async def test_a_chain_that_cannot_be_followed_is_the_first_reason_given():
    inverter = SunSpec()
    inverter.holding[inverter.models[64990].address + 1] += 30
    async with inverter.driven():
        assert "model 64990's length of 35 may be wrong" in inverter.info.cannot_arm[0]


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@in_loop
async def test_silence_past_the_last_model_ends_the_chain(transport):
    inverter = SunSpec()
    end, answer = max(inverter.holding) - 1, inverter.answer

    def silent_at_the_end(unit, request):
        inverter.lost = struct.unpack_from(">H", request, 1)[0] >= end
        return answer(unit, request)

    inverter.answer = silent_at_the_end
    await works(inverter, transport, None, 0.7)
    assert f"falls silent at register {end}" in inverter.info.unchecked[0]


@in_loop
async def test_an_unlock_code_goes_first(tmp_path):
    class Locked(SunSpec):
        def answer(self, unit, request):
            if request[0] == 16 and request[1:3] != b"\0\7" and self.holding[7] != 1234:
                return b"\x90\x04"
            return super().answer(unit, request)

    inverter = Locked()
    inverter.holding[7] = 0
    await works(inverter, "tcp", sunspec(tmp_path, "control.prepare = [{ address = 7, value = 1234 }]"))


@in_loop
async def test_an_islanded_inverter_runs_and_has_no_alarm():
    inverter = SunSpec(m701_ConnSt=0, m701_Alrm=1 << 4)
    async with inverter.driven() as device:
        assert (await device.read())[6:8] == (True, None)
        inverter.set(m701_Alrm=1 << 4 | 1 << 2)
        assert (await device.read()).alarm == "AC_DISCONNECT"
    async with SunSpec(m701_ConnSt=0, m701_Alrm=1 << 4, m701_DERMode=1).driven() as device:
        assert (await device.read())[6:8] == (False, "GRID_DISCONNECT")


@pytest.mark.parametrize(
    ("points", "line", "mode", "point", "count", "doubted"),
    [
        ({"m704_VarSetMod": 4}, "", 4, "VarSet", -2000, False),
        ({"m704_VarSetMod": 3}, "", 0, "VarSetPct", -2500, False),
        ({"m704_VarSetMod": 0}, "", 0, "VarSetPct", -2500, False),
        ({"m704_VarSetMod": 0}, "control.vars_mode = 3", 3, "VarSet", -2000, False),
        (
            {"m704_VarSetMod": 3, "m704_VarSet_SF": None},
            "control.vars_mode = 4",
            3,
            "VarSetPct",
            -2000,
            False,
        ),
        ({"m704_VarSetMod": 0, "m704_VarSetPct_SF": None}, "", 4, "VarSet", -2000, True),
    ],
)
@in_loop
async def test_no_var_mode_is_guessed_in_silence(points, line, mode, point, count, doubted, tmp_path):
    inverter = SunSpec(m702_WMax=8000, **points)
    async with inverter.driven("tcp", sunspec(tmp_path, line)) as device:
        await device.arm(SAFE, 1)
        await device.write(COMMAND)
    assert (inverter.get("m704_VarSetMod"), inverter.get(f"m704_{point}")) == (mode, count)
    assert any("vars_mode" in doubt for doubt in inverter.info.unchecked) == doubted


@in_loop
async def test_var_mode_3_with_no_way_round_is_refused():
    inverter = SunSpec(m704_VarSetMod=3, m704_VarSetPct_SF=None)
    async with inverter.driven():
        assert ["give vars_mode" in reason for reason in inverter.info.cannot_arm] == [True]


@pytest.mark.parametrize(
    ("model", "words", "function"),
    [
        (705, [1, 0, 0], "volt-var"),
        (706, [1, 0, 0], "volt-watt"),
        (711, [1, 0, 0], "frequency-watt"),
        (712, [1, 0, 0], "watt-var"),
        (126, [1, 1, 0], "volt-var"),
        (127, [0, 0, 0, 0, 1], "frequency-watt"),
        (134, [1, 1, 0], "frequency-watt"),
        (None, [], "ramp"),
    ],
)
@in_loop
async def test_curves_and_ramps_bar_arming_unless_the_map_tolerates_them(model, words, function, tmp_path):
    inverter = SunSpec() if model else SunSpec(m704_WRmp=0, m704_VarRmp=10)
    if model:
        inverter.append(model, *words)
    async with inverter.driven():
        assert [f'tolerate = ["{function}"]' in reason for reason in inverter.info.cannot_arm] == [True]
    await works(inverter, "tcp", sunspec(tmp_path, f'control.tolerate = ["{function}"]'))
    assert "its map tolerates" in inverter.info.unchecked[0]


@pytest.mark.parametrize(
    ("points", "said"),
    [
        ({"m715_LocRemCtl": 1}, "LocRemCtl reads 1, not 0"),
        ({"m704_PFWInjEna": 1}, "PFWInjEna reads 1, not 0"),
        ({"m704_WMaxLimPct": 50}, "WMaxLimPct reads 50, not 100"),
        ({"m704_WRmp": 5}, "WRmp reads 5, not 0"),
        ({"m702_WMax": 5000}, "WMax reads 50000, not 100000"),
        ({}, "Ena of model 705 reads 1, not 0"),
    ],
)
@in_loop
async def test_the_audit_sees_a_rival_or_a_new_base_within_a_round(points, said):
    cap = {"m704_WMaxLimPctEna": 1, "m704_WMaxLimPct": 100, "m704_WMaxLimPct_SF": 0}
    inverter = SunSpec(m704_WSet_SF=None, m704_PFWInjEna=0, m704_WRmp=0, **cap)
    curve = inverter.append(705, 0, 0, 0)
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        inverter.set(**points)
        inverter.holding[curve + 2] = int(not points)
        assert {await device.audit() for _ in range(3)} - {None} == {said}
        with pytest.raises(DeviceError, match=said):
            await device.arm(SAFE, 1)
