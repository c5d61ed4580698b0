"""230 V and split-phase 240 V devices. Each gives 3,910 W, which is 17 A at 230 V."""

from dataclasses import replace

import pytest

from hil.devices.consistency import current_misfit
from hil.devices.device import DeviceError, SetPoint
from hil.devices.probe import probe
from tests.hil.devices.awkward import BASE, Awkward, SunSpec, in_loop, write_map

ONE = replace(BASE, voltage_v=230, phases=1)
POINTS = ("A", "AL1", "AL2", "AL3", "LLV", "LNV", "VL1", "VL2", "VL3", "VL1L2", "VL2L3", "VL3L1")


def wired(kind, unused, nominal=2300, **counts):
    """Counts are tenths. `unused` is what it shows in the points that it has no use for."""
    points = {f"m701_{name}": counts.get(name, unused) for name in POINTS}
    return SunSpec(m701_ACType=kind, m701_W=391, m701_Var=0, m702_VNom=nominal, **points)


@pytest.mark.parametrize("unused", [None, 0])
@pytest.mark.parametrize(
    ("kind", "counts", "volts", "amperes"),
    [
        (0, {"LNV": 2300, "AL1": 170}, 230, 17),
        (0, {"LLV": 2400, "LNV": 1200, "AL1": 163}, 240, 16.3),
        (1, {"LLV": 2400, "LNV": 1200, "AL1": 100, "AL2": 226}, 240, 22.6),
        (1, {"LNV": 1200, "VL1": 1190, "VL2": 1210, "AL1": 163, "AL2": 163}, 240, 16.3),
    ],
)
@in_loop
async def test_sunspec_is_read_between_the_two_conductors(kind, counts, volts, amperes, unused):
    inverter = wired(kind, unused, **counts)
    async with inverter.driven(base=ONE) as device:
        reading = await device.read()
    assert inverter.info.cannot_arm == ()
    assert (reading.voltage_v, reading.current_a) == pytest.approx((volts, amperes))


@pytest.mark.parametrize(
    ("kind", "base", "said"),
    [
        (0, BASE, "not a three-phase device, but single-phase (ACType)"),
        (1, BASE, "not a three-phase device, but split-phase (ACType)"),
        (2, ONE, "not a one-phase device, but three-phase (ACType)"),
    ],
)
@in_loop
async def test_wiring_that_contradicts_the_bench_is_refused_by_name(kind, base, said):
    inverter = SunSpec(m701_ACType=kind)
    async with inverter.driven(base=base) as device:
        with pytest.raises(DeviceError, match=f"base.phases = {base.phases}") as refusal:
            await device.arm(SetPoint(0, 0), 1)
    assert said in str(refusal.value)
    assert inverter.writes == []


@in_loop
async def test_wiring_that_is_not_reported_is_the_bench_s_and_said_to_be():
    inverter = wired(None, None, LNV=2300, A=170)
    async with inverter.driven(base=ONE) as device:
        assert (await device.read())[2:5:2] == pytest.approx((230, 17))
    assert "it does not say how it is wired (ACType), and is taken as single-phase" in inverter.info.unchecked


@in_loop
async def test_probe_tells_what_the_bench_needs():
    async with wired(1, 0, nominal=1200, LLV=2400, LNV=1200, AL1=163, AL2=163, A=326).tcp() as url:
        found = await probe(url, watch_s=0)
    assert (found["ratings"]["wiring"], found["ratings"]["line_voltage_v"]) == ("split-phase", 240)
    assert (found["control"]["can_arm"], found["doubts"]) == (True, [])
    assert "phases = 1 under [base]" in found["bench_entry"]


@pytest.mark.parametrize(
    ("wiring", "read"), [("single-phase", (120, 32)), ("split-phase", (240, 16)), ("three-phase", None)]
)
@in_loop
async def test_a_map_gives_its_wiring(tmp_path, wiring, read):
    text = f"""
        device.wiring = "{wiring}"
        modbus.first_address = 0
        measure.phase_voltage = {{ address = 0, type = "uint16" }}
        measure.total_current = {{ address = 1, type = "uint16" }}
    """
    inverter = Awkward({0: 120, 1: 32})
    async with inverter.driven(map_path=write_map(tmp_path, text), base=ONE) as device:
        reading = await device.read()
    assert any("wiring under [device]" in each for each in inverter.info.cannot_arm) == (read is None)
    assert read is None or (reading.voltage_v, reading.current_a) == read


def test_one_leg_can_carry_twice_the_mean_and_one_of_three_phases_three_times():
    assert current_misfit(2.0, 1.0, 1.0, phases=1) is None
    assert current_misfit(3.0, 1.0, 1.0, phases=3) is None
    assert "current reads 3.00" in current_misfit(3.0, 1.0, 1.0, phases=1)
