"""The proof for gensets, following inverters and voltage loops, against the plant."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from filter import ARRAYS, Measurement
from plant.dynamics import Simulator
from plant.grid import Line, Load, Source
from plant.powerflow import complete_set_points, equilibrium
from synthesis.check import FalseCertificate
from synthesis.check.interval import exact
from synthesis.check.ramp import at_nominal, open_loop
from synthesis.find import certify
from synthesis.kinds import check, make_law
from synthesis.problem import ContinuousLimits, Link, LoadRange, NoCertificate
from synthesis.stability import stability
from tests.plant.test_site_units import BATTERY, CURVES, GENSET, LIMITED, SOLAR, site
from tests.problems import problem

LOOPED = replace(LIMITED, limiter=None, p_limit=None, p_lowest=None, q_limit=None, coupling=0.01 + 0.02j)
DIESEL = replace(GENSET, p_lowest=0.05, p_limit=1.0, coupling=0.005 + 0.01j)
CELL = replace(BATTERY, coupling=0.01 + 0.02j)
SUN = replace(SOLAR, p_set=0.2, available=0.5, rating=0.6, coupling=0.01 + 0.04j, q_set=0.05)
GRIDS = {
    "genset": site(DIESEL),
    "mixed": site(SUN, DIESEL, replace(CELL, bus=2), load=0.8 + 0.2j),
    "isochronous": site(CELL, replace(DIESEL, reset_rate=1.0), load=0.7 + 0.2j),
    "voltage loop": site(
        replace(LOOPED, voltage_loop=replace(LOOPED.voltage_loop, kp=0.3)),
        replace(CELL, name="filtered", direct=False, bus=2),
        replace(LOOPED, name="slow", direct=False, tau=0.05),
    ),
    "clouds": site(CELL, replace(SUN, p_set=0.3, available=0.25, available_range=(0.15, 0.4))),
    "tied": replace(
        site(DIESEL, SUN, sources=(Source("grid", 3, 0.02 + 0.1j, 1.0, 0.0, (0.99, 1.01), (-0.2, 0.2)),)),
        lines=(Line(1, 2, 0.02 + 0.03j), Line(2, 3, 0.02 + 0.02j)),
    ),
}


def bench(name, grid=None):
    found = problem(name, grid or GRIDS[name], band_hz=2.0, voltage=(0.88, 1.1))
    ranges = tuple(replace(allowed, dwell=5.0) for allowed in found.load_ranges)
    return replace(found, link=Link(0.1, 0.2), load_ranges=ranges, limits=replace(found.limits, angle=0.5))


@cache
def certified(name):
    return certify(bench(name), "ramp")


@pytest.mark.parametrize("error", [0.0, 0.1])
@pytest.mark.parametrize("name", GRIDS)
def test_the_split_model_follows_the_plant_through_a_large_disturbance(name, error):
    """Its inputs are solved at every instant. All gains are too low by `error`, and all lags too long."""
    grid, rng = GRIDS[name], np.random.default_rng(0)
    free = [unit.name for unit in grid.inverters if unit.forms_grid]
    if error:  # Where each unit rests at v0 and nominal frequency, its gains do not move the start.
        grid = complete_set_points(grid, free, free) if not grid.sources else grid
        point = equilibrium(grid)
        units = (
            replace(x, q_set=q) if x.forms_grid else x
            for x, q in zip(grid.inverters, point.q.tolist(), strict=True)
        )
        grid = replace(
            grid,
            inverters=tuple(
                replace(x, v0=x.source_voltage(*at))
                for x, *at in zip(units, point.v, point.p, point.q, strict=True)
            ),
        )
    plant, loop = Simulator(grid, step=2e-4), open_loop(bench(name, grid), True)
    moves = rng.choice([-0.15, 0.15], (2, len(grid.inverters)))
    plant.droop_p *= 1 - error
    plant.droop_q *= 1 - error
    plant.tau *= 1 + error
    plant.p_set += moves[0]
    plant.q_set += moves[1]
    power = grid.loads[0].power + 0.2 - 0.1j
    plant.set_grid(grid.with_load(Load(2, power)))
    still = at_nominal(bench(name, grid))
    ties = [replace(x, voltage_range=(1.0, 1.0), omega_range=(0.0, 0.0)) for x in grid.sources]
    points = {key: exact(getattr(still, key).mid) for key in ("p_set", "q_set")}
    loads = [LoadRange((power.real,) * 2, (power.imag,) * 2)]
    remainder = loop.remainder(
        replace(still, **points, loads=loads, droop=error, tau=error, sources=ties), True
    )
    if name == "clouds":
        remainder._least = remainder._most = np.array([0.25])
    system = loop.response.system
    a, b, c, d = (x.mid for x in (system.a, system.b, system.c, system.d))
    rows, columns, sizes = remainder.error_paths(system)
    errors = np.zeros(d.T.shape)
    errors[columns, rows] = -sizes
    through, given = np.linalg.inv(np.eye(len(errors)) - errors @ d), np.zeros(len(errors))
    given[system.set_points] = moves.ravel()
    rest = np.zeros(len(errors))

    def slope(x, passes=3):
        for _ in range(passes):
            w = through @ (given + rest + errors @ c @ x)
            signals = system.named(exact(c @ x + d @ w))
            rest[:] = remainder(signals).mid
        return a @ x + b @ w, signals

    x, h = np.zeros(len(a)), 0.004
    slope(x, 10)
    for _ in range(30):
        x = x + h * slope(x + h / 2 * slope(x, 2)[0], 2)[0]
    plant.advance(30 * h)
    found, power = loop.state_bounds(slope(x, 5)[1]), plant.power
    for bounds, true, within in (
        (found.voltage, plant.v, 2e-4),
        (found.omega, plant.omega, 1e-2),
        (found.p, power.real, 1e-3),
        (found.q, power.imag, 1e-3),
        (found.angle, plant.angle - plant.angle[0], 3e-4),
        (exact(found.current.hi), np.abs(power) / plant.v / loop.each("rating"), 2e-3),
    ):
        assert bounds.mid == pytest.approx(true, abs=within)


@pytest.mark.parametrize("name", ["genset", "mixed", "clouds", "voltage loop"])
def test_hostile_commands_drops_loads_clouds_and_wrong_gains_stay_in_the_proven_ranges(name):
    grid, found, runs, rng = GRIDS[name], certified(name), 200, np.random.default_rng(0)
    plant, allowed = Simulator(grid, runs), bench(name).load_ranges[0]
    for gains, share in ((plant.droop_p, 0.02), (plant.droop_q, 0.02), (plant.tau, 0.05)):
        gains *= 1 + share * rng.choice([-1, 1], gains.shape)
    plant.refresh()
    extremes, nominal = plant.watch(), np.array([plant.p_set, plant.q_set])
    laws = [make_law(found.certificate, unit.name, ARRAYS) for unit in grid.inverters]
    for k, law in enumerate(laws):
        law.reset(*nominal[:, k].copy())
    wanted, often = rng.choice([-9.0, 9.0], nominal.shape), rng.choice([0.01, 0.05, 0.3], runs)
    for tick in range(300):
        wanted = np.where(rng.random(wanted.shape) < often, -wanted, wanted)
        if tick % 50 == 25:
            plant.set_loads((rng.choice(allowed.p, runs) + 1j * rng.choice(allowed.q, runs))[None])
            for k, source in enumerate(grid.sources):
                plant.source_state[1:, k] = [
                    rng.choice(x, runs) for x in (source.omega_range, source.voltage_range)
                ]
        for k, (unit, law) in enumerate(zip(grid.inverters, laws, strict=True)):
            if getattr(unit, "available_range", None) and tick % 7 == 0:
                plant.set_available(k, rng.choice(unit.available_range, runs))
            law.drop((tick % 50 == 25) & (rng.random(runs) < 0.3))
            low_p, high_p, low_q, high_q, _ = law.bounds(Measurement(1.0, 0.0, 0.0, 0.0))
            plant.p_set[k], plant.q_set[k] = np.clip(wanted[:, k], [low_p, low_q], [high_p, high_q])
            law.commit(plant.p_set[k].copy(), plant.q_set[k].copy())
        plant.advance(0.1 * (tick + 1))
        for k, unit in enumerate(grid.inverters):
            assert (plant.power[k].real >= unit.p_limits[0]).all()
    used = []
    for k, unit in enumerate(grid.inverters):
        proven, (_, slowest, lowest, _, fastest, highest, current) = (
            found.proof.ranges[unit.name],
            extremes[:7, k],
        )
        assert proven.voltage[0] <= lowest.min() and highest.max() <= proven.voltage[1]
        assert proven.omega[0] <= slowest.min() and fastest.max() <= proven.omega[1]
        used.append(current.max() / unit.rating / proven.current)
    assert 0.6 < max(used) <= 1


def test_a_gensets_minimum_load_is_proven():
    found, higher = (
        certified("mixed"),
        bench("mixed", site(SUN, replace(DIESEL, p_lowest=0.15), replace(CELL, bus=2), load=0.8 + 0.2j)),
    )
    with pytest.raises(FalseCertificate, match="the P of diesel"):
        check(higher, found.certificate)
    assert any("engine or exciter saturates" in premise for premise in found.proof.claims.assumes)


def test_a_voltage_loop_is_proven_to_stay_below_its_highest_emf():
    lower = replace(LOOPED, voltage_loop=replace(LOOPED.voltage_loop, highest_emf=1.04))
    found = certify(bench("loop", site(LOOPED, load=0.3 + 0.2j)), "ramp")
    with pytest.raises(FalseCertificate, match="highest EMF"):
        check(bench("loop", site(lower, load=0.3 + 0.2j)), found.certificate)


def test_pooled_proves_a_site_with_continuous_limits():
    plain = bench("mixed")
    levels = ContinuousLimits(plain.limits.voltage, plain.limits.omega, 0.7, 60.0)
    rated = replace(plain, limits=replace(plain.limits, continuous=levels))
    found = certify(rated, "pooled")
    wider = copy.deepcopy(found.certificate.data)
    wider["inverters"]["solar"]["q"] = [-0.45, 0.45]
    with pytest.raises(FalseCertificate):
        check(rated, replace(found.certificate, data=wider))


@pytest.mark.parametrize(
    ("grid", "filter", "words"),
    [
        (site(DIESEL, replace(SUN, **CURVES)), "ramp", "volt.var"),
        (site(LIMITED, DIESEL), "pooled", "limiter"),
        (site(DIESEL), "box", "box does not cover"),
        (site(SUN, sources=(Source("grid", 1, 0.05j),)), "ramp", "needs a genset or a grid-forming inverter"),
    ],
)
def test_what_the_proof_has_no_equations_for_is_refused(grid, filter, words):
    with pytest.raises(NoCertificate, match=words):
        certify(bench("refused", grid), filter)


@pytest.mark.parametrize("name", GRIDS)
def test_the_inductors_leave_these_sites_stable(name):
    assert stability(bench(name)).refusal is None
