"""The loss minimiser, faults, switching and arming, on a site of solar, a battery and a genset."""

import asyncio
import re
from dataclasses import replace

import pytest

from hil.agent.arming import survey
from hil.agent.arming_walk import ArmingWalk
from hil.agent.prediction import refusal, rest_after_arming
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.clock import VirtualLoop
from hil.coordinator.losses_model import rest_model
from hil.emulator.emulator import Emulator
from hil.errors import InputError
from hil.runs.switch_simulation import Switching
from hil.scenario.scenario import LineSwitch, SourceStep
from plant.powerflow import equilibrium
from tests.hil.agent.test_control_law import CURVES, ISOCHRONOUS, LOOP
from tests.hil.bench.test_sites import site
from tests.runs import play, scenario_file
from tests.support import droopguard

TIE = "[network]", '[[source]]\nname = "utility"\nbus = 1\nx_pu = 0.05\nr_pu = 0.01\n[network]'
LOSSY = (
    ("tau_s = 0.1", "tau_s = 0.1\ncoupling_r_percent = 1"),
    ("inertia_s", "coupling_r_percent = 3\ninertia_s"),
)


def continuous(level):
    return "current_pu = 1.5", f"current_pu = 1.5, continuous = {{ {level}, longest_s = 5 }}"


@pytest.mark.parametrize("changes", [(), (ISOCHRONOUS, LOOP, ("= 40\n", "= 40\nq_set_kvar = 5\n")), (TIE,)])
def test_the_minimiser_s_model_has_the_power_flow_s_slopes(tmp_path, changes):
    grid = load_bench(site(tmp_path, *LOSSY, *changes)).problem.grid
    grid = grid.with_inverter(replace(grid.inverters[0], p_set=0.2))
    model, rest = rest_model(grid), equilibrium(grid)
    for column, (key, unit) in enumerate(
        (key, unit) for key in ("p_set", "q_set") for unit in grid.inverters
    ):
        moved = equilibrium(
            grid.with_inverter(replace(unit, **{key: getattr(unit, key) + 1e-3 * unit.rating}))
        )
        for name in ("omega", "v", "p", "q"):
            slope = (getattr(moved, name) - getattr(rest, name)) / 1e-3
            assert getattr(model, name).slope[:, column] == pytest.approx(slope, abs=5e-3)


def test_the_minimiser_keeps_the_sun_and_the_genset_s_minimum_load(tmp_path):
    cloud = 6, 'available = { name = "solar", p_kw = 20 }'
    scenario = scenario_file(tmp_path, 12, cloud, head='coordinator = "losses"')
    run = play(tmp_path, scenario, site(tmp_path, *LOSSY, CURVES), filter="off")
    assert run.summary["verdict"] == "pass"
    assert {sample.p_applied_pu for sample in run.samples("solar")} == {0.3}
    assert min(sample.p_pu for sample in run.samples("diesel")) == pytest.approx(0.32, abs=0.01)
    assert run.samples("diesel")[-1].frequency_hz == pytest.approx(50, abs=0.02)


def test_a_droop_fault_is_for_units_that_have_a_droop(tmp_path):
    def scenario(more):
        fault = 0.5, f'fault = {{ kind = "droop", factor = 3{more} }}'
        return scenario_file(tmp_path, 12, fault, (1, 'dispatch = { inverters = ["diesel"], p_kw = 52 }'))

    with pytest.raises(InputError, match="solar follows the grid"):
        play(tmp_path, scenario(', inverters = ["solar"]'), site(tmp_path), filter="off")
    run = play(tmp_path, scenario(', inverters = ["diesel"]'), site(tmp_path), filter="screened")
    assert [event.inverter for event in run.events("assumption") if event.cause == "droop"] == ["diesel"]


def test_a_switching_is_simulated_under_the_most_sun(tmp_path):
    """The bench's 30 kW of sun would leave the genset its minimum load, and the 50 kW of its range do not."""

    def breach(highest):
        changes = ("[10, 40]", f"[10, {highest}]"), ("tau_s = 0.1", "tau_s = 0.1\np_set_kw = 50")
        weak = (
            ("p_limit_kw = [20, 70]", "p_limit_kw = [34, 70]"),
            ("p_set_kw = 10", "p_set_kw = 10\nq_set_kvar = 0"),
        )
        bench = load_bench(site(tmp_path, TIE, *changes, *weak))
        opening = SourceStep(1.0, "utility", connected=False)
        return Switching.of(bench, bench.problem.grid, opening).breach_at_safe_set_points()

    assert breach(30) is None
    assert "against a minimum load of 34 kW" in (said := breach(50)) and "50 kW available to solar" in said


def test_a_switching_may_not_leave_a_following_inverter_alone(tmp_path):
    line = "[network]", "[network]\nlines = [{ from = 1, to = 2, r_pu = 0.01, x_pu = 0.02 }]"
    bench = load_bench(site(tmp_path, line, ("bus = 1\nmode", "bus = 2\nmode")))
    switching = Switching.of(bench, bench.problem.grid, LineSwitch(1.0, 0, False))
    assert "nothing forms the grid for solar" in switching.breach_at_safe_set_points()


def test_a_switching_may_not_tie_an_isochronous_genset_to_a_source(tmp_path):
    bench = load_bench(site(tmp_path, ISOCHRONOUS, TIE, ('"utility"', '"utility"\nconnected = false')))
    switching = Switching.of(bench, bench.problem.grid, SourceStep(1.0, "utility", connected=True))
    assert "diesel and source utility would both hold the frequency" in switching.breach_at_safe_set_points()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (continuous("frequency_hz = [49.5, 50.5]"), None),
        (continuous("frequency_hz = [49.8, 50.2]"), "against a continuous limit of 49.8 Hz"),
        (("[20, 70]", "[20, 50]"), "at rest diesel's P is"),
        (("current_pu = 1.5", "current_pu = 1.5, angle_rad = 0.001"), "the angle of"),
    ],
)
def test_a_switching_may_not_end_past_a_continuous_limit_or_a_genset_s_most_power(tmp_path, change, said):
    bench = load_bench(site(tmp_path, TIE, ("p_kw = 80", "p_kw = 150"), change))
    opening = SourceStep(1.0, "utility", connected=False)
    breach = Switching.of(bench, bench.problem.grid, opening).breach_at_safe_set_points()
    assert said in breach if said else breach is None


def surveyed(folder, true_changes, changes=()):
    """The surveys of hardware that stands as `true_changes` say, while the bench does not know of them."""
    true = load_bench(site(folder, *changes, *true_changes))
    urls = [
        (f'name = "{n}"', f'name = "{n}"\ndevice = "tcp://127.0.0.1:1/{i}"')
        for i, n in enumerate(true.devices, 1)
    ]
    bench = load_bench(site(folder, *changes, *urls))

    async def read():
        emulator, found = Emulator(true, lambda: 0.0, delay_s=0), []
        for name in bench.devices:
            device = emulator.device(name)
            found.append(await survey(AgentSetup(bench, name, None, True), device, await device.connect()))
        return found

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return bench, runner.run(read())


@pytest.mark.parametrize("changes", [(), (CURVES, LOOP), (ISOCHRONOUS,)])
def test_arming_finds_each_unit_s_set_point_and_predicts_the_rest(tmp_path, changes):
    own = ("tau_s = 0.1", "tau_s = 0.1\np_set_kw = 15\nq_set_kvar = 5"), ("p_set_kw = 40", "p_set_kw = 55")
    bench, surveys = surveyed(tmp_path, own, changes)
    solar, _, diesel = surveys
    assert solar.found == pytest.approx((0.15, 0.05), abs=0.003)
    assert diesel.found[0] == pytest.approx(0.4 if ISOCHRONOUS in changes else 0.55, abs=0.005)
    assert refusal(surveys) is None
    rest, predicted = equilibrium(bench.problem.grid), rest_after_arming(surveys)
    for index, name in enumerate(bench.devices):
        assert predicted[name][0][1:3] == pytest.approx((rest.omega, rest.p[index]), abs=0.04)


def test_a_cloud_is_not_taken_for_a_set_point(tmp_path):
    _, (solar, *_) = surveyed(tmp_path, [("available_kw = 30", "available_kw = 15\np_set_kw = 30")])
    assert (solar.distance, solar.available) == (0, 0.15)


def test_arming_may_not_take_a_genset_below_its_minimum_load(tmp_path):
    light = ("p_kw = 80", "p_kw = 25"), ("p_set_kw = 10", "p_set_kw = -45")
    _, surveys = surveyed(tmp_path, light, [("[20, 70]", "[35, 70]")])
    # The battery goes from −45 to 10 kW, and the genset's droop takes a sixth of that: 40 − 55/6.
    assert re.search(r"would give 30\.[89] kW, below its minimum load of 35 kW", str(refusal(surveys)))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (continuous("frequency_hz = [49.5, 50.5]"), None),
        (continuous("frequency_hz = [49.8, 50.2]"), "past the continuous limit of 49.8 Hz"),
        (("[20, 70]", "[20, 50]"), "at the safe set-points its P would be 0.5"),
    ],
)
def test_arming_may_not_end_past_a_continuous_limit_or_a_genset_s_most_power(tmp_path, change, said):
    _, surveys = surveyed(
        tmp_path, [("p_kw = 80", "p_kw = 160"), ("p_set_kw = 10", "p_set_kw = 90")], [change]
    )
    assert said in str(refusal(surveys)) if said else refusal(surveys) is None


def test_a_battery_outside_its_range_of_charge_is_not_armed(tmp_path):
    narrow = "energy_kwh", "soc_range_percent = [20, 90]\nenergy_kwh"
    drained = ("[20, 90]", "[0, 90]"), ("soc_percent = 60", "soc_percent = 5")
    assert "state of charge is 5%, outside" in str(refusal(surveyed(tmp_path, drained, [narrow])[1]))


@pytest.mark.parametrize(("p", "given_up"), [(0.3, False), (0.22, True)])
def test_the_arming_walk_is_given_up_as_a_genset_nears_its_minimum_load(tmp_path, p, given_up):
    *_, diesel = surveyed(tmp_path, ())[1]
    walk = ArmingWalk(diesel.setup, diesel.found, (diesel.seen,))
    walk._step = 0.1
    assert bool(walk._wrong((diesel.seen[0]._replace(p=p), diesel.seen[1]))) == given_up


def test_a_replay_finds_the_broken_minimum_load(tmp_path):
    push = 1, 'dispatch = { inverters = ["battery"], p_kw = 190 }'
    run = play(tmp_path, scenario_file(tmp_path, 3, push), site(tmp_path), filter="off")
    replayed = droopguard("replay", run.result.folder, "--filter", "off", cwd=tmp_path)
    assert replayed.stdout.count("the recording broke the minimum_load limit at 1.") == 1, replayed.stdout


def test_verify_says_that_a_run_broke_a_limit_which_no_certificate_covers(tmp_path, capsys):
    empty = (
        ("energy_kwh = 50", "energy_kwh = 0.001"),
        ("p_set_kw = 10", "p_set_kw = 10\np_range_kw = [9, 11]"),
    )
    run = play(tmp_path, scenario_file(tmp_path, 1), site(tmp_path, *empty), filter="ramp")
    assert main(["verify", str(run.result.folder)]) == 0
    assert "The run broke limits (charge)" in " ".join(capsys.readouterr().out.split())
