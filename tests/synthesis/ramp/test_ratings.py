"""What the checker proves of dwells and of continuous limits, against calculations of another kind."""

import copy
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

from plant.powerflow import equilibrium
from synthesis.check import FalseCertificate
from synthesis.check.interval import exact
from synthesis.check.ramp import open_loop
from synthesis.check.ramp.dwell import dwell_gains
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.find import certify
from synthesis.kinds import check
from synthesis.problem import ContinuousLimits, LoadRange, NoCertificate
from tests.problems import four_inverter
from tests.synthesis.ramp.benches import BENCHES
from tests.synthesis.ramp.test_model import by_branches, by_phasors, samples

TICK, TICKS = 0.005, 400


def with_dwell(problem, dwell):
    return replace(problem, load_ranges=tuple(replace(x, dwell=dwell) for x in problem.load_ranges))


def continuous(problem, current, longest=60.0, **own):
    limits = problem.limits
    shared = replace(limits, continuous=ContinuousLimits(limits.voltage, limits.omega, current, longest))
    return replace(problem, limits=replace(shared, **own))


@pytest.mark.parametrize("observe", [by_branches, by_phasors])
@pytest.mark.parametrize("name", ["gridkit", "meshed", "pair", "tied mesh"])
def test_the_steps_that_are_left_out_of_the_remainder_make_it_whole_again(name, observe):
    for loop, seen, remainder, _, _, signals in samples(name, observe, 0.0):
        plant, points = seen.plant, type(signals)(*map(exact, signals))
        # Every other load has a dwell.
        loads = [
            LoadRange((x.power.real,) * 2, (x.power.imag,) * 2, 1 - k % 2)
            for k, x in enumerate(plant.grid.loads)
        ]
        ties = [
            replace(x, voltage_range=(x.voltage,) * 2, omega_range=(x.omega,) * 2) for x in plant.grid.sources
        ]
        freedom = Uncertainty(exact(plant.p_set[seen.on]), exact(plant.q_set[seen.on]), loads, 0.0, 0.0, ties)
        split = loop.remainder(freedom, dwells=True)
        (columns, steps, _), inputs = split.dwelling, split(points).mid
        assert steps.size.max() > 1e-3
        np.add.at(inputs, columns, steps.lo + steps.hi)  # One end is the step, and the other is 0.
        assert inputs == pytest.approx(remainder(points).mid, abs=1e-8)


def highest(steps, final, apart):
    """By dynamic programming over steps between ±1 that are at least `apart` ticks from each other."""
    best = np.zeros((len(steps) + apart + 1, 2))
    """By age: the most that steps of that age or older add, if they leave the input at −1 or at 1."""
    for age in reversed(range(len(steps))):
        stepped = best[age + apart, ::-1] + np.array([-2, 2]) * (steps[age] - final)
        best[age] = np.maximum(best[age + 1], stepped)
    return max(best[0] + np.array([-final, final]))


@pytest.mark.parametrize("dwell", [0.05, 0.3, 5.0])
@pytest.mark.parametrize("name", ["pair", "gridkit"])
def test_no_steps_a_dwell_apart_pass_the_bound_and_some_come_near(name, dwell):
    problem = with_dwell(BENCHES[name](), dwell)
    loop, still = open_loop(problem, True), exact(0.0)
    columns, _, dwells = loop.remainder(
        Uncertainty(still, still, problem.load_ranges, 0, 0), dwells=True
    ).dwelling
    system, bound = loop.response.system, dwell_gains(loop.response, columns, dwells)
    a, c, rest = system.a.mid, system.c.mid, np.linalg.solve(system.a.mid, system.b.mid[:, columns])
    final = system.d.mid[:, columns] - c @ rest
    steps = np.array([final + c @ expm(a * TICK * k) @ rest for k in range(TICKS)])
    chosen = np.random.default_rng(0).permutation(np.argwhere(bound > 1e-3))[:30]
    shares = [highest(steps[:, i, k], final[i, k], round(dwell / TICK)) / bound[i, k] for i, k in chosen]
    assert max(shares) <= 1 and np.median(shares) > 0.8
    assert dwell < 1 or (bound < 0.8 * loop.response.peak[:, columns]).any()


def currents_at_rest(problem, data):
    """By inverter, the highest over every corner of the boxes and loads, with the droop gains off."""
    grid, found = problem.grid, []
    boxes = [data["inverters"][x.name][key] for x in grid.inverters for key in "pq"]
    loads = [ends for allowed in problem.load_ranges for ends in (allowed.p, allowed.q)]
    for *corner, error in product(*boxes, *loads, (0.02, -0.02)):
        pairs, count = np.reshape(corner, (-1, 2)), len(grid.inverters)
        units = tuple(
            replace(x, p_set=p, q_set=q, droop_p=x.droop_p * (1 + error * (-1) ** k))
            for k, (x, (p, q)) in enumerate(zip(grid.inverters, pairs, strict=False))
        )
        drawn = tuple(replace(x, power=complex(*s)) for x, s in zip(grid.loads, pairs[count:], strict=True))
        point = equilibrium(replace(grid, inverters=units, loads=drawn))
        found.append(np.hypot(point.p, point.q) / point.v / [x.rating for x in units])
    return np.max(found, axis=0)


@pytest.fixture(scope="module")
def rated():
    problem = with_dwell(BENCHES["pair"](), 5.0)
    problem = continuous(replace(problem, limits=replace(problem.limits, current=2.0)), 0.9)
    return problem, certify(problem, "pooled")


def test_every_corner_rests_within_the_continuous_limit_and_one_comes_near(rated):
    problem, found = rated
    assert 0.8 < currents_at_rest(problem, found.certificate.data).max() <= 0.9
    assert max(x.current for x in found.proof.ranges.values()) > 0.9, "the swings may pass it"
    assert "within its continuous limits" in found.proof.claims.proven[-1]
    assert "longest_s" in found.proof.claims.guarded[0]
    assert any("at least 5 s at bus" in sentence for sentence in found.proof.claims.assumes)


@pytest.mark.parametrize("filter", ["pooled", "ramp"])
def test_the_checker_refuses_a_lower_level_a_shorter_time_and_a_lower_own_level(rated, filter):
    problem, certificate = rated[0], replace(rated[1].certificate, filter=filter)
    check(problem, certificate)
    lower = continuous(problem, 0.8).limits
    own = continuous(problem, 0.8, own=(("left", problem.limits), ("right", lower)))
    for other, name in ((continuous(problem, 0.8), ""), (continuous(problem, 0.9, 0.01), ""), (own, "right")):
        with pytest.raises(FalseCertificate, match=f"the current of {name}.* continuous limit"):
            check(other, certificate)


def test_box_proves_a_continuous_limit_and_claims_no_dwell(rated):
    problem = continuous(rated[0], 0.85)
    found = certify(problem, "box")
    assert 0.75 < currents_at_rest(problem, found.certificate.data).max() <= 0.85
    assert not any(allowed.dwell for allowed in found.proof.load_ranges)
    wider = copy.deepcopy(found.certificate.data)
    wider["inverters"]["left"]["p"][1] += 0.05
    with pytest.raises(FalseCertificate, match="continuous limit"):
        check(problem, replace(found.certificate, data=wider))


@pytest.mark.parametrize("filter", ["sampled", "paper"])
def test_the_filters_that_cannot_prove_a_continuous_limit_refuse_it(filter):
    with pytest.raises(NoCertificate, match=r"does not cover limits\.continuous"):
        certify(continuous(four_inverter(), 1.2), filter)


def test_the_automatic_rate_is_fast_where_that_costs_little_and_slow_where_it_does_not():
    def rate_and_width(problem):
        entry = next(iter(certify(problem, "ramp").certificate.data["inverters"].values()))
        return entry["rate"], entry["p"][1] - entry["p"][0]

    alone, swinging = BENCHES["single"](), BENCHES["pair"]()
    (slow, width), (fast, fast_width) = (rate_and_width(replace(alone, auto_rate=x)) for x in (False, True))
    assert fast >= 5 * slow and fast_width > 0.9 * width
    assert rate_and_width(replace(swinging, auto_rate=True))[0] < 2 * slow
