"""Devices whose replies mislead: zeros, other ids, markers, odd echoes, torn values, wrong lengths."""

import asyncio
import itertools
import random
import struct

import pytest

from hil.cli import main
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.devices.layout import Quirks
from hil.devices.probe import probe
from hil.errors import InputError
from tests.hil.devices.awkward import PATIENT_S, SWAPPED_MAP, Awkward, SunSpec, dumped, in_loop, write_map
from tests.hil.devices.test_habits import HEALTHY, SAFE, sunspec, works

pytestmark = pytest.mark.sockets


def changing(device, change):
    """`change` gets each request and its right reply, and gives the reply to send."""
    answer = device.answer
    device.answer = lambda unit, request: change(request, answer(unit, request))
    return device


class Mapped(Awkward):
    """The device of swapped-words.toml, at 3 kW, 480 V and 60 Hz."""

    def __init__(self):
        super().__init__(dict.fromkeys(range(200, 212), 0), dict.fromkeys(range(100, 113), 0))
        self.inputs |= {104: 4800, 107: 36, 108: 0xFFFF, 109: 4}
        self.put(100, "i", 3000)
        self.put(105, "f", 60)

    def put(self, address, code, value):
        self.inputs[address + 1], self.inputs[address] = struct.unpack(">HH", struct.pack(">" + code, value))


@pytest.mark.parametrize("first", range(4))
@in_loop
async def test_a_reply_of_all_zeros_is_believed_by_nothing_from_discovery_to_release(first):
    turns = itertools.count(first)

    def zeroed(request, reply):
        return reply[:2] + bytes(len(reply) - 2) if reply[0] == 3 and next(turns) % 4 == 0 else reply

    inverter = changing(SunSpec(), zeroed)
    await works(inverter)
    assert inverter.info.manufacturer == "Acme" and "cut short" not in str(inverter.info.unchecked)


@in_loop
async def test_zeros_that_the_next_replies_confirm_are_a_reading_and_cost_no_further_requests():
    inverter = Mapped()
    async with inverter.driven("tcp", SWAPPED_MAP) as device:
        inverter.inputs = dict.fromkeys(inverter.inputs, 0)
        reading = await device.read()
        assert (reading.voltage_v, reading.running) == (0, False)
        inverter.log.clear()
        await device.read()
        assert len(inverter.log) == 1


@pytest.mark.parametrize("other", [lambda _: 0, lambda _: 1, lambda own: own + 1, lambda own: own - 1])
@in_loop
async def test_another_transaction_id_is_named_and_a_map_allows_it(other, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.devices.probe._TIMEOUT_S", 0.5)
    inverter = SunSpec()
    inverter.mangle = lambda frame: other(int.from_bytes(frame[:2])).to_bytes(2) + frame[2:]
    async with inverter.tcp() as url:
        instead = (await probe(url, watch_s=0))["instead"]
    assert "answered with transaction id" in instead["error"] and "no reply" not in instead["error"]
    await works(inverter, "tcp", write_map(tmp_path, instead["map"]))


@pytest.mark.parametrize("fate", ["late", "lost"])
@in_loop
async def test_without_transaction_ids_a_late_reply_is_still_never_taken_for_a_later_request(fate):
    device = Awkward({address: address + 1 for address in range(20)})
    device.mangle = lambda frame: bytes(2) + frame[2:]
    async with device.tcp() as url, Devices(0.5) as devices:
        port = devices.port(url, Quirks(check_transaction_id=False))
        setattr(device, fate, 1)
        with pytest.raises(DeviceError, match="no reply"):
            await port.read(3, 0, 2)
        assert [await port.read(3, at, 2) for at in (4, 8)] == [b"\0\5\0\6", b"\0\x09\0\x0a"]


@pytest.mark.parametrize("others", [None, 11, 4, 2])
@in_loop
async def test_probe_says_whether_anything_answered_and_can_search_every_unit(others, monkeypatch):
    monkeypatch.setattr("hil.devices.search._PAUSE_S", 0.01)
    for module in ("probe", "search"):
        monkeypatch.setattr(f"hil.devices.{module}._TIMEOUT_S", 0.25)
    monkeypatch.setattr("hil.devices.search._COMMON_UNITS", (1, 2))
    inverter, unit = SunSpec(), 4 if others is None else 41
    answer = inverter.answer
    inverter.units = {unit} if others is None else None
    inverter.answer = lambda to, request: answer(to, request) if to == unit else bytes([0x83, others])
    async with inverter.tcp() as url:
        heard = "Nothing answered" if others is None else "Something answered"
        with pytest.raises(DeviceError, match=f"{heard}.*--search-units"):
            await probe(url, watch_s=0)
        findings = await probe(url, watch_s=0, all_units=True)
    assert findings["instead"]["url"] == url.removesuffix("1") + str(unit) and not inverter.writes


@in_loop
async def test_the_command_searches_the_units(monkeypatch, capsys):
    monkeypatch.setattr("hil.devices.search._PAUSE_S", 0.0)
    monkeypatch.setattr("hil.devices.search._COMMON_UNITS", (1, 2))
    monkeypatch.setattr("hil.devices.probe._ENOUGH_CHANGES", 0)
    inverter = SunSpec()
    answer = inverter.answer
    inverter.answer = lambda to, request: answer(to, request) if to == 17 else b"\x83\x0b"
    async with inverter.tcp() as url:
        assert await asyncio.to_thread(main, ["probe", url, "--search-units"]) == 3
    assert f"It answered at {url}7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("points", "line", "field"),
    [
        ({"m701_W": 0x7FFF}, "", 0),
        ({"m701_Var": 0x7FFF}, "", 1),
        ({"m701_Hz": 0x7FFFFFFF}, "", 3),
        ({"m701_Hz": 0x80000000}, "", 3),
        ({"m701_LLV": 0x7FFF}, "", 2),
        ({"m701_LLV": 0x8000}, "", 2),
        ({"m701_W": -9999}, "modbus.missing = [-9999]", 0),
        ({"m701_W": -2}, "modbus.missing = [0xFFFE]", 0),
        ({"m701_LLV": 0xFFFE}, "modbus.missing = [0xFFFE]", 2),
        ({"m701_Hz": 0xFFFFFFFD}, "modbus.missing = [6000, 0xFFFFFFFD]", 3),
    ],
)
@in_loop
async def test_a_makers_marker_is_no_measurement(points, line, field, tmp_path):
    inverter = SunSpec()
    async with inverter.driven("tcp", sunspec(tmp_path, line)) as device:
        assert (await device.read())[:5] == HEALTHY
        inverter.set(**points)
        assert [index for index, value in enumerate((await device.read())[:5]) if value is None] == [field]


@in_loop
async def test_a_marker_in_the_first_read_leaves_the_other_registers_to_stand_in():
    async with SunSpec(m701_LLV=0x7FFF).driven() as device:
        assert (await device.read())[:5] == HEALTHY


@in_loop
async def test_a_count_that_an_inverter_can_reach_is_no_marker():
    async with SunSpec(m701_LLV=0x7FFF, m701_V_SF=-2).driven() as device:
        assert (await device.read()).voltage_v == pytest.approx(327.67)


def test_zero_cannot_be_named_a_marker(tmp_path):
    with pytest.raises(InputError, match="missing holds 0"):
        asyncio.run(probe("tcp://127.0.0.1:1/1", sunspec(tmp_path, "modbus.missing = [0]")))


@pytest.mark.parametrize(
    ("address", "code", "value", "said"),
    [
        (100, "i", 999_999_999, "active power reads 1e\\+09 W"),
        (102, "i", -9_999_999, "reactive power"),
        (105, "f", 3.4e38, "frequency"),
        (105, "f", -9999, "frequency reads -9999 Hz"),
    ],
)
@in_loop
async def test_an_impossible_value_is_never_a_reading(address, code, value, said):
    inverter = Mapped()
    async with inverter.driven("tcp", SWAPPED_MAP) as device:
        inverter.put(address, code, value)
        with pytest.raises(DeviceError, match=f"{said}.*impossible.*`missing`"):
            await device.read()


@in_loop
async def test_one_impossible_value_is_read_again_and_a_broken_limit_is_still_a_reading():
    inverter, voltages = Mapped(), iter([60000, 6500])
    async with inverter.driven("tcp", SWAPPED_MAP) as device:
        inverter.put(100, "i", 250_000)
        await device.read()
        inverter.before_read = lambda: inverter.inputs.update({104: next(voltages)})
        assert (await device.read())[:3] == pytest.approx((250_000, 0, 650))


@pytest.mark.parametrize(
    ("address", "code", "field", "values"),
    [(100, "i", 0, (-300, 300)), (100, "i", 0, (65500, 65600)), (105, "f", 3, (59.999, 60.001))],
)
@in_loop
async def test_a_torn_value_is_read_until_the_reads_agree(address, code, field, values):
    inverter, draw, torn = Mapped(), random.Random(1), [False]

    def update():
        """In half of the replies that follow a whole one, one word is still that of the value before."""
        inverter.put(address, code, values[0])
        at = address + draw.randrange(2)
        old = inverter.inputs[at]
        inverter.put(address, code, values[1])
        torn.append(not torn[-1] and draw.random() < 0.5)
        if torn[-1]:
            inverter.inputs[at] = old

    async with inverter.driven("tcp", SWAPPED_MAP) as device:
        inverter.put(address, code, values[0])
        await device.read()
        inverter.before_read = update
        assert [(await device.read())[field] for _ in range(50)] == pytest.approx([values[1]] * 50)
    assert sum(torn) > 10


ECHOES = {
    "the whole request": lambda request: request + b"\0" * (len(request) == 5),
    "no count": lambda request: request[:3],
    "the function alone": lambda request: request[:1],
    "another count": lambda request: request[:3] + b"\x12\x34",
    "another function": lambda request: b"\6" + request[1:5],
}


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@pytest.mark.parametrize("echo", ECHOES)
@in_loop
async def test_a_write_with_an_unusual_reply_is_read_back(echo, transport):
    inverter = changing(SunSpec(), lambda request, reply: ECHOES[echo](request) if reply[0] == 16 else reply)
    await works(inverter, transport)
    async with inverter.driven(transport) as device:
        await device.arm(SAFE, 1)
        inverter.store = lambda address, words: None
        with pytest.raises(
            DeviceError, match=r"its reply was (10|06).* is usual, and the write does not read"
        ):
            await device.write(SetPoint(1000, 1000))


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@pytest.mark.parametrize("reply", [b"\5\0\3\0\1", b"\5\0\3\xff\0\0\0"])
@in_loop
async def test_a_coil_with_an_unusual_reply_is_read_back(reply, transport):
    device = changing(Awkward({3: 0, 4: 0}), lambda request, right: reply if right[0] == 5 else right)
    async with getattr(device, transport)() as url, Devices(PATIENT_S) as devices:
        port = devices.port(url, Quirks(read_back_s=0))
        await port.write(5, 3, b"\xff\0")
        assert device.coils[3]
        changing(device, lambda request, right: b"\1\1\1" if right[0] == 1 else right)
        with pytest.raises(DeviceError, match=f"its reply was {reply.hex(' ')}"):
            await port.write(5, 3, b"\0\0")


@in_loop
async def test_a_pass_code_with_an_unusual_reply_needs_no_read_back(tmp_path):
    inverter = changing(SunSpec(), lambda request, reply: request if reply[0] == 16 else reply)
    inverter.holding[7], inverter.before_read = 0, lambda: inverter.holding.update({7: 0})
    code = "control.prepare = [{ address = 7, value = 1234, check = false }]"
    await works(inverter, "tcp", sunspec(tmp_path, code))


@pytest.mark.parametrize("beyond", [2, 4, 10, "garbage", "zeros", "closes"])
@pytest.mark.parametrize("stated", [3, 60, 40000])
@in_loop
async def test_the_models_before_a_vendor_model_of_wrong_length_are_used(stated, beyond):
    inverter = SunSpec()
    start = inverter.append(64110, *[701, 7, 103, 9] * 4)
    inverter.holding[start + 1], end = stated, max(inverter.holding)

    def past_the_end(request, reply):
        _, address, count = struct.unpack_from(">BHH", request)
        if 40000 <= address <= end:
            return reply
        if beyond == "closes":
            raise ConnectionError
        if isinstance(beyond, int):
            return bytes([0x83, beyond])
        words = random.Random(address).randbytes(2 * count) if beyond == "garbage" else bytes(2 * count)
        return bytes([3, 2 * count]) + words

    await works(changing(inverter, past_the_end))
    assert any(f"length of {stated} may be wrong" in doubt for doubt in inverter.info.unchecked)


@in_loop
async def test_data_after_a_wrong_length_is_not_taken_for_a_model():
    inverter = dumped("fimer-pvs")
    end = max(at for at, word in inverter.holding.items() if word == 0xFFFF)
    inverter.store(end, [64999, 2, 0, 0, 12345, 0, 701, 40, *[1] * 40])
    async with inverter.tcp() as url:
        findings = await probe(url, watch_s=0)
    assert (
        findings["measurements"]["p_w"] == 141380 and "may be wrong" in findings["control"]["cannot_arm"][0]
    )
