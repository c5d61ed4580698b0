"""Devices whose habits only a map can describe, and what arming makes of them."""

import asyncio
import re

import pytest

from hil.agent.prediction import check_before_arming
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain
from hil.clock import VirtualLoop
from hil.devices.device import DeviceError, SetPoint
from hil.devices.maps.read import load_map
from hil.emulator.emulator import Emulator
from hil.errors import BenchFailure, InputError
from tests.benches import edited_bench
from tests.hil.devices.awkward import Awkward, SunSpec, in_loop, write_map
from tests.hil.verdict.rig import calm_pair
from tests.support import ROOT

SAFE = SetPoint(45000, 16500)
ONE_WRITE = ROOT / "examples/maps/one-write.toml"
TEXT = ONE_WRITE.read_text()
APART = re.sub("one_write = .*", "", TEXT)
SIGNED = re.sub(r", direction = \{.*?\}", "", APART)


def battery():
    return Awkward(dict(enumerate([4500, 1, 1650, 4800, 60000, 1])) | dict(enumerate([0, 4500, 1, 0, 0], 20)))


async def check(folder, inverter, path=None, edits=()):
    bench = edited_bench(folder, {"inverter.1.device": "tcp://127.0.0.1:1/1", **dict(edits)})
    async with inverter.driven("tcp", path) as device:
        await check_before_arming(AgentSetup(bench, "inv1", None, armed=True), device, inverter.info)


@in_loop
async def test_a_group_is_only_ever_written_whole():
    inverter = battery()
    async with inverter.driven("tcp", ONE_WRITE) as device:
        await device.arm(SAFE, 2)
        await device.write(SetPoint(-30000, 16500))
        assert await device.audit(at_once=True) is None
        await device.restore()
    assert inverter.writes == [
        (20, [1, 4500, 1, 1650, 2]),
        (20, [1, 3000, 2, 1650, 2]),
        (20, [0, 4500, 1, 0, 0]),
    ]


@in_loop
async def test_a_direction_changes_only_through_zero(tmp_path):
    inverter = battery()
    async with inverter.driven("tcp", write_map(tmp_path, APART)) as device:
        await device.arm(SAFE, 600)
        assert (21, [0]) not in inverter.writes
        inverter.log.clear()
        await device.write(SetPoint(-30000, 16500))
        await device.write(SetPoint(-20000, 16500))
        assert inverter.writes == [(21, [0]), (22, [2]), (21, [3000]), (21, [2000])]
        inverter.holding[22] = 7
        assert await device.audit() == "the direction of p reads 7, not 2"


@pytest.mark.parametrize(("words", "p_w"), [([10, 1], 100), ([10, 2], -100), ([0, 0], 0), ([10, 0], None)])
@in_loop
async def test_a_measured_direction_and_a_harmless_alarm(words, p_w):
    inverter = battery()
    inverter.store(0, words)
    async with inverter.driven("tcp", ONE_WRITE) as device:
        reading = await device.read()
    assert (reading.p_w, reading.alarm) == (p_w, None)


@pytest.mark.parametrize(
    "text", [SIGNED, SIGNED.replace('21, type = "uint16"', '21, type = "int16", range = [0, 1e5]')]
)
@in_loop
async def test_where_only_positive_power_exists_the_bench_s_range_must_fit(text, tmp_path):
    path = write_map(tmp_path, text)
    with pytest.raises(InputError, match=r"takes P from 0 to \d+ W, but the bench's range is -100000 to"):
        await check(tmp_path, battery(), path)
    await check(tmp_path, battery(), path, {"inverter.1.p_range_pu": [0, 1]})


@in_loop
async def test_write_only_set_points_are_never_read_and_arming_says_so(tmp_path, capsys):
    path, inverter = write_map(tmp_path, APART + 'write_only = ["p", "q"]'), battery()
    await check(tmp_path, inverter, path)
    said = capsys.readouterr().err
    assert "inv1: not checked: p, q cannot be read back" in said
    assert "does not show its revert timer counting" in said
    async with inverter.driven("tcp", path) as device:
        await device.arm(SAFE, 1)
        await device.write(SetPoint(70000, 0))
        assert await device.audit(at_once=True) is None
        await device.release()
        assert inverter.holding[21] == 4500
        with pytest.raises(DeviceError, match=r"p, q.* could not be put back"):
            await device.restore()
    assert not [1 for _, function, at, count in inverter.log if function == 3 and at < 24 and at + count > 21]


@in_loop
async def test_currents_that_stay_zero_bar_arming(tmp_path):
    await check(tmp_path, SunSpec())
    with pytest.raises(BenchFailure, match=r"not armed: its current reads 0\.00 of rated"):
        await check(tmp_path, SunSpec(m701_AL1=0, m701_AL2=0, m701_AL3=0))


ODD_SUNSPEC = """
sunspec = true
modbus = { first_address = 0, word_order = "low-first", max_gap = 0 }
control = { vars_mode = 3, prepare = [{ address = 7, value = 1234 }] }
"""


@pytest.mark.parametrize("text", [TEXT, APART, ODD_SUNSPEC], ids=["grouped", "apart", "sunspec"])
def test_the_emulator_serves_them(text, tmp_path):
    bench = edited_bench(tmp_path, {"inverter.1.map": str(write_map(tmp_path, text))})

    async def main():
        now = asyncio.get_running_loop().time
        emulator = Emulator(bench, now, delay_s=0.01)
        device, plant = emulator.device("inv1"), emulator.microgrid.simulator
        await device.connect()
        await device.arm(SAFE, 1, watch_timer=True)
        for _ in range(30):
            await device.write(SetPoint(-50000, -20000))
            await asyncio.sleep(0.1)
            assert await device.audit() is None
        assert (await device.read()).p_w == pytest.approx(1e5 * emulator.microgrid.terminal(1).p, abs=10)
        assert emulator.microgrid.terminal(1).p < 0
        assert (plant.p_set[1], plant.q_set[1]) == pytest.approx((-0.5, -0.2))
        emulator.microgrid.advance(now() + 1.01)
        assert (plant.p_set[1], plant.q_set[1]) == pytest.approx((0.45, 0.165))

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(main())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("count = 5", "count = 6", "no value for register 25"),
        ("count = 5", "count = 3", "must hold all of q"),
        ("[modbus]", "[modbus]\nwrite_function = 6", "needs write_function = 16"),
        ("[control]", "[control]\nprepare = [{ address = 20, value = 0 }]", "also written alone"),
        ("negative = 2", "negative = 1", "same as positive"),
        ("address = 22", "address = 23", "already belongs to"),
        ("[control]", '[control]\nwrite_only = ["p_revert"]', "which [control] lacks"),
        ("[control]", '[control]\nwrite_only = ["revert"]', "Did you mean"),
        ("[control]", "[control]\nvars_mode = 3", "only with sunspec = true"),
        (TEXT, "sunspec = true\ncontrol.one_write = { address = 1, count = 2 }", "names the registers"),
        (TEXT, 'sunspec = true\ncontrol.tolerate = ["voltvar"]', 'Did you mean "volt-var"'),
    ],
    ids=lambda value: value[:20],
)
def test_a_key_that_cannot_work_is_refused(old, new, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        load_map(write_map(tmp_path, TEXT.replace(old, new, 1)), None)


@pytest.mark.parametrize("name", ["box", "ramp"])
@in_loop
async def test_a_state_outside_the_proof_s_ranges_bars_arming(name, tmp_path):
    bench = load_bench(calm_pair(tmp_path))
    setup = AgentSetup(bench, "left", obtain(bench, name, None, None), armed=True)
    device = Emulator(bench, lambda: 0, delay_s=0).device("left")
    info = await device.connect()
    await check_before_arming(setup, device, info)
    reading, (low, _) = await device.read(), setup.proven.omega

    async def sagged():
        return reading._replace(frequency_hz=bench.hertz((low + bench.problem.limits.omega[0]) / 2))

    device.read = sagged
    with pytest.raises(BenchFailure, match=r"its frequency .* that the proof gives"):
        await check_before_arming(setup, device, info)
