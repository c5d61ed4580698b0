"""The end of a run's tasks."""

import asyncio
from contextlib import suppress

import pytest

from hil.clock import Clock, VirtualLoop
from hil.runs.agent_group import AgentGroup


@pytest.mark.quick
def test_a_task_that_loses_its_cancellation_does_not_hold_up_the_end():
    async def loses_one():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(1000)
        await asyncio.sleep(1000)

    async def seconds_to_stop():
        group = AgentGroup(clock := Clock())
        clock.start()
        group.spawn(loses_one())
        await asyncio.sleep(0)
        await group.stop()
        return clock.now()

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        assert runner.run(seconds_to_stop()) < 10
