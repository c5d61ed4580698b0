"""What a mapped device says of itself goes into the record. What only its map says is kept apart."""

import struct

import pytest

from hil.devices.maps.read import load_map
from hil.errors import InputError
from tests.hil.devices.awkward import Awkward, in_loop, write_map

MAP = """
[device]
manufacturer = "Example"
model = "GF-100"
model_register = { address = 20, text_registers = 6 }
serial_register = { address = 0, table = "input", type = "uint32" }
firmware_register = { address = 40 }
[modbus]
first_address = 0
word_order = "low-first"
max_block = 4
[measure]
p = { address = 0, type = "int16" }
q = { address = 1, type = "int16" }
voltage = { address = 2, type = "uint16" }
frequency = { address = 3, type = "uint16" }
"""


@pytest.mark.sockets
@in_loop
async def test_text_and_numbers_are_read_and_a_refused_register_is_left_out(tmp_path):
    text = dict(enumerate(struct.unpack(">6H", b"GF-100 Mk2\0\0"), 20))
    device = Awkward({0: 0, 1: 0, 2: 480, 3: 60} | text, {0: 0x86A0, 1: 0x0001})
    device.max_block = 4
    async with device.driven(map_path=write_map(tmp_path, MAP)) as driver:
        info = await driver.connect()
    assert (info.model, info.serial, info.firmware) == ("GF-100 Mk2", "100000", "")
    assert info.stated == {"manufacturer"} and not device.writes


@pytest.mark.quick
@pytest.mark.parametrize(
    ("new", "message"), [('20, type = "uint32"', "Keep one"), ("65534", "address"), ("2", "already belongs")]
)
def test_a_wrong_entry_is_refused(tmp_path, new, message):
    with pytest.raises(InputError, match=message):
        load_map(write_map(tmp_path, MAP.replace("address = 20", f"address = {new}")), None)
