"""The protocol as a state machine: whatever happens, one proven set holds every set-point."""

import msgspec
import pytest

from hil.agent.grant_client import GrantClient, RefusedGrant
from hil.allocator import allocator
from hil.messaging.grants import Allocation, Box, Call, Grant, read_answer, read_request
from tests.hil.allocator.world import CERTIFICATE, World

SEEDS = range(8)


def in_force(world):
    return [pytest.approx(station.in_force, abs=1e-6) for station in world.stations]


def command(world, *commands):
    for station, wanted in zip(world.stations, commands, strict=True):
        station.command = wanted


@pytest.mark.parametrize("seed", SEEDS)
def test_no_loss_delay_repeat_or_death_takes_a_set_point_out_of_the_proven_set(seed):
    world = World(seed)
    assert world.run(200, upset=True)
    assert len(world.epochs) > 1
    # Once the trouble is over, commands arrive whole again, with both allocators alive.
    world.noise, world.cut_until_s, world.mail = 0, {}, []
    assert world.run(3)
    for station, host in zip(world.stations, world.hosts * 2, strict=False):
        world.revive(station, host)
    command(world, (0.7, 0.1), (0.0, 0.2), (0.3, 0.0))
    assert world.run(25)
    assert in_force(world) == [(0.7, 0.1), (0.0, 0.2), (0.3, 0.0)]


def without_confirmation(patch):
    """The allocator takes a box to be given up as soon as it has asked for that."""

    def reserved(self):
        return max(self.unconfirmed, key=self.unconfirmed.get, default=self.held)

    patch.setattr(allocator._Account, "reserved", reserved)


def without_grants_in_flight(patch):
    patch.setattr(allocator._Account, "reserved", lambda self: self.held)


def without_settling(patch):
    written = GrantClient.written
    patch.setattr(GrantClient, "written", lambda self, *a: (written(self, *a), self._settling.clear()))


def without_doubt_about_writes(patch):
    written = GrantClient.written
    patch.setattr(GrantClient, "written", lambda self, now, _: written(self, now, True))


def without_leaving_the_old_term(patch):
    """An agent takes any allocator's grant."""
    hear = GrantClient.hear

    def obey(self, now, message):
        if isinstance(message, Grant) and message.epoch != self._epoch:
            self._epoch, self._number = message.epoch, 0
        return hear(self, now, message)

    patch.setattr(GrantClient, "hear", obey)


@pytest.mark.parametrize(
    "flaw",
    [
        without_confirmation,
        without_grants_in_flight,
        without_settling,
        without_doubt_about_writes,
        without_leaving_the_old_term,
    ],
)
def test_it_fails_when_a_safeguard_is_taken_out(flaw, monkeypatch):
    flaw(monkeypatch)
    hear = GrantClient.hear

    def quietly(self, now, message):
        try:
            return hear(self, now, message)
        except RefusedGrant:
            return False

    monkeypatch.setattr(GrantClient, "hear", quietly)
    assert not all(World(seed).run(200, upset=True) for seed in SEEDS)


def test_a_silent_agent_keeps_its_room_and_the_others_share_the_rest():
    world = World(0)
    a, b, _ = world.stations
    a.command = 0.9, 0.1
    assert world.run(5)
    a.client, b.command = None, (0.9, 0.1)
    assert world.run(15)
    assert 0.5 < b.in_force[0] < 0.7
    assert b.client.held_back(world.now, 0) == ("box", "over budget")
    a.command = a.home
    a.start()
    assert world.run(10)
    assert b.in_force[0] == pytest.approx(0.9)


def test_a_new_allocator_waits_for_every_agent_and_the_agents_keep_their_boxes():
    world = World(0)
    a, b, _ = world.stations
    a.command = 0.6, 0.1
    assert world.run(5)
    world.hosts[0].allocator, a.command = None, (0.5, 0.1)
    assert world.run(5)
    assert a.in_force == (0.5, 0.1)
    assert a.client.held_back(world.now, 0)[0] == "allocator"
    b.client, a.command = None, (1.0, 0.1)
    world.hosts[0].start()
    assert world.run(15)
    assert a.in_force[0] < 0.71
    assert a.client.held_back(world.now, 0) == ("allocator", "the allocator waits for the agent of b")


def test_an_agent_with_no_grant_holds_nominal():
    world = World(0)
    world.hosts[0].allocator = None
    command(world, (0.32, 0.1), (0.3, 0.5), (-1, -1))
    assert world.run(5)
    assert in_force(world) == [(0.3, 0.1)] * 3


def test_a_second_allocator_stands_by_and_then_takes_over():
    world = World(0)
    assert world.run(2)
    world.hosts[1].start()
    assert world.run(10)
    assert len(world.epochs) == 1 and "standing by" in world.hosts[1].allocator.state
    world.hosts[0].allocator, world.stations[0].command = None, (0.9, 0.1)
    assert world.run(7)
    assert world.stations[0].in_force == (0.9, 0.1)


WIDE = Box(-0.2, 0.2, -0.2, 0.2)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"certificate": "other"}, "another certificate"),
        ({"allocations": {}}, "no box"),
        ({"allocations": {"a": Allocation(WIDE, Box(0.1, 0.2, 0, 0), WIDE)}}, "no box"),
        ({"allocations": {"a": Allocation(Box(), WIDE, WIDE)}}, "leave out"),
    ],
)
def test_an_agent_refuses_a_grant_that_does_not_add_up(change, why):
    station = World(0).stations[0]
    head = {"certificate": CERTIFICATE.digest(), "allocator": "x", "epoch": "x.1"}
    station.client.hear(0, Call(**head, leaving={"a": station.client.request(0).epoch}))
    grant = Grant(**head, number=1, allocations={"a": Allocation(WIDE, WIDE, WIDE)})
    with pytest.raises(RefusedGrant, match=why):
        station.client.hear(0, msgspec.structs.replace(grant, **change))
    assert station.client.hear(
        0, msgspec.structs.replace(grant, allocations={"a": Allocation(None, WIDE, WIDE)})
    )
    assert station.law.reach[:4] == (0.3, 0.3, 0.1, 0.1)
    assert station.client.hear(0, msgspec.structs.replace(grant, number=2))
    assert station.law.reach.p_max == 0.5


@pytest.mark.parametrize("read", [read_request, read_answer])
@pytest.mark.parametrize(
    "payload", [b"", b"[]", b"\xff", b'{"kind":"grant"}', b"[" * 9999, b" " * 2**21], ids=len
)
def test_what_is_not_a_message_is_refused(read, payload):
    with pytest.raises(ValueError, match=r"\w"):
        read(payload)
