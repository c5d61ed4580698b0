"""A safe set-point that is in doubt is never written again, also when the way back fails."""

import asyncio

import pytest

from hil.agent.control import DeviceControl
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.clock import Clock, VirtualLoop
from hil.emulator.emulator import Emulator
from hil.errors import BenchFailure
from hil.scenario.scenario import Fault
from tests.benches import edited_bench
from tests.hil.commission.rig import Rig
from tests.runs import FOUR


def disconnect(emulator, name, at_s, duration_s):
    emulator.schedule(Fault(at_s=at_s, kind="disconnect", inverters=(name,), duration_s=duration_s))


def during_an_outage(outage_s, act):
    """Calls `act` with an agent's port, its armed device and the clock, once the link has gone down."""

    async def play():
        bench, clock = load_bench(FOUR), Clock()
        emulator = Emulator(bench, clock.now, delay_s=0.02)
        device = emulator.device("inv1")
        port = DeviceControl(
            AgentSetup(bench, "inv1", None, armed=True), device, clock, lambda *_: None, bool
        )
        disconnect(emulator, "inv1", 1.0, outage_s)
        clock.start()
        await port.arm(await device.connect())
        await clock.sleep_until(1.01)
        await act(port, device, clock)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(play())


@pytest.mark.parametrize(
    ("outage_s", "said"),
    [(0.05, "were put back as they were found"), (5.0, "could NOT be put back as it was found")],
)
def test_an_agent_writes_nothing_after_it_has_handed_its_device_back(outage_s, said):
    async def act(port, device, clock):
        assert said in await port.hand_back()
        await clock.sleep_until(10.0)
        writes, write = [], device.port.write
        device.port.write = lambda *request: writes.append(request) or write(*request)
        assert await port.release() is None
        assert writes == []

    during_an_outage(outage_s, act)


def test_a_way_back_that_is_cut_short_is_taken_up_again_on_leaving():
    async def act(port, *_):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(port.hand_back(), 0.05)
        assert "could NOT be put back" in await port.release()

    during_an_outage(5.0, act)


def test_commissioning_does_not_count_on_the_revert_timer_when_the_way_back_fails(tmp_path):
    async def prepare(rig):
        restore = rig.devices["inv3"].restore

        def cut_off():
            disconnect(rig.emulator, "inv3", 0.0, 600.0)
            return restore()

        rig.devices["inv3"].restore = cut_off

    rig = Rig(edited_bench(tmp_path, {"limits.current_pu": 0.68}))
    with pytest.raises(BenchFailure, match=r"near its limit.*inv3 could NOT be put back.*its own controls"):
        rig.run(prepare=prepare)
