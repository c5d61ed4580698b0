"""A batch and the agents on the virtual clock follow the same trajectories."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hil.campaign.batch
from filter import Bounds
from filter.fixed import FixedBounds
from hil.campaign.attacks import FRESH, Attacker
from hil.campaign.batch import simulate
from hil.campaign.envelope import values
from hil.campaign.export import to_scenario
from hil.campaign.link import DelayedWrites
from hil.campaign.script import CUT_OFF, FULL, LOST, Script
from hil.emulator.inverter import HEADROOM
from hil.errors import BenchFailure
from hil.runs.run import Options, run
from hil.scenario.read_scenario import load_scenario
from hil.scenario.write_scenario import scenario_text
from hil.telemetry.folder import RunFolder
from plant.dynamics import Simulator
from synthesis.closed_loop import ClosedLoop
from tests.campaigns import bench, edited_bench, envelope_for, mixed_bench


class Spy:
    """A law that notes, for each tick, v, ω, P and Q as measured, and Pset and Qset as written."""

    def __init__(self, law):
        self.law, self.rows, self.reset = law, [], law.reset

    def drop(self, dropped):
        if hasattr(self.law, "drop"):
            self.law.drop(dropped)

    def bounds(self, measured):
        self.measured = measured[:4]
        return self.law.bounds(measured)

    def commit(self, *written):
        self.rows.append(np.array([*self.measured, *written]))
        self.law.commit(*written)


@pytest.fixture
def spies(monkeypatch):
    found = []

    def spying(make):
        return lambda *arguments: found.append(Spy(make(*arguments))) or found[-1]

    for name in ("make_law", "FixedBounds"):
        monkeypatch.setattr(hil.campaign.batch, name, spying(getattr(hil.campaign.batch, name)))
    return found


def through_agents(on, envelope, script, folder):
    path = folder.with_suffix(".toml")
    path.write_text(scenario_text(to_scenario(envelope, script), on))
    result = run(on, load_scenario(path, on), Options(out=folder, clock="virtual", filter=envelope.filter))
    rows = {name: [] for name in on.devices}
    for s in RunFolder(folder).samples():
        omega = math.tau * ((s.frequency_hz or math.nan) - on.base.frequency_hz)
        rows[s.inverter].append((s.voltage_pu, omega, s.p_pu, s.q_pu, s.p_applied_pu, s.q_applied_pu))
    return result.summary, np.array([found[: len(script.signals)] for found in rows.values()], float)


CASES = {
    "off": ("four-inverter", "off", 1, None),
    "sampled": ("four-inverter", "sampled", 1, None),
    "beyond": ("four-inverter", "sampled", 4, None),
    "odd-delay": ("four-inverter", "sampled", 1, "delay_s = 0.027"),
    "fast-box": ("gridkit", "box", 1, None),
    "mixed-off": ("mixed", "off", 1, None),
    "mixed-ramp": ("mixed", "ramp", 1, None),
    "source": ("grid-tied", "ramp", 1, None),
}


@pytest.mark.parametrize(("name", "choice", "beyond", "delay"), CASES.values(), ids=CASES)
def test_a_batch_and_the_agents_follow_the_same_trajectories(tmp_path, spies, name, choice, beyond, delay):
    on = mixed_bench(tmp_path) if name == "mixed" else bench(name)
    on = edited_bench(tmp_path, "delay_s = 0.02 ", f"{delay} ") if delay else on
    envelope = envelope_for(on, choice, beyond)
    attacker = Attacker(envelope, 60)
    scripts = [attacker.fresh(7, index) for index in range(len(FRESH))]
    dropouts = envelope.columns.dropouts.start
    for script in scripts:
        script.signals[:, dropouts:] = 0
    scripts[0].signals[12:14, dropouts], scripts[1].signals[8:, dropouts + (len(on.devices) > 1)] = (
        LOST,
        CUT_OFF,
    )
    scripts[2].signals[5:20, dropouts] = CUT_OFF
    outcome = simulate(envelope, scripts)
    batch = np.array([spy.rows for spy in spies])
    for index, script in enumerate(scripts):
        played = replace(script, signals=outcome.signals[..., index])
        summary, agents = through_agents(on, envelope, played, tmp_path / script.attack)
        unseen = (played.signals[:, envelope.columns.dropouts] != 0).T
        assert (np.isnan(agents[..., 0]) == unseen).all()
        saturated = (np.abs(batch[:, :, 2:4, index]) > HEADROOM).any(axis=2)
        difference = np.abs(agents - batch[..., index])[~unseen & ~saturated]
        # The two integrate in different steps, so now and then a reading falls on the other side of a
        # register's step. Most readings are the very same, and the rest differ by little.
        assert np.median(difference) < 1e-9
        steps = envelope.registers.measured.max(axis=1)
        assert (difference.max(axis=0) <= [*(steps + 1e-3), 0.03, 0.03]).all()
        assert (difference.mean(axis=0) < [2e-5, 1e-3, 2e-4, 2e-4, 1e-3, 1e-3]).all()
        found, peaks = summary["extremes"], outcome.history[-1, :, index]
        assert found["voltage_pu"] == pytest.approx([-peaks[0], peaks[1]], abs=3e-4)
        assert found["frequency_hz"] == pytest.approx([on.hertz(-peaks[2]), on.hertz(peaks[3])], abs=1e-3)
        # A scenario steps its loads one by one, and may be seen with only some of them stepped.
        assert 0.998 * peaks[4] < found["current_pu"] < 1.02 * peaks[4]


def quiet(envelope, ticks):
    columns = envelope.columns
    return Script(
        "random", 0, np.zeros((ticks, columns.count), np.int8), np.zeros((4, columns.inverters), np.int8)
    )


def test_a_quiet_script_stays_at_rest():
    envelope = envelope_for(bench(), "sampled")
    outcome = simulate(envelope, [quiet(envelope, 50)])
    assert outcome.history[-1, :, 0] == pytest.approx(outcome.start, abs=1e-3)
    assert (outcome.asked[0], outcome.withheld[0], outcome.status[0]) == (0, 0, 0)


def test_peaks_between_ticks_are_seen(tmp_path, spies):
    on = edited_bench(tmp_path, "period_s = 0.02 ", "period_s = 0.5 ")
    envelope = envelope_for(on, "off")
    script = quiet(envelope, 3)
    script.signals[1:, :4] = [FULL, FULL, -FULL, -FULL]
    outcome = simulate(envelope, [script])
    v, _, p, q, *_ = np.array([spy.rows for spy in spies]).transpose(2, 0, 1, 3)
    assert outcome.history[-1, 4, 0] > 1.1 * (np.hypot(p, q) / v).max()


def test_what_is_withheld_is_the_distance_from_the_command(monkeypatch):
    envelope = envelope_for(bench(), "off")
    monkeypatch.setattr(hil.campaign.batch, "FixedBounds", lambda *_: FixedBounds((-1, 0.6), (-1, 1)))
    script = quiet(envelope, 11)
    script.signals[:, 1] = FULL
    outcome = simulate(envelope, [script])
    assert outcome.asked[0] == pytest.approx(10 * (1 - 0.45))
    assert outcome.withheld[0] == pytest.approx(10 * (1 - 0.6))


def in_force(envelope, script):
    """The first inverter's Pset at the end of each period."""
    plant = Simulator(envelope.problem.grid, 1)
    loop = ClosedLoop(plant, {}, envelope.problem.link.period)
    link, columns, found = DelayedWrites(envelope, loop, np.full((2, 1), 0.25)), envelope.columns, []
    for row in script.signals[..., None]:
        written = values(envelope.signals, row)[columns.commands].reshape(2, 2, 1)
        link.send(written, row[columns.undelayed] > 0, row[columns.dropouts] == CUT_OFF)
        list(loop.wait(link.phases))
        found.append(plant.p_set[0, 0])
    return found


def test_prompt_writes_wait_for_a_late_one_and_land_with_it(tmp_path):
    envelope = envelope_for(mixed_bench(tmp_path), "off")
    script = quiet(envelope, 5)
    script.signals[:, 0] = [0, 10, 20, 30, 40]
    assert in_force(envelope, script) == pytest.approx([0.4, 0.4, 0.4, 0.46, 0.52], abs=1e-3)
    script.signals[2:, envelope.columns.undelayed] = FULL
    assert in_force(envelope, script) == pytest.approx([0.4, 0.4, 0.4, 0.58, 0.64], abs=1e-3)


def test_a_killed_agents_set_point_stays_until_the_revert_timer_ends(tmp_path):
    envelope = envelope_for(mixed_bench(tmp_path), "off")
    script = quiet(envelope, 16)
    script.signals[1, 0], script.signals[2:, 0] = FULL, -FULL
    script.signals[2:, envelope.columns.dropouts] = CUT_OFF
    assert in_force(envelope, script) == pytest.approx([0.4] * 3 + [1.0] * 10 + [0.4] * 3, abs=1e-3)


def test_a_law_that_gives_no_number_gives_no_verdict(monkeypatch):
    envelope = envelope_for(bench(), "off")
    monkeypatch.setattr(FixedBounds, "bounds", lambda *_: Bounds(math.nan, 1, -1, 1))
    with pytest.raises(BenchFailure, match="no number"):
        simulate(envelope, [quiet(envelope, 5)])
