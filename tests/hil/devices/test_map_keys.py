"""What a map of an inverter that takes V and f may not say."""

import re

import pytest

from hil.devices.maps.read import load_map
from hil.errors import InputError
from tests.hil.devices.awkward import write_map

HEAD = """
modbus.first_address = 0
measure.p = { address = 0, type = "int16" }
[control]
"""
FREQUENCY = 'frequency = { address = 1, type = "uint16" }\n'
BOTH = FREQUENCY + 'voltage = { address = 2, type = "uint16" }\n'


@pytest.mark.parametrize(
    ("control", "words"),
    [
        (FREQUENCY, "voltage is missing"),
        (BOTH + 'p_revert = { address = 3, type = "int16" }', "Keep one pair"),
        (BOTH + 'frequency_revert = { address = 3, type = "int16" }', "voltage_revert is missing"),
        (BOTH.replace("= 1,", "= 1, percent = true,"), 'unknown key "percent"'),
        ("from_nominal = true", "from_nominal is given without frequency"),
    ],
)
def test_it_is_refused(tmp_path, control, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_map(write_map(tmp_path, HEAD + control), 1e5)
