"""Solar inverters that take only a cap, batteries and gensets, as Modbus devices."""

import asyncio
import re
import struct
import tomllib
from contextlib import asynccontextmanager

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from hil.bench.read_bench import load_bench
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.devices.layout import Role
from hil.devices.maps.read import load_map
from hil.devices.probe import probe
from hil.devices.spec import DeviceSpec
from hil.emulator.emulator import Emulator
from hil.errors import InputError
from hil.files.per_unit import Base
from hil.scenario.scenario import AvailableStep
from tests.hil.bench.test_sites import site
from tests.hil.devices.awkward import BASE, PATIENT_S, SWAPPED_MAP, SunSpec, dumped, in_loop, write_map
from tests.support import ROOT, droopguard

pytestmark = pytest.mark.sockets
FOLLOWS = Role(follows=True)
CAP = 40233
"""The Fimer's `WMaxLimPct`. `WinTms`, `RvrtTms`, `RmpTms` and `WMaxLim_Ena` follow it."""
CAP_MAP = """
[device]
rating_kva = 50
[modbus]
first_address = 0
word_order = "high-first"
[measure]
p = { address = 0, type = "int32" }
q = { address = 2, type = "int32" }
voltage = { address = 4, type = "uint16", scale = 0.1 }
frequency = { address = 5, type = "uint16", scale = 0.01 }
available = { address = 6, type = "uint16", scale = 0.01, percent = true }
soc = { address = 7, type = "uint16", scale = 0.1 }
[control]
p_only = true
p = { address = 10, type = "uint16", scale = 0.1, percent = true }
p_revert = { address = 11, type = "uint16", scale = 0.1, percent = true }
revert_time = { address = 12, type = "uint16" }
"""


@asynccontextmanager
async def driven(inverter, role=FOLLOWS, base=BASE, rating_va=100e3, map_path=None):
    async with inverter.tcp() as url, Devices(PATIENT_S) as devices:
        device = devices.open(DeviceSpec(base, url, map_path, role=role), rating_va)
        inverter.info = await device.connect()
        yield device


def fimer(inverter, role=FOLLOWS):
    return driven(inverter, role, Base(100e3, 800, 50), 185e3)


@in_loop
async def test_a_real_solar_inverter_is_capped_through_model_123():
    inverter = dumped("fimer-pvs")
    assert [inverter.holding[CAP + offset] for offset in range(-5, 5)] == [
        123,
        24,
        0,
        60,
        1,
        1000,
        0,
        60,
        0,
        0,
    ]
    before = dict(inverter.holding)
    async with fimer(inverter) as device:
        info = inverter.info
        assert (info.cannot_arm, info.uncapped_w, info.set_point_step) == ((), 185e3, (185, 0))
        assert info.set_point_ranges == ((0, 185e3), (0, 0))
        assert re.search("only a cap.*flash.*33.3% per second.*timer counting", " ".join(info.unchecked))
        assert await device.set_point_in_force() is None
        await device.arm(SetPoint(185e3, 0), 2)
        assert inverter.writes.index((CAP + 2, [2])) < inverter.writes.index((CAP + 4, [1]))
        inverter.log.clear()
        await device.write(SetPoint(74e3, 0))
        assert inverter.writes[:2] == [(CAP, [400]), (CAP + 4, [1])]
        assert (await device.audit(at_once=True), await device.set_point_in_force()) == (None, (74e3, 0))
        for address, said in ((CAP + 4, "WMaxLim_Ena reads 0"), (CAP + 9, "OutPFSet_Ena reads 1")):
            inverter.holding[address] ^= 1
            assert said in await device.audit(at_once=True)
            inverter.holding[address] ^= 1
        await device.release()
        assert inverter.holding[CAP] == 1000
        await device.restore()
    assert inverter.holding == before


@pytest.mark.parametrize(
    ("name", "changes", "role", "said"),
    [
        ("fimer-pvs", {CAP + 9: 1}, FOLLOWS, "fixed power factor is enabled"),
        ("fimer-pvs", {CAP + 2: 0xFFFF}, FOLLOWS, "no revert timer"),
        ("fimer-pvs", {}, Role(), "no model 704"),
        (
            "fimer-pvs",
            {},
            Role(True, curves=frozenset({"volt-var"})),
            "gives it volt-var, but that is disabled",
        ),
        (
            "sma-sunny-boy-day",
            {},
            FOLLOWS,
            "WMaxLimPct_RvrtTms not implemented.*frequency-watt function is enabled",
        ),
    ],
)
@in_loop
async def test_what_it_cannot_keep_is_refused_unwritten(name, changes, role, said):
    inverter = dumped(name)
    inverter.holding |= changes
    async with fimer(inverter, role) as device:
        with pytest.raises(DeviceError, match=said):
            await device.arm(SetPoint(0, 0), 2)
    assert inverter.writes == []


@in_loop
async def test_model_704_s_cap_reverts_to_the_safe_set_point():
    cap = {f"m704_WMaxLimPct{end}": 0 for end in ("", "Ena", "Rvrt", "EnaRvrt", "RvrtTms", "_SF")}
    inverter = SunSpec(m701_DERMode=1, m704_WSetEna=None, **cap)
    async with driven(inverter) as device:
        assert (inverter.info.cannot_arm, inverter.info.uncapped_w) == ((), None)
        await device.arm(SetPoint(30e3, 0), 2)
        await device.write(SetPoint(60e3, 0))
        assert [inverter.get(key) for key in cap] == [60, 1, 30, 1, 2, 0]
        inverter.set(m701_DERMode=2)
        assert (await device.read()).alarm == "no longer grid-following"


@in_loop
async def test_the_bench_s_mode_must_be_the_device_s():
    for inverter, map_path in ((SunSpec(), None), (SunSpec(), SWAPPED_MAP)):
        inverter.inputs = dict.fromkeys(range(100, 113), 1)
        inverter.store(211, [0])
        async with driven(inverter, map_path=map_path):
            assert 'the bench says mode = "following"' in " ".join(inverter.info.cannot_arm)


@in_loop
async def test_a_battery_without_a_state_of_charge_says_so():
    inverter = SunSpec()
    async with driven(inverter, Role(battery=True)) as device:
        assert (await device.read()).soc_percent is None
        assert "no state of charge" in " ".join(inverter.info.unchecked)
    inverter.append(713, 500, 200, 425, 1000, 0, 2, 0xFFFF)
    async with driven(inverter, Role(battery=True)) as device:
        assert (await device.read()).soc_percent == pytest.approx(42.5)
        assert "state of charge" not in " ".join(inverter.info.unchecked)


@in_loop
async def test_probe_offers_a_solar_inverter_as_a_following_one():
    async with (inverter := dumped("fimer-pvs")).tcp() as url:
        found = await probe(url, watch_s=0)
        text = (await asyncio.to_thread(droopguard, "probe", url)).stdout
    assert (found["control"]["can_arm"], found["following"]["can_arm"]) == (False, True)
    entry = tomllib.loads(found["bench_entry"])["inverter"][0]
    assert (entry["mode"], entry["p_range_kw"], entry["q_range_kvar"]) == ("following", [0, 185], [0, 0])
    assert "capped by WMaxLimPct, in steps of 185 W" in text and "gives up to 185 kW" in text
    assert inverter.writes == []


def with_map(name, path):
    return f'name = "{name}"', f'name = "{name}"\nmap = "{path.as_posix()}"'


@in_loop
async def test_an_outside_client_reads_each_emulated_kind(tmp_path):
    def scan(url):
        client = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", int(re.search(r":(\d+)/", url)[1]), PATIENT_S)
        client.scan()
        client.close()
        return client.models

    bench = load_bench(site(tmp_path, ("droop_p_percent = 4", "droop_p_percent = 0")))
    async with Emulator(bench, lambda: 180.0, delay_s=0).serve() as urls:
        solar, battery, diesel = [await asyncio.to_thread(scan, url) for url in urls.values()]
    assert [each[701][0].DERMode.value for each in (solar, battery, diesel)] == [1, 2, 2]
    assert solar[122][0].WAval.cvalue == 30e3
    storage = battery[713][0]  # 10 kW for three minutes, out of 50 kWh.
    assert (storage.SoC.cvalue, storage.WHRtg.cvalue) == pytest.approx((59, 50e3))
    assert storage.WHAvail.cvalue == pytest.approx(29.5e3, abs=5)
    assert (diesel[702][0].IntIslandCat.value, diesel[702][0].WChaRteMaxRtg.value) == (8, 0)
    assert 713 not in solar and 122 not in battery


@pytest.mark.parametrize("mapped", [False, True])
@in_loop
async def test_an_emulated_cap_acts_and_ends_with_its_timer(tmp_path, mapped):
    path = write_map(tmp_path, CAP_MAP) if mapped else ROOT / "examples/maps/solar-cap.toml"
    time_s = [0.0]
    emulator = Emulator(load_bench(site(tmp_path, with_map("solar", path))), lambda: time_s[0], delay_s=0)
    device = emulator.device("solar")
    assert (await device.connect()).cannot_arm == ()
    await device.arm(SetPoint(35e3, 0), 3)
    await device.write(SetPoint(20e3, 0))
    emulator.microgrid.apply(AvailableStep(0, "solar", 0.4))
    for time_s[0], p_w in ((2.5, 20e3), (6.0, 35e3 if mapped else 40e3)):
        await asyncio.sleep(0.3)
        reading = await device.read()
        assert (reading.p_w, reading.available_w, reading.soc_percent) == (
            pytest.approx(p_w, abs=30),
            40e3,
            None,
        )


@in_loop
async def test_a_map_reads_a_state_of_charge(tmp_path):
    text = SWAPPED_MAP.read_text().replace(
        "[control]", 'soc = { address = 120, type = "uint16", scale = 0.1 }\n[control]'
    )
    bench = load_bench(site(tmp_path, with_map("battery", write_map(tmp_path, text))))
    emulator = Emulator(bench, lambda: 0.0, delay_s=0)
    device = emulator.device("battery")
    await device.connect()
    assert (await device.read()).soc_percent == 60
    assert emulator.units["battery"].answer(struct.pack(">BHH", 3, 119, 1), 0.0)[2:] == (600).to_bytes(2)


def test_a_cap_has_no_q(tmp_path):
    with pytest.raises(InputError, match="takes only a cap"):
        load_map(write_map(tmp_path, CAP_MAP + 'q = { address = 20, type = "int16" }'), None)
