"""The quick ways for large systems, against rational arithmetic, quadrature and the plain ways."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from plant.grid import Grid, Line, Load
from synthesis.check import FalseCertificate
from synthesis.check.interval import around, exact
from synthesis.check.small_gain import gains, sparse
from synthesis.check.small_gain.arcs import ArcChain
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.gains import peak_gains, responses
from synthesis.check.small_gain.linear import LinearResponse, linearise
from synthesis.check.small_gain.sparse import stack_rows, terms
from synthesis.find import certify
from synthesis.kinds import check
from tests.problems import inverter
from tests.synthesis.box.benches import settled
from tests.synthesis.box.test_arithmetic import rational


@pytest.fixture
def as_large(monkeypatch):
    """Makes every system count as large from then on."""

    def switch():
        monkeypatch.setattr(gains, "_FEW_STATES", 0)
        monkeypatch.setattr(gains, "_FEW_GAINS", 0)
        monkeypatch.setattr(sparse, "_MOST_HELD", 0)
        monkeypatch.setattr(sparse, "_BLOCK", 1)

    return switch


def radial(seed, count):
    """Unlike inverters on a random tree, some of them direct or behind a reactance."""
    rng, buses = np.random.default_rng(seed), 2 * count
    units = []
    for k, bus in enumerate(rng.permutation(buses)[:count]):
        rating, tau = rng.uniform(0.5, 2), rng.uniform(0.01, 0.1)
        unit = inverter(f"u{k}", int(bus), rating, 3 / rating, 0.05 / rating, tau, (0.015 + 0.15j) / rating)
        units.append(replace(unit, direct=bool(k % 3), internal_x=0.03 / rating * (k % 2)))
    lines = (
        Line(int(rng.integers(bus)), bus, complex(*rng.uniform(0.2, 1, 2)) * 10 ** rng.uniform(-4, -1.7))
        for bus in range(1, buses)
    )
    models = ("power", "impedance")
    loads = (Load(bus, rng.uniform(0, 0.4) * (1 + 0.3j), models[bus % 2]) for bus in range(buses))
    return settled("radial", Grid(tuple(units), tuple(lines), tuple(loads)))


def system(seed):
    """Even seeds give a grid. Odd ones give any system, badly scaled, which may need several stretches."""
    if seed % 2 == 0:
        found = linearise(Circuit(radial(seed, 2 + seed // 2).grid))
        return found.a, found.b, found.c
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 7, 7))
    a += (a - a.T) * seed / 3
    a -= (np.linalg.eigvals(a).real.max() + 0.5) * np.eye(7)
    return exact(a), exact(b * 10.0 ** rng.integers(-9, 9, 7)), exact(c * 10.0 ** rng.integers(-9, 9, (7, 1)))


def sampled(a, b, c, count=3000):
    """Times, and the exact step responses then."""
    interval = 14 / -np.linalg.eigvals(a.mid).real.max() / count
    step, state, steps = expm(a.mid * interval), np.linalg.solve(a.mid, b.mid), []
    for _ in range(count):
        steps.append(c.mid @ state)
        state = step @ state
    return np.arange(count) * interval, np.array(steps) - steps[0]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_gains_and_step_responses_hold_the_exact_ones(seed, large, as_large):
    a, b, c = system(seed)
    times, true = sampled(a, b, c)
    if large:
        as_large()
    columns, old = np.array([3, 0, 1]), 400
    found = responses(a, b, c, columns, times[old])
    varied, steps = np.abs(np.diff(true, axis=0)), found.steps
    assert (varied.sum(axis=0) <= found.peak).all()
    assert (varied[old:].sum(axis=0) <= found.faded).all()
    true, doubt = true[:, :, columns], steps.slack + steps.blur
    assert (np.abs(true[-1] - steps.final) <= doubt + 1e-5 * found.peak[:, columns]).all()
    for span in (*steps.spans, *reversed(steps.spans), steps.spans[-1]):
        inside = true[(span.start <= times) & (times <= span.start + span.length)]
        assert ((span.low - doubt <= inside) & (inside <= span.high + doubt)).all()
        before = varied[: max(times.searchsorted(span.start) - 1, 0), :, columns].sum(axis=0)
        assert (before <= span.travelled + doubt).all()
        first = c.mid @ np.linalg.solve(a.mid, (expm(a.mid * span.start) - np.eye(len(a.lo))) @ b.mid)
        assert (np.abs(first[:, columns] - span.first) <= doubt).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_basis_gives_the_gains_of_the_control_points_to_a_thousandth(seed, as_large):
    a, b, c = system(seed)
    plain = peak_gains(a, b, c)
    as_large()
    scale = np.abs(b.mid).max(axis=0) + 1e-12
    assert (peak_gains(a, b, c) / scale).sum(axis=1) == pytest.approx(
        (plain / scale).sum(axis=1), rel=1e-3, abs=1e-6
    )


def test_a_poor_basis_only_widens_the_bound(as_large, monkeypatch):
    a, b, c = system(3)
    true = np.abs(np.diff(sampled(a, b, c)[1], axis=0)).sum(axis=0)
    as_large()
    monkeypatch.setattr("synthesis.check.small_gain.basis._FIT", 0.7)
    chain = ArcChain(a)
    assert len(chain.stretches) > 1
    assert all(x.shapes.shape[1] < 4 for x in chain.stretches)
    assert (true <= peak_gains(chain, b, c)).all()


@pytest.mark.parametrize("scale", [1e-60, 1e-25, 1e-14, 1e25])
def test_numbers_beyond_single_precision_never_lower_a_bound(scale, as_large):
    as_large()
    with np.errstate(all="ignore"):
        found = peak_gains(exact(-np.eye(1)), exact(np.eye(1) * scale), exact(np.eye(1) * scale))
    assert not found.item() < scale**2


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_sparse_forms_hold_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    one, two = (
        rng.normal(size=(2, 5, 9)) * 10.0 ** rng.integers(-8, 8, (2, 5, 9)) * rng.integers(0, 2, (5, 9))
    )
    factors, solved = rng.normal(size=5), rng.normal(size=(3, 6))
    rows, places = rng.integers(5, size=5), rng.integers(4, size=5)
    form = ((terms(one) + two)[rows] * factors - one).sent(places, 4)
    pick, send = rational(np.eye(5)[rows]), rational(np.eye(4)[:, places])
    true = send * (rational(np.diag(factors)) * pick * (rational(one) + rational(two)) - rational(one))
    put_in = true * rational(np.vstack([np.eye(6), solved])[:, 2:])
    for found, wanted in (
        (stack_rows([one, form]).dense()[5:], true),
        (form.substituted(around(solved + 1e-13, 2e-13), np.s_[2:]), put_in),
    ):
        assert min((wanted - rational(found.lo)).entries()) >= 0
        assert min((rational(found.hi) - wanted).entries()) >= 0
        assert found.radius.max() < 1e-11 * np.abs([one, two]).max() + 1e-90


def test_a_matrix_that_is_not_held_gives_the_same_entries(as_large):
    circuit = Circuit(radial(0, 4).grid)
    held = LinearResponse(linearise(circuit))
    as_large()
    deferred = LinearResponse(linearise(circuit))
    for index in (np.s_[:, [5, 2, 2]], np.s_[30:99, 3:9], np.s_[[4, 1]], np.s_[:, 3], np.s_[7:7]):
        for one, other in ((held.system.d, deferred.system.d), (held.steady, deferred.steady)):
            assert other[index].mid == pytest.approx(other.mid[index], abs=1e-12)
            assert other[index].mid == pytest.approx(one[index].mid, rel=1e-3, abs=1e-5)


def test_work_on_another_matrix_is_not_taken_over():
    found = linearise(Circuit(radial(0, 2).grid))
    with pytest.raises(FalseCertificate, match="unstable"):
        LinearResponse(replace(found, a=-found.a))


def test_the_quick_ways_prove_a_certificate_that_the_plain_ones_found(as_large):
    problem = radial(1, 5)
    plain = certify(problem, "box")
    as_large()
    for name, ranges in check(problem, plain.certificate).ranges.items():
        assert ranges.current == pytest.approx(plain.proof.ranges[name].current, rel=2e-3)
