"""What moves beside the commands and the loads: a source, and the boxes of `pooled`."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hil.campaign import words
from hil.campaign.attacks import FRESH, Attacker
from hil.campaign.batch import simulate
from hil.campaign.boxes import with_moving_boxes
from hil.campaign.export import to_scenario
from hil.campaign.generations import Plan
from hil.campaign.linear import Linearised
from hil.campaign.peaks import ceilings
from hil.campaign.script import FULL
from hil.scenario.copy_inputs import write_emulated_bench
from hil.scenario.scenario import SourceStep
from synthesis.work import Work
from tests.campaigns import bench, edited_bench, envelope_for
from tests.hil.campaign.test_batch import quiet


def test_attacks_step_a_source_to_the_ends_of_its_ranges_and_no_further():
    envelope = envelope_for(bench("grid-tied"), "off")
    attacker = Attacker(envelope, 50)
    events = [x for run in range(len(FRESH)) for x in to_scenario(envelope, attacker.fresh(0, run)).events]
    steps = [event for event in events if isinstance(event, SourceStep)]
    volts = [step.voltage for step in steps if step.voltage is not None]
    hertz = [step.omega / math.tau for step in steps if step.omega is not None]
    assert (min(volts), max(volts), min(hertz), max(hertz)) == pytest.approx(
        (0.98, 1.02, -0.1, 0.1), abs=1e-6
    )
    assert "Source grid stepped within 0.98 to 1.02 pu and 49.9 to 50.1 Hz" in " ".join(
        words.varied(envelope)
    )


def test_the_linear_plant_follows_a_source_as_the_droop_law_says():
    problem = bench("grid-tied").problem
    _, omega, p, _ = Linearised(problem).pulse_response(0).sum(axis=0)[:, 3]
    assert (omega, p) == pytest.approx((1, -1 / problem.grid.inverters[0].droop_p), rel=0.02)


def test_the_emulated_bench_has_no_equipment(tmp_path):
    on = edited_bench(tmp_path, 'name = "grid"\n', 'name = "grid"\noperator = true\n', "grid-tied")
    (tmp_path / "emulated").mkdir()
    assert on.equipment and not write_emulated_bench(on, tmp_path / "emulated").equipment


def test_an_error_of_gain_scales_the_set_point_of_an_inverter_that_takes_a_frequency():
    envelope = envelope_for(bench("grid-tied"), "off")
    script = quiet(envelope, 30)
    script.traits[0] = FULL
    takes_vf = replace(envelope, registers=replace(envelope.registers, takes_vf=np.array([True])))
    assert simulate(envelope, [script]).history[-1, 2, 0] == pytest.approx(0, abs=0.01)
    jump = 0.3 * envelope.problem.grid.inverters[0].droop_p * envelope.problem.tolerance.droop
    assert simulate(takes_vf, [script]).history[-1, 2, 0] == pytest.approx(jump, rel=0.05)


def test_under_pooled_runs_follow_their_own_moving_boxes_and_break_nothing():
    fixed = envelope_for(bench("campus"), "pooled")
    envelope = with_moving_boxes(fixed, Plan(1, 200, 0), Work())
    (boxes,) = envelope.boxes
    assert np.ptp(boxes, axis=0).max() > 0.05 and "reshaped the boxes" in " ".join(words.varied(envelope))
    outcome = simulate(envelope, [Attacker(envelope, 200).fresh(0, run) for run in range(6)])
    assert (outcome.history[-1].max(axis=1) < ceilings(envelope.problem)).all()
    shut = np.broadcast_to(envelope.signals[envelope.columns.commands, FULL], boxes.shape)
    envelope = replace(envelope, boxes=(boxes, shut))
    scripts = [replace(quiet(envelope, 200), ancestor=run) for run in range(8)]
    for script in scripts:
        script.signals[:, envelope.columns.commands] = FULL
    outcome = simulate(envelope, scripts)
    held_back = np.isclose(outcome.withheld, outcome.asked).tolist()
    assert held_back == [envelope.sequence_of(run) == 1 for run in range(8)] and len(set(held_back)) == 2
