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
    """An emulated inverter behind a Modbus stack with bad habits."""

    def __init__(self, unit, now, habits):
        super().__init__({})
        self.unit, self.now, self.habits, self.echo = unit, now, habits, "echo" in habits
        self.count, self.pending = itertools.count(1), []
        self.reads, self.hertz = itertools.count(1), unit.registers.models[701].register("Hz").address
        self.hole = unit.registers.models[701].address + 30

    def answer(self, unit, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if "busy" in self.habits and next(self.count) % 25 == 0:
            return bytes([function | 0x80, 6])
        if "hole" in self.habits and address <= self.hole < address + count:
            return bytes([function | 0x80, 2])
        if "lag" in self.habits and function == 16:
            self.pending.append((self.now() + 0.2, address, self.unit.registers.bank.read(address, count)))
        reply = bytearray(self.unit.answer(request, self.now()))
        self.pending = [each for each in self.pending if each[0] > self.now()]
        for _, at, old in reversed(self.pending if function == 3 else []):
            if address <= at and at + len(old) // 2 <= address + count:
                reply[2 + 2 * (at - address) : 2 + 2 * (at - address) + len(old)] = old
        if "zeros" in self.habits and function == 3 and next(self.reads) % 7 == 0:
            reply[2:] = bytes(len(reply) - 2)
        if "torn" in self.habits and len(reply) > 2 and address <= self.hertz < address + count - 1:
            reply[3 + 2 * (self.hertz - address)] += next(self.reads) % 7 == 0
        return request if "long reply" in self.habits and reply[0] == 16 else bytes(reply)


@in_loop
async def test_a_run_passes(tmp_path):
    habits = [
        ("lag, zeros", "tcp"),
        ("busy, torn", "tcp"),
        ("hole, long reply", "rtu_tcp"),
        ("echo, zeros", "rtu"),
    ]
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
