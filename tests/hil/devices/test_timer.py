"""Revert timers of each kind, as the driver and the agent's port meet them. On the virtual clock."""

import asyncio
from dataclasses import replace

import pytest

from hil.agent.arming_walk import ArmingWalk
from hil.agent.control import DeviceControl
from hil.agent.setup import AgentSetup
from hil.clock import Clock, VirtualLoop
from hil.devices.device import DeviceError, SetPoint
from hil.emulator.emulator import Emulator
from hil.errors import BenchFailure
from tests.benches import edited_bench
from tests.hil.devices.awkward import SWAPPED_MAP, write_map
from tests.hil.devices.timers import with_timer

SAFE, COMMAND = SetPoint(45000, 16500), SetPoint(70000, -20000)


class Rig:
    """inv1 is emulated, and its agent takes it for hardware."""

    def __init__(self, bench, kind):
        self.clock, self.faults = Clock(), []
        self.clock.start()
        self.emulator = Emulator(bench, self.clock.now, delay_s=0)
        if kind:
            with_timer(self.emulator.units["inv1"], kind)
        self.device = self.emulator.device("inv1")
        specs = bench.devices | {"inv1": replace(bench.devices["inv1"], url="tcp://127.0.0.1:1/1")}
        setup = AgentSetup(replace(bench, devices=specs), "inv1", None, armed=True)
        self.port = DeviceControl(
            setup, self.device, self.clock, lambda cause, *_: self.faults.append(cause), bool
        )
        self.walk = ArmingWalk(setup, self.port.written, ())

    async def arm(self):
        await self.port.arm(self.info, self.walk)

    def in_force(self):
        self.emulator.microgrid.advance(self.clock.now() + 1e-6)
        plant = self.emulator.microgrid.simulator
        return round(plant.p_set[1], 4), round(plant.q_set[1], 4)


def play(bench, kind, act):
    async def main():
        rig = Rig(bench, kind)
        rig.info = await rig.device.connect()
        await act(rig)
        await rig.port.release()

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(main())


@pytest.mark.parametrize("period_s", [0.02, 0.12, 0.2, 0.9])
@pytest.mark.parametrize("kind", [None, "time_only", "set_point_only"])
def test_either_kind_is_kept_alive_and_reverts_once_writes_stop(tmp_path, kind, period_s):
    async def act(rig):
        await rig.arm()
        await rig.port.read(1)
        for _ in range(round(3 / period_s)):
            assert await rig.port.write(0.7, -0.2)
            await asyncio.sleep(period_s)
            assert (rig.in_force(), rig.port.fell()) == ((0.7, -0.2), False)
        await asyncio.sleep(1.01 - period_s)
        assert (rig.in_force(), rig.faults) == ((0.45, 0.165), [])

    play(edited_bench(tmp_path), kind, act)


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("stuck", r"does not count \(WSetRvrtRem stays at 3 s, VarSetRvrtRem stays at 3 s\)"),
        ("idle", "does not count .*stays at 0 s"),
        ("once", "does not restart WSetRvrtRem and VarSetRvrtRem"),
    ],
)
def test_hardware_whose_timer_does_not_work_is_not_armed(tmp_path, kind, said):
    async def act(rig):
        with pytest.raises(DeviceError, match=said):
            await rig.arm()
        with pytest.raises(DeviceError, match="not armed"):
            await rig.device.write(COMMAND)
        assert rig.in_force() == (0.45, 0.165)

    play(edited_bench(tmp_path), kind, act)


def test_a_mapped_timer_is_watched_too(tmp_path):
    async def act(rig):
        timer = rig.emulator.units["inv1"].registers._timer
        timer.start = lambda *_: setattr(timer, "remaining_s", lambda now: 0.5)
        with pytest.raises(DeviceError, match=r"revert_remaining stays at 0\.5 s"):
            await rig.arm()

    play(edited_bench(tmp_path, {"inverter.1.map": str(SWAPPED_MAP)}), None, act)


def test_a_map_can_spare_the_revert_time_from_cyclic_writes(tmp_path):
    path = write_map(tmp_path, "sunspec = true\ncontrol.rewrite_revert_time = false")

    async def act(rig):
        with pytest.raises(DeviceError, match="does not restart"):
            await rig.arm()

    play(edited_bench(tmp_path, {"inverter.1.map": str(path)}), "time_only", act)


@pytest.mark.parametrize("asks", [True, False])
def test_a_timer_that_ran_out_is_told_and_the_old_set_point_does_not_jump_back(tmp_path, asks):
    async def act(rig):
        await rig.arm()
        await rig.port.read(1)
        await rig.port.write(0.7, -0.2)
        await asyncio.sleep(1.2)
        assert not asks or rig.port.fell()
        assert not await rig.port.write(0.7, -0.2)
        assert (rig.in_force(), rig.port.written, rig.faults) == ((0.45, 0.165), (0.45, 0.165), ["deadline"])
        assert (rig.port.fell(), rig.port.fell()) == (True, False)
        assert await rig.port.write(0.46, 0.165)

    play(edited_bench(tmp_path), None, act)


def test_a_timer_that_runs_out_at_the_safe_set_point_is_no_fault(tmp_path):
    async def act(rig):
        await rig.arm()
        await asyncio.sleep(5)
        assert await rig.port.write(0.5, 0.165)
        assert (rig.in_force(), rig.port.fell(), rig.faults) == ((0.5, 0.165), False, [])

    play(edited_bench(tmp_path), None, act)


def test_a_timer_that_ran_out_while_a_write_was_on_its_way_is_told(tmp_path):
    async def act(rig):
        await rig.arm()
        await rig.port.read(1)
        await rig.port.write(0.7, -0.2)
        await asyncio.sleep(0.9)
        write = rig.device.port.write

        async def slowly(*request):
            await asyncio.sleep(0.06)
            await write(*request)

        rig.device.port.write = slowly
        await rig.port.write(0.7, -0.2)
        assert rig.port.fell()

    play(edited_bench(tmp_path), None, act)


@pytest.mark.parametrize("at_s", [0.1, 1.5], ids=["while its timer is watched", "while others are"])
def test_a_limit_that_breaks_before_the_loop_starts_ends_control_at_once(tmp_path, at_s):
    async def act(rig):
        async def overload():
            await asyncio.sleep(at_s)
            read = rig.device.read

            async def overloaded():
                return (await read())._replace(current_a=1000)

            rig.device.read = overloaded
            await asyncio.sleep(0.05)
            assert not registers.bank.get(registers.models[704].register("WSetEna"))

        registers = rig.emulator.units["inv1"].registers
        await asyncio.gather(rig.arm(), overload())
        assert (await rig.port.read(1))[1] > 8
        assert (await rig.port.write(0.45, 0.165), rig.faults) == (False, ["mismatch"])
        with pytest.raises(BenchFailure, match=r"current went to 8.*put back as they were found"):
            await rig.port.read(1)
        await rig.port.release()
        assert not registers.bank.get(registers.models[704].register("WSetEna"))

    play(edited_bench(tmp_path), None, act)
