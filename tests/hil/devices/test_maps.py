import math
import re
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.devices.device import DeviceError, SetPoint
from hil.devices.maps.read import load_map
from hil.devices.poll import plan
from hil.devices.registers import TYPES, Register
from hil.errors import InputError
from tests.hil.devices.awkward import SWAPPED_MAP, Awkward, in_loop, write_map

SAFE = SetPoint(45000, 16500)
HEAD = """
[device]
rating_kva = 50
grid_forming = true
[modbus]
first_address = 0
word_order = "high-first"
"""
MEASURE = """
[measure]
p = { address = 0, type = "int16", scale = 10 }
q = { address = 1, type = "int16", scale = 10 }
voltage = { address = 2, type = "uint16" }
frequency = { address = 3, type = "uint16" }
"""
CONTROL = """
[control]
p = { address = 10, type = "int16", scale = 0.01, percent = true }
q = { address = 11, type = "int16", scale_register = 12 }
reverts_to_nominal = true
"""


def blank():
    return Awkward(dict.fromkeys(range(30), 0) | {12: 1})


@pytest.mark.parametrize(
    ("entry", "words", "value"),
    [
        ('type = "int16", scale = 0.1', [0xFFFF], -0.1),
        ('type = "uint16", sign = -1', [0x8000], -32768),
        ('type = "uint16", missing = []', [0xFFFF], 65535),
        ('type = "int16", missing = [0xFFFF, 9999]', [0xFFFF], None),
        ('type = "int16", missing = [0xFFFF, 9999]', [9999], None),
        ('type = "int32"', [0xFFFE, 0x7960], -100000),
        ('type = "uint32", word_order = "low-first"', [0x86A0, 0x0001], 100000),
        ('type = "int64"', [0xFFFF, 0xFFFF, 0xFFFE, 0x7960], -100000),
        ('type = "uint64", word_order = "low-first", scale = 1e-10', [4, 3, 2, 1], 0x0001000200030004 / 1e10),
        ('type = "float32"', [0x4248, 0x0000], 50),
        ('type = "float32", word_order = "low-first"', [0x0000, 0x7FC0], None),
        ('type = "float32", missing = [-999.9]', struct.unpack(">2H", struct.pack(">f", -999.9)), None),
        ('type = "float64", word_order = "low-first"', [0, 0, 0, 0x4049], 50),
        ('type = "int16", scale = 0.1, percent = true', [500], 25000),
        ('type = "int16", scale_register = 7', [1234, 0, 0xFFFE], 12.34),
        ('type = "int16", scale_register = 6', [1234, 0x8000], None),
    ],
)
@in_loop
async def test_each_way_of_keeping_a_number(entry, words, value, tmp_path):
    path = write_map(tmp_path, HEAD + f'[measure]\np = {{ address = 5, table = "input", {entry} }}')
    async with Awkward({}, dict(enumerate(words, 5))).driven(map_path=path) as device:
        assert (await device.read()).p_w == pytest.approx(value)


@given(
    st.sampled_from(list(TYPES)),
    st.booleans(),
    st.sampled_from([0.01, 1.0, -10.0, 45.0]),
    st.floats(allow_nan=True) | st.floats(-4e5, 4e5),
)
def test_a_value_is_rounded_by_half_a_step_or_refused_but_never_wraps(kind, swapped, scale, value):
    register = Register("p", 0, kind, low_word_first=swapped, scale=scale, missing=TYPES[kind].markers)
    count = register.count(value)
    if count is None:
        assert (
            not register.number.low + 1 <= value / scale <= register.number.high - 1 or value / scale > 2**62
        )
    else:
        error = abs(register.unpack(register.pack(count)) * scale - value)
        assert error <= register.step(value) / 2 + 1e-15 * abs(value) + 1e-40
    if math.isfinite(value):
        held = register.unpack(register.pack(register.saturated(value)))
        assert held not in register.missing
        assert held * math.copysign(1, value / scale) >= 0


@given(st.sets(st.integers(0, 60), min_size=1), st.integers(4, 40), st.integers(0, 10))
def test_requests_cover_each_value_with_its_factor_and_keep_to_the_limits(slots, max_block, max_gap):
    registers = [Register(str(n), 4 * n, "int32", scale_address=4 * n + 3 if n % 2 else None) for n in slots]
    blocks = plan(registers, max_block, max_gap)
    assert sorted(r.address for block in blocks for r in block.registers) == sorted(4 * n for n in slots)
    for block in blocks:
        wanted = {address for register in block.registers for address in register.span}
        marks = "".join("x" if block.address + i in wanted else "." for i in range(block.count))
        assert marks.count("x") == len(wanted)
        assert block.count <= max_block
        assert "." * (max_gap + 1) not in marks


@in_loop
async def test_the_example_counts_from_one_swaps_words_and_turns_var():
    words = [0x86A0, 0x0001, 0x4E20, 0x0000, 4795, 0x0000, 0x4270, 1234, 0xFFFF, 5, 0x0010, 0x0000, 77]
    inverter = Awkward(dict.fromkeys(range(200, 212), 0), dict(enumerate(words, 100)))
    async with inverter.driven("rtu", SWAPPED_MAP) as device:
        reading = await device.read()
        await device.arm(SAFE, 1)
        inverter.log.clear()
        await device.write(SetPoint(70000, 20000))
    assert reading[:5] == pytest.approx((100000, -20000, 479.5, 60, 123.4))
    assert reading[5:9] == (None, True, "alarm code 16 (0x10)", 77)
    assert inverter.log == [(1, 16, 200, [0x1170, 0x0001, 0xB1E0, 0xFFFF])]
    assert [inverter.holding[at] for at in range(204, 211)] == [45000, 0, 0xBF8C, 0xFFFF, 10, 2, 1]
    assert not inverter.info.emulated


@in_loop
async def test_ordered_writes_and_a_watchdog(tmp_path):
    steps = """
    revert_s = 1
    watchdog = { address = 13, type = "uint16", value = 0xA5 }
    prepare = [{ address = 20, type = "uint32", value = 0x12345678, check = false }]
    enable = [{ address = 23, value = 2 }, { address = 22, value = 1 }]
    release = [{ address = 22, value = 0 }]
    before_write = [{ address = 24, value = 0 }]
    after_write = [{ address = 24, value = 1, check = false }]
    """
    inverter = blank()
    inverter.before_read = lambda: inverter.holding.update({20: 0, 21: 0, 24: 0})
    path = write_map(tmp_path, HEAD + "write_function = 6" + MEASURE + CONTROL + steps)
    async with inverter.driven(map_path=path) as device:
        await device.arm(SAFE, 1)
        armed = [(address, word) for address, (word,) in inverter.writes]
        await device.release()
    unlock, set_points = [(20, 0x1234), (21, 0x5678)], [(24, 0), (10, 9000), (11, 1650), (24, 1)]
    assert armed == [*unlock, *set_points, (13, 0xA5), (23, 2), (22, 1)]
    assert inverter.writes[-1] == (22, [0])


@in_loop
async def test_a_fixed_revert_time_must_not_exceed_the_bench_s(tmp_path):
    inverter = blank()
    async with inverter.driven(
        map_path=write_map(tmp_path, HEAD + MEASURE + CONTROL + "revert_s = 5")
    ) as device:
        with pytest.raises(DeviceError, match="reverts after 5 s, but the bench counts on 1 s"):
            await device.arm(SAFE, 1)
    assert inverter.writes == []


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("grid_forming = true", "", "grid-forming"),
        ("revert_s = 1", "", "no revert timer"),
        ("reverts_to_nominal = true", "", "what it reverts to"),
        ("[modbus]", "[modbus]\ncyclic_writes = false", "forbids cyclic writes"),
        ('frequency = { address = 3, type = "uint16" }', "", "reports no frequency"),
        ("scale_register = 12", "scale = 0.1", "q cannot hold"),
        ('address = 10, type = "int16"', 'address = 8, type = "int32"', "half of a value"),
        (CONTROL + "revert_s = 1", "", "no [control] table"),
    ],
)
@in_loop
async def test_each_reason_against_arming(old, new, reason, tmp_path):
    text = HEAD + "write_function = 6" + MEASURE + CONTROL + "revert_s = 1"
    inverter = blank()
    async with inverter.driven(map_path=write_map(tmp_path, text.replace(old, new))):
        assert [reason in each for each in inverter.info.cannot_arm] == [True]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade droopguard"),
        ("format = 1", "sunspec = true", "device comes from the device itself"),
        ("word_order", "wordorder", 'Did you mean "word_order"'),
        ('word_order = "low-first"', "", "word_order is missing, and measure.p has 2 words"),
        ("first_address = 1", "", "first_address is missing"),
        ("address = 101", "address = 0", "measure.p: address is 0, but must be at least 1"),
        ("address = 101", "address = 65536", "at most 65535"),
        ("address = 103", "address = 102", "measure.q: register 102 already belongs to measure.p"),
        ("address = 210", "address = 204", "control.enable #1: register 204 already belongs to control.q"),
        ('type = "float32"', 'type = "float"', 'type is "float", but must be one of'),
        ("scale = 0.1", "scale = 0", "scale is 0"),
        ("scale_register = 109", "scale_register = 190", "max_block is 32"),
        ("scale_register = 109", "scale_register = 105", "already belongs to measure.voltage"),
        ("values = [4, 5]", "values = 4", "must be a list"),
        ("values = [4, 5]", "values = []", "is empty"),
        ("value = 2 ", "value = 70000 ", "at most 65535"),
        ("address = 201,", 'address = 201, table = "input",', 'control.p: unknown key "table"'),
        ("\nq_revert =", "\n#", "q_revert is missing, and p_revert needs it"),
        ("\nq = { address = 203", "\n#", "control: q is missing"),
        ("\nenable =", "\nrevert_s = 1\nenable =", "Remove it, or revert_time"),
        ("write_function = 16", "write_function = 10", "one of 6, 16"),
    ],
)
def test_a_bad_map_names_file_key_and_cure(old, new, message, tmp_path):
    text = SWAPPED_MAP.read_text()
    assert old in text
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load_map(write_map(tmp_path, text.replace(old, new, 1)), None)
    assert str(caught.value).startswith(str(tmp_path / "map.toml"))


def test_percent_is_of_the_bench_s_rating_if_the_map_has_none(tmp_path):
    path = write_map(tmp_path, HEAD.replace("rating_kva = 50", "") + MEASURE + CONTROL)
    assert load_map(path, 20e3).control.set_points[0].scale == 2
    with pytest.raises(InputError, match="Add rating_kva"):
        load_map(path, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_map_saved_on_windows_reads_the_same(encoding, tmp_path):
    (tmp_path / "map.toml").write_text(SWAPPED_MAP.read_text(), encoding=encoding, newline="\r\n")
    assert load_map(tmp_path / "map.toml", None) == load_map(SWAPPED_MAP, None)
