"""`screened` on gensets, available power, dead bands and limiters."""

from dataclasses import replace

import numpy as np
import pytest

from plant.dynamics import Simulator
from plant.powerflow import equilibrium
from synthesis.check.screened import regimes
from synthesis.check.screened.trials import OMEGA, P, Trials
from synthesis.find import certify
from synthesis.pool import Pool
from tests.hil.campaign.test_sites import site

LIMITER = ("soc_percent = 60", 'soc_percent = 60\nlimiter = "regfm-a1"\np_limit_kw = [-50, 25]')
CURVES = ("available_kw = 30", 'available_kw = 30\nvolt_var = "ieee-1547"\nfreq_watt = "ieee-1547"')


def test_a_grant_keeps_a_genset_above_its_minimum_load_in_the_brightest_sun(tmp_path):
    problem = site(tmp_path).problem
    pool, wanted = Pool(problem, certify(problem, "screened").certificate), np.array([0.1, 0, -0.4, 0, 0, 0])
    boxes, binds = pool.share(np.array([wanted, wanted]), np.zeros((2, 6)))
    solar, _, diesel = problem.grid.inverters
    grid = problem.grid.with_inverter(replace(solar, p_set=solar.p_set + boxes[1, 0], available=0.4))
    grid = grid.with_inverter(replace(diesel, p_set=diesel.p_set + boxes[0, 2]))
    assert "P of diesel" in binds and boxes[0, 2] < -0.05
    assert 0.2 < equilibrium(grid).p[2] < 0.3


def test_rest_is_found_where_a_limiter_and_a_curve_act_as_the_power_flow_finds_it(tmp_path):
    problem = site(tmp_path, LIMITER, CURVES).problem
    trials = Trials(problem)
    inputs = np.zeros((trials.input_count, 2))
    inputs[1, 0], inputs[2, 1] = 1.0, 0.6
    signals = trials.rest(inputs, np.zeros((9, 2)))[0]
    for run, (index, move) in enumerate([(1, 1.0), (2, 0.6)]):
        unit = problem.grid.inverters[index]
        rest = equilibrium(problem.grid.with_inverter(replace(unit, p_set=unit.p_set + move)))
        assert signals[P, :, run] == pytest.approx(rest.p, abs=1e-3)
        assert signals[OMEGA, :, run] == pytest.approx(rest.omega, abs=1e-3)
    assert signals[P, 1, 0] == pytest.approx(0.25, abs=1e-3) and signals[P, 0, 1] < 0.29
    assert len(list(regimes.acting(trials.grid))) == 3


def test_the_judged_power_covers_a_load_step_on_an_inverter_that_its_limiter_holds(tmp_path):
    load = ("q_kvar = 10 }", "q_kvar = 10, p_range_kw = [70, 95], dwell_s = 30 }")
    problem = site(tmp_path, LIMITER, load, ("[20, 70]", "[0, 110]"), ("[10, 40]", "[30, 30]")).problem
    boxes = np.array([[0, 0, -0.25, 0, 0, 0], [0, 0.6, 0, 0, 0, 0]])
    judged = Pool(problem, certify(problem, "screened").certificate).prove(boxes).p.hi[1]
    plant = Simulator(problem.grid)
    plant.p_set += [0, 0.6, -0.25]
    plant.set_loads(np.array([0.7 + 0.1j]))
    plant.advance(8)
    extremes = plant.watch(signed=True)
    assert plant.power[1].real == pytest.approx(0.25, abs=1e-3)
    plant.set_loads(np.array([0.95 + 0.1j]))
    plant.advance(10)
    assert 0.35 < extremes[11, 1, 0] < judged


def test_angles_are_from_the_first_terminal_when_that_is_a_following_inverters(tmp_path):
    grid = site(tmp_path).problem.grid
    assert Simulator(grid).angle == pytest.approx(equilibrium(grid).angle, abs=1e-6)
