import asyncio
import math
import struct

import pytest

from hil.devices.device import DeviceError, SetPoint
from hil.errors import InputError
from tests.hil.devices.awkward import Awkward, SunSpec, in_loop, write_map

pytestmark = pytest.mark.sockets


SAFE = SetPoint(45000, 16500)
PERCENT_ONLY = {"m704_WSet_SF": None, "m704_VarSet": None}


def moved(inverter, base):
    return Awkward({address - 40000 + base: word for address, word in inverter.holding.items()})


@pytest.mark.parametrize("base", [0, 40000, 50000])
@in_loop
async def test_discovery_at_each_base(base):
    inverter = moved(SunSpec(), base)
    async with inverter.driven() as device:
        reading = await device.read()
        assert not await device.in_use()
    info = inverter.info
    assert (info.manufacturer, info.rating_va, info.voltage_v, info.emulated) == ("Acme", 100e3, 480, False)
    assert info.cannot_arm == ()
    assert info.resolution[:6] == (10, 10, 0.1, 0.01, 0.1, None)
    assert reading[:5] == pytest.approx((45000, 16500, 480, 60, 57.6), rel=1e-3)
    assert reading.angle_rad is None, "the extra block means nothing on another maker's device"
    assert inverter.writes == []


@in_loop
async def test_a_short_model_1_and_a_chain_without_an_end():
    whole = SunSpec()
    words = [whole.holding[address] for address in sorted(whole.holding)]
    words[3] = 65
    inverter = Awkward(dict(enumerate(words[:69] + words[70:-2], 40000)))
    async with inverter.driven() as device:
        assert (await device.read()).frequency_hz == 60
    assert (inverter.info.serial, inverter.info.cannot_arm) == ("inv1", ())


@in_loop
async def test_a_device_without_sunspec_is_told_apart():
    with pytest.raises(DeviceError, match=r"no SunSpec marker .* register map"):
        async with Awkward({0: 7, 1: 7}).driven():
            pass


@in_loop
async def test_float_model_113():
    body = [math.nan] * 23
    body[0], body[7:12], body[13] = 30.0, [230.0, 230.0, 230.0, 6000.0, 50.02], -500.0
    data = b"SunS" + struct.pack(">HH23fH", 113, 60, *body, 4) + bytes(26) + b"\xff\xff\0\0"
    inverter = Awkward(
        {address: word for address, (word,) in enumerate(struct.iter_unpack(">H", data), 40000)}
    )
    async with inverter.driven() as device:
        assert (await device.read())[:5] == pytest.approx((6000, -500, 230 * math.sqrt(3), 50.02, 10))


@pytest.mark.parametrize(
    ("points", "reason"),
    [
        ({"m701_DERMode": 1}, "not grid-forming"),
        ({"m701_DERMode": None}, "does not say that it is grid-forming"),
        ({"m701_ACType": 0}, "not a three-phase device"),
        ({"m701_Hz": None}, "reports no frequency"),
        ({"m704_VarSetRvrtTms": None}, "no revert timer for reactive power (VarSetRvrtTms"),
        ({"m704_WSetRvrt": None}, "no revert timer for active power (WSetRvrt "),
        ({"m704_VarSetEna": None}, "takes no reactive power set-point"),
        ({"m704_PFWInjEna": 1}, "fixed power factor"),
        ({"m704_WMaxLimPctEna": 1, "m704_WMaxLimPct": 70, "m704_WMaxLimPct_SF": 0}, "capped at 70%"),
        ({"m715_LocRemCtl": 1}, "local control"),
        ({"m702_VA_SF": None, "m702_W_SF": None}, "no rating"),
        ({"m704_WSet_SF": -5}, "WSet cannot hold"),
    ],
)
@in_loop
async def test_each_reason_against_arming(points, reason):
    inverter = SunSpec(**points)
    async with inverter.driven() as device:
        assert [reason in each for each in inverter.info.cannot_arm] == [True]
        with pytest.raises(DeviceError, match="cannot be armed"):
            await device.arm(SAFE, 1)
        await device.release()
    assert inverter.writes == []


@in_loop
async def test_every_reason_is_listed(tmp_path):
    inverter = SunSpec(m701_DERMode=1, m704_WSetRvrtTms=None)
    async with inverter.driven(map_path=write_map(tmp_path, "sunspec = true\nmodbus.cyclic_writes = false")):
        assert len(inverter.info.cannot_arm) == 3
        assert "forbids cyclic writes" in inverter.info.cannot_arm[-1]


@in_loop
async def test_the_way_back_is_set_before_control_is_enabled():
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SetPoint(30000, -10000), 3)
    order = [address for address, _ in inverter.writes]
    for name, count in (("WSet", 3000), ("VarSet", -1000)):
        settings = {"EnaRvrt": 1, "Rvrt": count, "RvrtTms": 3, "": count, "Ena": 1}
        assert {suffix: inverter.get(f"m704_{name}{suffix}") for suffix in settings} == settings
        places = [order.index(inverter.register(f"m704_{name}{suffix}").address) for suffix in settings]
        assert places == sorted(places)


@in_loop
async def test_arming_again_first_replaces_the_standing_command():
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        await device.write(SetPoint(90000, 0))
        inverter.log.clear()
        await device.arm(SAFE, 1)
    assert [words for _, words in inverter.writes[:2]] == [[0, 4500], [0, 1650]]


@pytest.mark.parametrize(
    ("present", "mode", "count"), [(4, 0, -2500), (1, 1, -4000), (3, 0, -2500), (2, 0, -2500)]
)
@in_loop
async def test_percent_set_points_use_the_rating_of_their_mode(present, mode, count):
    ratings = {"m702_WMax": 8000, "m702_VarMaxInj": 5000, "m702_VarMaxAbs": 5000}
    inverter = SunSpec(**PERCENT_ONLY, **ratings, m704_VarSetMod=present)
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        await device.write(SetPoint(60000, -20000))
    found = [inverter.get(f"m704_{name}") for name in ("WSetMod", "WSetPct", "VarSetMod", "VarSetPct")]
    assert found == [0, 7500, mode, count]


@in_loop
async def test_the_var_sign_turns_both_reading_and_writing():
    inverter = SunSpec(m701_Var=1000)
    async with inverter.driven(var_sign=-1) as device:
        assert (await device.read()).q_var == -10000
        await device.arm(SAFE, 1)
    assert [inverter.get(f"m704_{name}") for name in ("WSet", "VarSet", "VarSetRvrt")] == [4500, -1650, -1650]


@pytest.mark.parametrize("q_var", [math.nan, math.inf, 400e3, -327680])
@in_loop
async def test_a_set_point_that_does_not_fit_writes_nothing(q_var):
    inverter = SunSpec(**PERCENT_ONLY)
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        inverter.log.clear()
        with pytest.raises(DeviceError, match="VarSetPct cannot hold"):
            await device.write(SetPoint(10000, q_var))
    assert inverter.writes == []


@in_loop
async def test_a_revert_time_is_never_rounded():
    inverter = SunSpec()
    async with inverter.driven() as device:
        with pytest.raises(DeviceError, match=r"steps of 1 s, so it cannot be 0\.4 s"):
            await device.arm(SAFE, 0.4)
    assert inverter.writes == []


@pytest.mark.parametrize(
    ("points", "said"),
    [
        ({"m704_VarSetEna": 0}, "VarSetEna reads 0, not 1"),
        ({"m704_WSetMod": 0}, "WSetMod reads 0, not 1"),
        ({"m704_WSetRvrtTms": 0}, "WSetRvrtTms reads 0, not 1"),
        ({"m704_WSetRvrt": 1}, "WSetRvrt reads 10, not 45000"),
        ({"m704_WSet_SF": 2}, "WSet_SF reads 2, not 1"),
    ],
)
@in_loop
async def test_the_audit_sees_what_another_changed(points, said):
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        inverter.log.clear()
        assert await device.audit() is None
        assert len(inverter.log) == 2, "model 704, and one other in turn"
        inverter.set(**points)
        assert await device.audit() == said


@in_loop
async def test_an_audit_beside_a_write_raises_no_false_alarm():
    async with SunSpec().driven() as device:
        await device.arm(SAFE, 1)
        for step in range(5):
            calls = device.audit(), device.write(SetPoint(1000 * step, -1000 * step)), device.audit()
            assert await asyncio.gather(*calls) == [None] * 3


@in_loop
async def test_release_leaves_the_safe_set_point_even_after_a_restart():
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SetPoint(30000, 0), 1)
        await device.write(SetPoint(90000, 9000))
        inverter.set(m704_WSetEna=0, m704_WSetRvrtTms=0)
        await device.release()
        with pytest.raises(DeviceError, match="not armed"):
            await device.write(SAFE)
    assert [inverter.get(f"m704_{name}") for name in ("WSet", "VarSet", "WSetEna")] == [3000, 0, 1]


@in_loop
async def test_release_fails_if_the_safe_set_point_does_not_read_back():
    inverter = SunSpec()
    async with inverter.driven() as device:
        await device.arm(SAFE, 1)
        await device.write(SetPoint(90000, 9000))
        inverter.store = lambda address, words: None
        with pytest.raises(DeviceError, match="WSet reads 90000, not 45000"):
            await device.release()


@in_loop
async def test_states_and_alarms():
    inverter = SunSpec()
    async with inverter.driven() as device:
        assert (await device.read())[6:8] == (True, None)
        inverter.set(m701_St=0, m701_Alrm=0b10000001 | 1 << 20)
        assert (await device.read())[6:8] == (False, "GROUND_FAULT, OVER_TEMP, bit 20")
        inverter.set(m701_St=None, m701_Alrm=None, m701_DERMode=1)
        assert (await device.read())[6:8] == (True, "no longer grid-forming")


@in_loop
async def test_the_current_is_that_of_the_most_loaded_phase():
    async with SunSpec(m701_AL2=900).driven() as device:
        assert (await device.read()).current_a == 90


@in_loop
async def test_short_reads_of_model_701_watch_its_scale_factors(tmp_path):
    inverter = SunSpec()
    inverter.max_block = 20
    async with inverter.driven(
        map_path=write_map(tmp_path, "sunspec = true\nmodbus.max_block = 20")
    ) as device:
        assert (await device.read()).voltage_v == 480
        await device.arm(SAFE, 1)
        inverter.set(m701_V_SF=0)
        assert await device.audit(at_once=True) == "V_SF reads 0, not -1"


@in_loop
async def test_a_map_s_writes_may_not_touch_the_revert_timer(tmp_path):
    inverter = SunSpec()
    step = f"{{ address = {inverter.register('m704_WSetRvrtTms').address + 1}, value = 0 }}"
    path = write_map(tmp_path, f"sunspec = true\nmodbus.first_address = 0\ncontrol.after_write = [{step}]")
    with pytest.raises(InputError, match="would overwrite WSetRvrtTms"):
        async with inverter.driven(map_path=path):
            pass
