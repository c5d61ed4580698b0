"""Gensets, following inverters and REGFM_A1's loops, against closed forms."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest

from plant.dynamics import Simulator
from plant.grid import Grid, GridError, Inverter, Line, Load, Source
from plant.powerflow import equilibrium
from plant.units.following import UNLIMITED, FollowingInverter, FrequencyWatt, VoltVar
from plant.units.genset import Genset
from plant.units.regfm import Limiter, RegfmInverter, VoltageLoop

pytestmark = pytest.mark.quick
W0 = math.tau * 60
BATTERY = Inverter(
    "battery", 1, 1.0, 0.02 * W0, 0.05, 0.02, 0.01j, 0.3, 0.0, (-1, 1), (-1, 1), direct=True, internal_x=0.15
)
COMMON = {field.name: getattr(BATTERY, field.name) for field in fields(Inverter)}
GENSET = Genset(
    **COMMON | {"name": "diesel", "droop_p": 0.04 * W0, "tau": 0.2, "direct": False, "internal_x": 0.25},
    inertia=1 / W0,
    nominal_omega=W0,
    exciter_tau=0.3,
    damper_x=0.5,
    damper_tau=0.05,
)
SOLAR = FollowingInverter(
    **COMMON
    | {
        "name": "solar",
        "bus": 2,
        "droop_p": UNLIMITED,
        "droop_q": UNLIMITED,
        "internal_x": UNLIMITED,
        "tau": 0.1,
        "direct": False,
    },
    available=0.25,
)
CURVES = {
    "volt_var": VoltVar((0.92, 0.98, 1.02, 1.08), (0.44, 0, 0, -0.44), 5),
    "freq_watt": FrequencyWatt(0.036 * math.tau, 1 / (0.05 * W0), 5),
}
LIMITED = RegfmInverter(
    **COMMON | {"name": "limited", "p_limit": 0.35, "p_lowest": 0.0, "q_limit": 0.1},
    limiter=Limiter(0.01 * W0, 0.1 * W0, 3, 20),
    voltage_loop=VoltageLoop(0, 5.86, 1.15),
)


def site(*units, load=0.6 + 0.2j, sources=()):
    return Grid(units, (Line(1, 2, 0.02 + 0.03j),), (Load(2, load),), sources=sources)


SITES = {
    "genset": site(GENSET),
    "isochronous": site(BATTERY, replace(GENSET, reset_rate=1.0), SOLAR),
    "solar first": site(replace(SOLAR, p_set=0.0, q_set=-0.2), GENSET, BATTERY),
    "curves": site(GENSET, replace(SOLAR, p_set=0.1, available=0.5, **CURVES), load=0.8 + 0.6j),
    "at both limits": site(LIMITED, GENSET, load=1.0 + 0.5j),
    "loop alone": site(replace(LIMITED, limiter=None, p_limit=None, q_limit=None), BATTERY),
    "tied solar": site(SOLAR, sources=(Source("grid", 1, 0.05j, omega=0.5),)),
}


@pytest.mark.parametrize("name", SITES)
def test_it_starts_at_rest_and_comes_to_the_next_steady_state(name):
    grid = SITES[name]
    plant = Simulator(grid)
    for grid, until_s, error in (
        (SITES[name], 2, 2e-5),
        (SITES[name].with_load(Load(2, 0.5 + 0.1j)), 40, 1e-4),
    ):
        plant.set_grid(grid)
        plant.advance(until_s)
        rest = equilibrium(grid)
        assert plant.power == pytest.approx(rest.p + 1j * rest.q, abs=error)
        assert plant.v == pytest.approx(rest.v, abs=error)
        assert plant.omega == pytest.approx(rest.omega, abs=10 * error)
        assert plant.angle - plant.angle[0] == pytest.approx(rest.angle, abs=error)


def test_where_each_kind_rests():
    isochronous, limited, curves = (
        equilibrium(SITES[x]) for x in ("isochronous", "at both limits", "curves")
    )
    assert (isochronous.omega, isochronous.p[0], isochronous.p[2]) == pytest.approx((0, 0.3, 0.25), abs=1e-6)
    assert isochronous.v[1] == pytest.approx(1 - 0.05 * isochronous.q[1])
    assert (limited.p[0], limited.q[0]) == pytest.approx((0.35, 0.1), abs=1e-6)
    assert curves.q[1] == pytest.approx(0.44 * (0.98 - curves.v[1]) / 0.06, abs=1e-6) and curves.q[1] > 0.1
    assert curves.p[1] == pytest.approx(0.1 + (-curves.omega - 0.036 * math.tau) / (0.05 * W0), abs=1e-5)


def test_a_genset_s_frequency_follows_the_closed_form_of_inertia_and_governor():
    grid = Grid((GENSET,), (), (Load(1, 0.3 + 0j),))
    plant = Simulator(grid)
    plant.set_grid(grid.with_load(Load(1, 0.5 + 0j)))
    m, tau, droop = GENSET.inertia, GENSET.tau, GENSET.droop_p
    decay = 1 / (2 * tau)
    ring = math.sqrt(1 / (m * tau * droop) - decay**2)
    for t in np.arange(0.05, 1.5, 0.05):
        plant.advance(t)
        swing = droop * math.cos(ring * t) + (decay * droop - 1 / m) / ring * math.sin(ring * t)
        assert plant.omega[0] == pytest.approx(0.2 * (math.exp(-decay * t) * swing - droop), abs=2e-3)


def test_solar_follows_its_set_point_with_its_lag_and_gives_no_more_than_is_available():
    plant = Simulator(site(replace(SOLAR, p_set=0.05), sources=(Source("grid", 2, 1e-4j),)))
    plant.p_set[0] = 0.15
    plant.advance(SOLAR.tau)
    assert plant.power[0].real == pytest.approx(0.15 - 0.1 / math.e, abs=1e-4)
    plant.set_available(0, 0.08)
    extremes = plant.watch(signed=True)
    plant.advance(2)
    assert (plant.power[0].real, extremes[9, 0, 0]) == pytest.approx((0.08, 0.08), abs=1e-5)


def test_solar_leaves_and_joins_without_a_jump():
    grid = site(BATTERY, SOLAR)
    plant = Simulator(grid)
    plant.set_grid(grid.with_inverter(replace(SOLAR, connected=False)))
    plant.advance(1)
    assert plant.power[1] == 0
    plant.set_grid(grid)
    assert abs(plant.power[1]) < 1e-5
    plant.advance(3)
    assert plant.power[1] == pytest.approx(0.25, abs=1e-4)


def test_a_site_in_which_nothing_forms_the_grid_has_no_steady_state():
    with pytest.raises(GridError, match="nothing forms the grid"):
        equilibrium(site(SOLAR))
