import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.campaign.attacks import FRESH, Attacker
from hil.campaign.batch import simulate
from hil.campaign.emulated_bench import registers
from hil.campaign.envelope import enclose, sensor_tolerances, values
from hil.campaign.generations import Plan, attack
from hil.campaign.linear import Linearised
from hil.campaign.script import CUT_OFF, DELAY_LEVELS, FULL, LOST, Script
from hil.campaign.search import WorstRun, vary
from hil.certificates.obtain import obtain
from plant.dynamics import Simulator
from synthesis.problem import LoadRange
from synthesis.work import Work
from tests.campaigns import bench, envelope_for


@pytest.fixture(scope="module")
def unfiltered():
    return envelope_for(bench(), "off")


@settings(max_examples=100)
@given(seed=st.integers(0, 2**70), run=st.integers(0, 10**8), ticks=st.integers(2, 600), data=st.data())
def test_every_script_and_variation_keeps_to_the_levels(unfiltered, seed, run, ticks, data):
    attacker = Attacker(unfiltered, ticks)
    fresh = [attacker.fresh(seed, run + index) for index in range(2)]
    worst_runs = [
        WorstRun(0, 0, 0, data.draw(st.integers(0, ticks - 1)), run % 4, script) for script in fresh
    ]
    before = fresh[0].signals.copy()
    assert (attacker.fresh(seed, run).signals == before).all()
    attacker.linear.memory = data.draw(st.integers(3, 1000))
    varied = vary(np.random.default_rng(seed), worst_runs, attacker)
    for script in (*fresh, varied):
        assert script.signals.shape == (ticks, 42)
        assert script.signals.dtype == script.traits.dtype == np.int8
        assert min(script.signals.min(), script.traits.min()) >= -FULL
        assert max(script.signals.max(), script.traits.max()) <= FULL
        assert set(script.traits[3]) <= set(DELAY_LEVELS)
        assert set(script.signals[:, attacker.columns.dropouts].ravel()) <= {0, LOST, CUT_OFF}
    assert (fresh[0].signals == before).all()


def test_the_envelope_fills_the_assumptions_and_no_more():
    on = bench()
    problem, envelope = on.problem, envelope_for(on, "sampled")
    declared = [r.p for r in problem.load_ranges] + [r.q for r in problem.load_ranges]
    for row, (low, high) in zip(envelope.signals[envelope.columns.demands], declared, strict=True):
        assert low <= row.min() < low + 1e-6
        assert high - 1e-6 < row.max() <= high
    tolerances = sensor_tolerances(problem)
    offsets = np.abs(envelope.signals[envelope.columns.offsets]).max(axis=1).reshape(4, -1)
    worst = offsets * tolerances + envelope.registers.measured / 2
    assert (worst <= tolerances * (1 + 1e-12)).all()
    assert worst == pytest.approx(tolerances, rel=1e-5)
    longest = obtain(on, "sampled").proof.longest_cycle - problem.link.period
    ends = envelope.traits[::4][:, [0, -1]]
    assert ends == pytest.approx(np.array([[0.98, 1.02], [0.98, 1.02], [0.95, 1.05], [0, longest]]))


def test_a_proof_for_narrower_loads_narrows_the_envelope():
    on, certified = bench(), obtain(bench(), "sampled")
    fixed = tuple(LoadRange((x.power.real,) * 2, (x.power.imag,) * 2) for x in on.problem.grid.loads)
    narrow = replace(certified, proof=replace(certified.proof, load_ranges=fixed))
    envelope = enclose(on.problem, narrow, registers(on, narrow))
    assert not np.ptp(envelope.signals[envelope.columns.demands], axis=1).any()


def test_beyond_stretches_all_but_the_set_point_range():
    inside, beyond = (envelope_for(bench(), "off", factor) for factor in (1, 3))
    columns = inside.columns
    assert (inside.signals[columns.commands] == beyond.signals[columns.commands]).all()
    spans = [np.ptp(envelope.signals[columns.demands], axis=1) for envelope in (inside, beyond)]
    assert spans[1] == pytest.approx(3 * spans[0], rel=1e-4)
    assert beyond.traits[::4, -1] == pytest.approx([1.06, 1.06, 1.15, 0.06])
    assert (beyond.signals[columns.offsets, -1] > 2).all()


@pytest.mark.parametrize("name", ["four-inverter", "gridkit"])
def test_the_linear_pulse_response_is_the_plants(name):
    problem = bench(name).problem
    plant, size = Simulator(problem.grid), 1e-2
    before = np.array([plant.v[1], plant.omega[1], plant.power[1].real, plant.power[1].imag])
    expected = Linearised(problem).pulse_response(1)[1:4, :, 2]
    for tick, row in enumerate(expected):
        plant.p_set[2] = problem.grid.inverters[2].p_set + size * (tick == 0)
        plant.advance((tick + 1) * problem.link.period)
        now = np.array([plant.v[1], plant.omega[1], plant.power[1].real, plant.power[1].imag])
        assert (now - before) / size == pytest.approx(row, abs=0.03 * np.abs(expected).max())


def test_resonant_commands_swing_at_the_networks_own_frequencies():
    problem = bench().problem
    attacker = Attacker(envelope_for(bench(), "off"), 1000)
    runs = range(FRESH.index("resonant"), 300, len(FRESH))
    spectra = [np.abs(np.fft.rfft(attacker.fresh(0, run).signals[:, 0]))[4:] for run in runs]
    rates = math.tau * np.fft.rfftfreq(1000, problem.link.period)[4:][np.argmax(spectra, axis=1)]
    near = np.abs(rates[:, None] / attacker.linear.swing_rates - 1).min(axis=1) < 0.08
    assert near.mean() > 0.5


def test_state_feedback_drives_the_swing_and_its_script_plays_back_alike():
    envelope = envelope_for(bench(), "off")
    signals = np.zeros((150, 42), np.int8)
    signals[:, :4] = [1, 1, -1, -1]
    held = Script("bang-bang", 0, signals * np.int8(FULL), np.zeros((4, 4), np.int8))
    pumped = replace(held, signals=signals, feedback=np.array([[1.0, 0, 0], [0, 0, 0]]))
    first = simulate(envelope, [held, pumped])
    assert first.history[-1, 4, 1] > 1.3 * first.history[-1, 4, 0]
    again = simulate(envelope, [replace(held, signals=first.signals[..., 1])])
    assert again.history[..., 0] == pytest.approx(first.history[..., 1], abs=1e-3)


def test_the_search_climbs_past_as_many_fresh_attacks():
    envelope, runs, ticks = envelope_for(bench(), "sampled"), 500, 100
    attacker = Attacker(envelope, ticks)
    fresh = simulate(envelope, [attacker.fresh(0, run) for run in range(runs)]).history[-1].max(axis=1)
    (tally,) = attack([envelope], Plan(runs, ticks, 0), Work())
    assert tally.total("runs") == runs
    assert (tally.peaks.max(axis=1) > fresh).sum() >= 3


def test_levels_are_looked_up_row_by_row():
    table = np.arange(402.0).reshape(2, 201)
    assert values(table, np.array([[-100, 0], [100, 1]], np.int8)).tolist() == [[0, 100], [401, 302]]
