"""An agent does not arm beside one that has another filter or certificate."""

import asyncio
from dataclasses import replace

import pytest

from filter import Certificate, Claims
from hil.agent.peers import Peers
from hil.agent.presence import Presence
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.clock import VirtualLoop
from hil.errors import InputError
from hil.messaging.memory import MemoryBroker
from hil.messaging.topics import Topics
from synthesis.find import Certified

pytestmark = pytest.mark.quick

RAMP = Certificate("ramp", "pair", "", Claims(), {"wait_s": 1})


async def start(broker, name, certificate):
    bus = broker.client()
    setup = AgentSetup(
        load_bench(BENCHES / "pair.toml"), name, Certified(certificate, None, ""), True, apart=True
    )
    presence = Presence(bus, Topics("pair").of(name, "presence"), name, name)
    peers = Peers(setup, bus, presence)
    await bus.open()
    await presence.claim()
    await peers.wait_for_answers()
    presence.announce({})
    return bus


def beside(second, first_dies=False, at_once=False):
    async def play():
        broker = MemoryBroker()
        first = asyncio.create_task(start(broker, "left", RAMP))
        if not at_once:
            bus = await first
            await asyncio.sleep(1)
            if first_dies:
                await bus.close()  # With no will, so the broker still has it online.
        outcomes = await asyncio.gather(first, start(broker, "right", second), return_exceptions=True)
        return [
            str(outcome) if isinstance(outcome, InputError) else outcome.connected for outcome in outcomes
        ]

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(play())


def test_the_same_numbers_arm_whatever_their_sentences():
    assert beside(replace(RAMP, claims=Claims(("other words",)))) == [True, True]


@pytest.mark.parametrize(
    ("change", "said"), [({"filter": "pooled"}, "the filter 'ramp'"), ({"data": {}}, "another certificate")]
)
def test_the_newcomer_is_refused(change, said):
    first, second = beside(replace(RAMP, **change))
    assert first is True and f"the agent of left has {said}" in second


def test_two_that_start_at_once_do_not_both_arm():
    assert beside(replace(RAMP, data={}), at_once=True).count(True) < 2


def test_a_dead_agent_is_no_obstacle():
    assert beside(replace(RAMP, data={}), first_dies=True)[1] is True
