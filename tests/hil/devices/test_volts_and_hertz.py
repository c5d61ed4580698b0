"""Inverters that take V and f. The bench has 100 kVA at 480 V and 60 Hz, 2% and 5% droop, and v0 = 1.01."""

import re

import pytest

from hil.devices.device import SetPoint
from hil.devices.probe import probe
from hil.devices.set_point_error import set_point_misfit
from tests.hil.devices.awkward import Awkward, in_loop, write_map
from tests.support import ROOT

pytestmark = pytest.mark.sockets


VF_MAP = ROOT / "examples/maps/volts-and-hertz.toml"


def inverter_holding(frequency, voltage):
    measured = dict(enumerate([0, 45000, 0, 0, 4800, 60000, 541]))
    return Awkward(measured | dict.fromkeys(range(100, 107), 0) | {100: frequency, 101: voltage})


@pytest.mark.parametrize("var_sign", [1, -1])
@in_loop
async def test_p_and_q_are_written_as_points_of_the_droop_line(var_sign):
    inverter = inverter_holding(60000, 48000)
    async with inverter.driven(map_path=VF_MAP, var_sign=var_sign) as device:
        await device.arm(SetPoint(50e3, 0), 1)
        await device.write(SetPoint(-25e3, 40e3))
        assert await device.audit() is None
    assert [inverter.holding[at] for at in range(100, 104)] == [59700, 49440, 60600, 48480]
    assert inverter.info.set_point_step == pytest.approx((100e3 / 1200, 100e3 / 2400))
    assert inverter.info.set_point_ranges[0] == pytest.approx((-15 / 1.2 * 100e3, 5 / 1.2 * 100e3))


@in_loop
async def test_differences_from_nominal(tmp_path):
    text = VF_MAP.read_text().replace(", range = [45, 65]", "") + "from_nominal = true\n"
    inverter = inverter_holding(0, 0)
    signed = re.sub(r'(address = 10[0-3], type = )"uint16"', r'\1"int16"', text)
    async with inverter.driven(map_path=write_map(tmp_path, signed)) as device:
        await device.arm(SetPoint(-25e3, 40e3), 1)
    assert (inverter.holding[100], inverter.holding[101]) == (0x10000 - 300, 1440)


@pytest.mark.parametrize(
    ("held", "said"),
    [((6000, 48000), "frequency set-point holds 6 Hz"), ((60000, 27710), "voltage set-point holds 277.1 V")],
)
@in_loop
async def test_a_scale_that_the_present_set_point_contradicts_bars_arming(held, said):
    async with inverter_holding(*held).tcp() as url:
        control = (await probe(url, VF_MAP, watch_s=0))["control"]
    assert [said in reason for reason in control["cannot_arm"]] == [True]
    assert (control["frequency_step_hz"], control["voltage_step_v"], control["p_step_w"]) == (
        0.001,
        0.01,
        None,
    )


@pytest.mark.parametrize("droop_error", [0.0, 0.02, 0.3])
@in_loop
async def test_the_tolerance_that_is_asked_for_covers_the_set_point_in_force(droop_error):
    inverter = inverter_holding(60000, 48000)
    async with inverter.driven(map_path=VF_MAP) as device:
        await device.arm(SetPoint(0, 0), 1)
        errors = []
        for p_w in range(-100_000, -99_900, 7):
            await device.write(SetPoint(p_w, 0))
            in_force = (inverter.holding[100] / 1000 - 60) / (1.2 * (1 - droop_error))
            errors.append(abs(in_force - p_w / 100e3))
    refusal = set_point_misfit(inverter.info, 100e3, (1, 1), 1e-4, droop_error)
    enough = float(re.search(r"tolerance.set_point = (\S+) would do", refusal)[1])
    assert 0.85 * enough < max(errors) <= enough
    assert set_point_misfit(inverter.info, 100e3, (1, 1), enough, droop_error) is None
