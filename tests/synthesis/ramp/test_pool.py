"""Boxes that move: what the checker lets fade, what it refuses, and how the room is shared."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

from filter import Certificate, Claims
from synthesis import pool
from synthesis.check import FalseCertificate
from synthesis.check.interval import between
from synthesis.check.ramp import moving_loop, open_loop
from synthesis.check.small_gain.linear import LinearResponse
from synthesis.work import Work
from tests.synthesis.ramp.benches import BENCHES


def pool_of(problem, data):
    return pool.Pool(problem, Certificate("pooled", problem.name, "", Claims(), data))


@cache
def pooled(name):
    problem = BENCHES[name]()
    data = pool.find(problem, Work())
    return problem, data, pool_of(problem, data)


def towards(moves):
    return np.array([np.minimum(moves, 0), np.maximum(moves, 0)])


def holds(outer, inner):
    return (outer[0] <= inner[0]).all() and (inner[1] <= outer[1]).all()


@pytest.mark.parametrize("memory", [0.05, 0.3])
def test_the_faded_gains_hold_the_tail_of_the_impulse_response(memory):
    system = open_loop(BENCHES["pair"](), True).response.system
    a, b, c, tick = system.a.mid, system.b.mid, system.c.mid, 1e-3
    flow, state, tail = expm(a * tick), expm(a * (memory + tick / 2)) @ b, 0.0
    for _ in range(1500):
        tail, state = tail + np.abs(c @ state) * tick, flow @ state
    faded = LinearResponse(system, memory=memory).faded
    assert (tail <= faded * 1.001 + 1e-9).all()
    assert faded.sum() < 2 * tail.sum()


@pytest.mark.parametrize("name", ["campus", "pair"])
def test_a_share_is_proven_holds_what_was_held_and_gives_each_its_fixed_box(name):
    (_, _, shared), rng = pooled(name), np.random.default_rng(0)
    nothing, cut = np.zeros_like(shared.fixed), 0
    for _ in range(6):
        wanted = towards(rng.normal(size=len(nothing.T)) * 0.7 * shared.room[1]).clip(*shared.room)
        given, binds = shared.share(wanted, nothing)
        shared.prove(given)
        assert holds(wanted, given) and holds(given, wanted.clip(*shared.fixed))
        assert (binds is None) == np.array_equal(given, wanted)
        grown = shared.share(-wanted[::-1], given).boxes
        shared.prove(grown)
        assert holds(grown, given)
        cut += binds is not None and "at its limit of" in binds
    assert cut


def test_a_wild_command_takes_no_more_than_a_large_one():
    shared = pooled("campus")[2]
    large, wild = (
        shared.share(towards(np.array([size, -0.05, 0.02, 0, 0, 0])), np.zeros((2, 6))).boxes
        for size in (-shared.room[1, 0] - 0.5, -1e6)
    )
    assert wild == pytest.approx(large, abs=0.03)
    assert wild[:, 1:].sum(axis=0) == pytest.approx([-0.05, 0.02, 0, 0, 0])


def test_no_moving_box_is_proven_that_could_not_stand_for_ever():
    (problem, data, shared), rng = pooled("pair"), np.random.default_rng(1)
    slow = moving_loop(problem, data).slow
    for _ in range(4):
        given = shared.share(towards(rng.normal(size=4)), np.zeros((2, 4))).boxes
        moving, standing = shared.prove(given), slow.prove(between(*given), problem.limits)[0]
        assert (moving.current.hi > standing.current.hi - 2e-3).all()
        with pytest.raises(FalseCertificate):
            shared.prove((given * 1.3).clip(*shared.room))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"settle_s": 0.05}, "settle for 0.05 s"), ({"slack": 0.5}, "1 or more"), ({"slack": 1e4}, "limit")],
)
def test_edited_data_are_refused(change, message):
    problem, data, shared = pooled("campus")
    with pytest.raises(FalseCertificate, match=message):
        pool_of(problem, data | change).prove(shared.fixed)


@pytest.mark.parametrize("wrong", [0.01, 9.0, np.nan])
def test_a_box_without_its_nominal_set_point_or_beyond_the_range_is_refused(wrong):
    shared = pooled("campus")[2]
    boxes = np.zeros((2, 6))
    boxes[:, 0] = min(wrong, 0.01) if wrong < 1 else 0, wrong
    with pytest.raises(FalseCertificate, match="must hold its nominal set-point"):
        shared.prove(boxes)
