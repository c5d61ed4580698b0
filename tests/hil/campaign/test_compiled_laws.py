"""A batch gives the same digits with its laws compiled as with the agent's own lines on arrays."""

from dataclasses import astuple

import numpy as np
import pytest

import synthesis.closed_loop
import synthesis.tracing.stateful
from hil.campaign.attacks import Attacker
from hil.campaign.batch import simulate
from hil.campaign.boxes import with_moving_boxes
from hil.campaign.generations import Plan
from synthesis.tracing.stateful import CompiledStep
from synthesis.work import Work
from tests.campaigns import bench, envelope_for

RUNS, TICKS = 36, 150


@pytest.mark.parametrize(
    ("name", "choice", "beyond"),
    [
        ("four-inverter", "sampled", 1),
        ("four-inverter", "sampled", 10),
        ("four-inverter", "box", 1),
        ("four-inverter", "off", 1),
        ("campus", "ramp", 1),
        ("campus", "pooled", 1),
    ],
)
def test_hostile_runs_with_dropouts(monkeypatch, name, choice, beyond):
    envelope, steps = envelope_for(bench(name), choice, beyond), []
    envelope = with_moving_boxes(envelope, Plan(RUNS, TICKS, 0), Work())
    attacker = Attacker(envelope, TICKS)
    scripts = [attacker.fresh(5, run) for run in range(RUNS)]
    assert any(script.signals[:, envelope.columns.dropouts].any() for script in scripts)
    monkeypatch.setattr(
        synthesis.closed_loop, "CompiledStep", lambda *x: steps.append(CompiledStep(*x)) or steps[-1]
    )
    compiled = simulate(envelope, scripts)
    monkeypatch.setattr(synthesis.tracing.stateful, "_FEWEST_RUNS", RUNS + 1)
    plain = simulate(envelope, scripts)
    assert [step._repeat is not None for step in steps] == [True, False]
    assert all(map(np.array_equal, astuple(compiled), astuple(plain)))
    assert compiled.status.any() == (beyond > 1)


class Counter:
    def __init__(self):
        self.calls, self.total = 0, np.zeros(RUNS)


def counts_calls(state, x):
    state.calls += 1
    return (x * state.calls,)


def takes_a_logarithm(state, x):
    state.total = state.total + np.log(x)
    return (state.total,)


def takes_a_root(state, x):
    state.total = state.total + np.sqrt(x)
    return (state.total,)


@pytest.mark.parametrize("step", [counts_calls, takes_a_logarithm, takes_a_root])
def test_a_step_that_cannot_be_recorded_runs_as_it_is(step):
    quick, state = CompiledStep(step, Counter(), RUNS), Counter()
    for x in np.random.default_rng(0).random((120, RUNS)):
        assert np.array_equal(quick(x), step(state, x))
    assert quick.untraceable
