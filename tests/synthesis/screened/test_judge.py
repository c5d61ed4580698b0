import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.delivered import DATA_SHEET, bench_named, dispatches
from benchmarks.second_plant import attack, widest_grant
from hil.bench.read_bench import load_bench
from plant.powerflow import equilibrium
from synthesis.check import FalseCertificate
from synthesis.check.screened.judge import plant_of
from synthesis.find import certify
from synthesis.kinds import check
from synthesis.pool import Pool
from synthesis.problem import ContinuousLimits, LoadRange, NoCertificate
from tests.plant.reference import Reference


@cache
def certificate_of(problem):
    return certify(problem, "screened").certificate


def width(problem):
    return np.diff(Pool(problem, certificate_of(problem)).fixed, axis=0).sum()


def with_loads(problem, **changes):
    return replace(problem, load_ranges=tuple(replace(each, **changes) for each in problem.load_ranges))


PAIR = bench_named("pair").problem


def granted(name):
    """The harmless dispatches from nominal, and the share of each that is withheld."""
    bench = bench_named(name)
    pool = Pool(bench.problem, certificate_of(bench.problem))
    nominal = np.array([(unit.p_set, unit.q_set) for unit in bench.problem.grid.inverters])
    asked = (dispatches(bench) - nominal).transpose(0, 2, 1).reshape(-1, nominal.size)
    given = [np.clip(x, *pool.share(np.array([x, x]), np.zeros((2, len(x)))).boxes) for x in asked]
    return asked, np.abs(given - asked).sum(axis=1) / np.abs(asked).sum(axis=1)


@pytest.mark.parametrize(
    ("name", "delivered", "whole"), [("pair", 0.92, 0.70), ("gridkit", 0.95, 0.85), ("four-slow", 0.95, 0.85)]
)
def test_harmless_dispatches_are_granted(name, delivered, whole):
    asked, withheld = granted(name)
    assert 1 - np.average(withheld, weights=np.abs(asked).sum(axis=1)) >= delivered
    assert (withheld < 0.02).mean() >= whole


def test_the_only_dispatches_cut_on_campus_would_break_its_frequency_limit_after_a_lost_reading():
    (asked, withheld), problem = granted("campus"), bench_named("campus").problem
    loads = zip(problem.grid.loads, problem.load_ranges, strict=True)
    light = replace(problem.grid, loads=tuple(replace(x, power=complex(y.p[0], y.q[0])) for x, y in loads))
    nominal = np.array([(unit.p_set, unit.q_set) for unit in light.inverters]).T
    assert (withheld > 0).sum() == 2
    for command in asked[withheld > 0].reshape(-1, 2, 3):
        plant = Reference(light, [[0.0] * 3, [0.0] * 3, [1.0] * 3])
        plant.follow(*nominal + command, [0.5])
        dropped = plant.follow(*nominal + command * [1, 1, 0], [0.0, 0.001])[0]
        assert dropped[1, 2] > problem.limits.omega[1]


def test_a_second_plant_comes_near_a_limit_in_the_widest_grant_and_breaks_it_in_a_wider_one():
    certificate = certificate_of(PAIR)
    boxes = widest_grant(PAIR, certificate, seed=0)
    assert 0.85 < attack(PAIR, certificate, boxes, seed=0, replays=1) < 1
    assert attack(PAIR, certificate, 1.5 * boxes, seed=0, replays=1) > 1


def test_nothing_is_called_proven():
    claims = certificate_of(bench_named("four-slow").problem).claims
    text = " ".join((*claims.guarded, *claims.assumes))
    assert not claims.proven and "simulated, not proven" in claims.guarded[0]
    assert "prove" not in text.replace("not proven", "") and "proof" not in text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data["inverters"]["left"].update(p=[-1.0, 1.0]), "in simulation, with its margin, the"),
        (lambda data: data.update(settle_s=0.1), '"settle_s" lets the grid settle for 0.1 s'),
        (lambda data: data.update(wait_s=1.2), "wait"),
        (lambda data: data["inverters"]["left"].update(rate="fast"), '"rate" must be a positive number'),
        (lambda data: data.pop("settle_s"), "incomplete"),
    ],
)
def test_an_edited_certificate_fails_its_trials(change, words):
    change(data := copy.deepcopy(certificate_of(PAIR).data))
    with pytest.raises(FalseCertificate, match=words):
        check(PAIR, replace(certificate_of(PAIR), data=data))


def test_a_judgement_has_the_same_digits_whatever_was_judged_before():
    problem = bench_named("four-slow").problem
    pool = Pool(problem, certificate_of(problem))
    pool.prove(pool.fixed * 0.3)
    later = pool.prove(pool.fixed).current.hi
    plant_of.cache_clear()
    assert (Pool(problem, certificate_of(problem)).prove(pool.fixed).current.hi == later).all()


def test_a_dwell_leaves_more_room():
    problem = load_bench(DATA_SHEET[10]).problem
    assert width(problem) > 1.1 * width(with_loads(problem, dwell=0.0))


def test_like_inverters_swing_under_a_flickering_load_only_because_they_may_be_mistuned():
    grid = replace(PAIR.grid, lines=tuple(replace(line, impedance=0.001j) for line in PAIR.grid.lines))
    grid = replace(grid, inverters=tuple(replace(unit, tau=0.3, direct=False) for unit in grid.inverters))
    mistuned = replace(PAIR, grid=grid, static_lines=True)
    exact = replace(mistuned, tolerance=replace(PAIR.tolerance, tau=0.0))
    peaks = [
        Pool(x, certificate_of(mistuned)).prove(np.zeros((2, 4))).current.hi.max() for x in (exact, mistuned)
    ]
    assert peaks[1] > peaks[0] + 0.05


def test_an_inverters_own_continuous_limit_binds_just_short_of_where_it_rests():
    steady = replace(PAIR, load_ranges=(LoadRange((0.8, 0.8), (0.15, 0.15)),))
    peak = replace(PAIR.limits, current=3.0)
    own = replace(peak, continuous=ContinuousLimits(peak.voltage, peak.omega, 0.6, 10.0))
    problem = replace(steady, limits=replace(own, own=(("left", own), ("right", peak))))
    pool, none = Pool(problem, certificate_of(problem)), np.zeros((2, 4))
    boxes, binds = pool.share(np.array([[0.6, 0, 0, 0]] * 2), none)
    left = replace(problem.grid.inverters[0], p_set=0.4 + boxes[1, 0])
    rest = equilibrium(problem.grid.with_inverter(left))
    assert "current of left, at its continuous limit" in binds
    assert 0.57 < np.hypot(rest.p, rest.q)[0] / rest.v[0] < 0.6
    assert pool.share(np.array([[0, 0.5, 0, 0]] * 2), none).binds is None


def test_the_auto_rate_is_faster_and_keeps_most_of_the_boxes():
    problem = bench_named("campus").problem
    fast = replace(problem, auto_rate=True)
    assert certificate_of(fast).data["inverters"]["bess-a"]["rate"] >= 0.5
    assert width(fast) > 0.9 * width(problem)


def test_loads_that_leave_no_room_are_refused_with_what_would_do():
    with pytest.raises(NoCertificate, match=r"the current of .* A box exists if each range is cut"):
        certify(with_loads(PAIR, p=(0.0, 3.0)), "screened")


def test_a_grid_whose_swings_hardly_fade_is_refused():
    slow = tuple(replace(unit, tau=20.0) for unit in PAIR.grid.inverters)
    with pytest.raises(NoCertificate, match="fades too slowly"):
        certify(replace(PAIR, grid=replace(PAIR.grid, inverters=slow)), "screened")


def test_an_inverter_that_is_off_is_left_out():
    problem = bench_named("campus").problem
    off = replace(
        problem, grid=problem.grid.with_inverter(replace(problem.grid.inverters[0], connected=False))
    )
    off = replace(off, limits=replace(off.limits, current=2.0))
    assert certificate_of(off).data["inverters"].keys() == {"bess-b", "bess-c"}
