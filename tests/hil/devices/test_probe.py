import asyncio
import json
import re
import tomllib

import pytest

from hil.devices.device import DeviceError
from hil.devices.probe import probe
from hil.devices.url import parse_url
from hil.emulator.emulator import Emulator
from tests.benches import edited_bench
from tests.hil.devices.awkward import SWAPPED_MAP, SunSpec, dumped, in_loop, write_map
from tests.ports import free_port
from tests.support import droopguard

pytestmark = pytest.mark.sockets


KEYS = ("p_w", "q_var", "current_a", "voltage_v", "frequency_hz")


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@pytest.mark.parametrize(
    ("name", "maker", "values"),
    [
        ("sma-sunny-boy-day", "SMA", (1080, 100, 4.5, 239.2, 49.98)),
        ("sma-sunny-boy-night", "SMA", (None,) * 5),
        ("fimer-pvs", "FIMER", (141380, 10, 320.1, (442.3 + 441.6 + 441.7) / 3, 49.99)),
    ],
)
@in_loop
async def test_dumps_of_real_inverters(transport, name, maker, values):
    inverter = dumped(name)
    async with getattr(inverter, transport)() as url:
        found = await probe(url, watch_s=0.05)
    assert [found["measurements"][key] for key in KEYS] == pytest.approx(values, abs=1e-5)
    assert found["identity"]["manufacturer"] == maker
    assert not found["control"]["can_arm"]
    assert re.search("no model 704.*grid-forming", " ".join(found["control"]["cannot_arm"]))
    assert found["timing"]["refresh_s"] is None
    assert (found["doubts"], found["instead"]) == ([], None)
    assert inverter.writes == []


@in_loop
async def test_the_command_prints_for_people_and_as_json():
    async with dumped("fimer-pvs").tcp() as url, dumped("fimer-pvs").tcp() as other:
        text, data = await asyncio.gather(
            asyncio.to_thread(droopguard, "probe", url),
            asyncio.to_thread(droopguard, "probe", other, "--json"),
        )
    assert (text.returncode, data.returncode) == (0, 0)
    assert re.search(r"current, sum of phases +320.1 A\n +current, highest phase +106.8 A", text.stdout)
    assert "It cannot be armed, because:\n  - it has no model 704" in text.stdout
    assert json.loads(data.stdout)["measurements"]["line_voltage_v"] == pytest.approx(
        (765.6 + 764.6 + 766.0) / 3
    )


def test_exit_status_tells_bad_input_from_a_dead_device():
    assert droopguard("probe", "127.0.0.1").returncode == 2
    dead = droopguard("probe", f"tcp://127.0.0.1:{free_port()}/1")
    assert (dead.returncode, dead.stdout) == (3, "")
    assert "Connection refused" in dead.stderr


@in_loop
async def test_the_refresh_time_is_never_less_than_the_device_s():
    inverter, now = SunSpec(), asyncio.get_running_loop().time
    changed_at = now()

    def refresh():
        nonlocal changed_at
        if now() - changed_at >= 0.04:
            changed_at = now()
            inverter.set(m701_W=inverter.get("m701_W") + 1)

    inverter.before_read = refresh
    async with inverter.tcp() as url:
        timing = (await probe(url, watch_s=60))["timing"]
    assert timing["refresh_s"] >= 0.035
    assert 0 < timing["round_trip_s"] <= timing["longest_round_trip_s"]


@in_loop
async def test_the_bench_entry_loads_once_it_is_filled_in(tmp_path):
    emulator = Emulator(edited_bench(tmp_path, {"inverter.0.map": str(SWAPPED_MAP)}), lambda: 0, delay_s=0)
    async with emulator.gateway(["inv0"], "rtu") as urls:
        found = await probe(urls["inv0"], SWAPPED_MAP, watch_s=0.05)
    assert found["control"]["can_arm"]
    assert found["measurements"]["q_var"] == pytest.approx(5500, abs=100)
    known = {"bus": 0, "droop_p_percent": 0.64, "droop_q_percent": 20, "tau_s": 0.5, "coupling_x_percent": 10}
    filled = re.sub(r"(?m)^# (\w+) =", lambda line: f"{line[1]} = {known[line[1]]}", found["bench_entry"])
    entry = tomllib.loads(filled)["inverter"][0] | {"p_set_pu": 0.478, "q_set_pu": 0.055}
    bench = edited_bench(tmp_path, {"inverter.0": entry})
    spec = bench.devices["example-gf-100"]
    assert (spec.url, spec.map_path, bench.problem.grid.inverters[0].rating) == (urls["inv0"], SWAPPED_MAP, 1)


@in_loop
async def test_currents_that_stay_zero_are_doubted():
    async with SunSpec(m701_AL1=0, m701_AL2=0, m701_AL3=0).tcp() as url:
        (doubt,) = (await probe(url, watch_s=0))["doubts"]
    assert "current reads 0.00 of rated where its P, Q and voltage imply 0.48" in doubt


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr("hil.devices.probe._TIMEOUT_S", 0.3)
    monkeypatch.setattr("hil.devices.search._TIMEOUT_S", 0.3)
    monkeypatch.setattr("hil.devices.search._PAUSE_S", 0.8)


@pytest.mark.parametrize(
    ("transport", "habits", "wrong", "text"),
    [
        ("rtu_tcp", {}, ("rtu+tcp", "tcp"), None),
        ("tcp", {}, ("tcp", "rtu+tcp"), None),
        ("tcp", {"deaf_s": 0.5}, ("", ""), "sunspec = true\n[modbus]\nconnect_pause_s = 0.8\n"),
        ("tcp", {"units": {1}}, (r"/1$", "/9"), None),
        ("rtu", {"units": {1}}, ("unit=1", "unit=9"), None),
    ],
)
@in_loop
async def test_it_finds_the_way_to_a_silent_device_by_reading(
    brisk, transport, habits, wrong, text, tmp_path
):
    inverter = SunSpec()
    vars(inverter).update(habits)
    async with getattr(inverter, transport)() as url:
        given = re.sub(wrong[0].replace("+", r"\+"), wrong[1], url, count=1)
        instead = (await probe(given, watch_s=0))["instead"]
        assert (parse_url(instead["url"]), instead["map"]) == (parse_url(url), text)
        assert instead["url"].split(":")[0] == url.split(":")[0]
        again = await probe(instead["url"], text and write_map(tmp_path, text), watch_s=0)
    assert (again["instead"], again["control"]["can_arm"], inverter.writes) == (None, True, [])


@in_loop
async def test_it_says_what_is_left_to_check_when_nothing_helps(brisk):
    inverter = SunSpec()
    inverter.mangle = lambda frame: bytes(len(frame))
    async with inverter.rtu() as url:
        with pytest.raises(DeviceError, match=r"bytes came that make none.*did not help. Check the baud"):
            await probe(url, watch_s=0)


@in_loop
async def test_the_command_prints_the_map_that_worked_and_still_fails():
    async with SunSpec().with_low_word_first().tcp() as url:
        done = await asyncio.to_thread(droopguard, "probe", url)
    assert done.returncode == 3
    assert 'sunspec = true\n[modbus]\nword_order = "low-first"' in done.stdout
    assert "60 Hz" in done.stdout
