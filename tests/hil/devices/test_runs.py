"""With no setting but the URL, awkward hardware is armed, runs and passes."""

import asyncio
import itertools
import struct
from contextlib import AsyncExitStack

import pytest

from hil.bench.read_bench import load_bench
from hil.emulator.emulator import Emulator
from hil.telemetry.folder import RunFolder
from tests.benches import write_bench
from tests.hil.devices.awkward import Awkward, in_loop
from tests.runs import FOUR, scenario_file
from tests.support import droopguard

pytestmark = pytest.mark.real_time


class Front(Awkward):
    """An emulated inverter behind a Modbus stack with one bad habit."""

    def __init__(self, unit, now, habit):
        super().__init__({})
        self.unit, self.now, self.habit, self.echo = unit, now, habit, habit == "echo"
        self.count, self.pending = itertools.count(1), []
        self.hole = unit.registers.models[701].address + 30

    def answer(self, unit, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if self.habit == "busy" and next(self.count) % 25 == 0:
            return bytes([function | 0x80, 6])
        if self.habit == "hole" and address <= self.hole < address + count:
            return bytes([function | 0x80, 2])
        if self.habit == "lag" and function == 16:
            self.pending.append((self.now() + 0.2, address, self.unit.registers.bank.read(address, count)))
        reply = bytearray(self.unit.answer(request, self.now()))
        self.pending = [each for each in self.pending if each[0] > self.now()]
        for _, at, old in reversed(self.pending if function == 3 else []):
            if address <= at and at + len(old) // 2 <= address + count:
                reply[2 + 2 * (at - address) : 2 + 2 * (at - address) + len(old)] = old
        return bytes(reply)


@in_loop
async def test_a_run_passes(tmp_path):
    habits = [("lag", "tcp"), ("busy", "tcp"), ("hole", "rtu_tcp"), ("echo", "rtu")]
    loop = asyncio.get_running_loop()
    zero = loop.time()

    def now():
        return loop.time() - zero

    emulator, edits = Emulator(load_bench(FOUR), now, delay_s=0), {"link.period_s": 0.1, "link.delay_s": 0.1}
    async with AsyncExitStack() as stack:
        for index, (unit, (habit, transport)) in enumerate(zip(emulator.units.values(), habits, strict=True)):
            served = getattr(Front(unit, now, habit), transport)()
            edits[f"inverter.{index}.device"] = await stack.enter_async_context(served)
        scenario = scenario_file(tmp_path, 3, (0.5, "dispatch = { q_pu = -1 }"))
        words = "run", write_bench(tmp_path, edits), scenario, "--filter", "box", "--arm", "--out", "run"
        done = await asyncio.to_thread(droopguard, *words, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    record = RunFolder(tmp_path / "run")
    assert record.summary["extremes"]["voltage_pu"][0] < 0.995
    assert [event for event in record.events() if event.kind == "fault"] == []
