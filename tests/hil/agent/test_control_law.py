"""The droop and frozen watches on gensets, following inverters, limiters and the voltage loop."""

import random
from dataclasses import replace

import pytest

from filter import Measurement
from hil.agent.arming import sign_misfit
from hil.agent.control_law import ControlLaw
from hil.agent.droop import DroopWatch
from hil.agent.frozen import FrozenWatch
from hil.agent.setup import AgentSetup
from hil.bench.read_bench import load_bench
from hil.emulator.microgrid import Microgrid
from hil.scenario.scenario import AvailableStep, LoadStep
from plant.powerflow import equilibrium
from tests.hil.bench.test_sites import site

pytestmark = pytest.mark.quick
ISOCHRONOUS = "droop_p_percent = 4", "droop_p_percent = 0"
CURVES = "tau_s = 0.1", 'tau_s = 0.1\nvolt_var = { voltage_pu = [0.95, 1, 1, 1.05] }\nfreq_watt = "ieee-1547"'
LOOP = "soc_percent = 60", 'soc_percent = 60\nvoltage_loop = "regfm-a1"'
LIMITER = "energy_kwh", 'limiter = "regfm-a1"\np_limit_kw = [-40, 25]\nq_limit_kvar = 25\nenergy_kwh'
SLOW_SET = "inertia_s = 0.5\ngovernor_s = 0.2", "inertia_s = 2\ngovernor_s = 0.6"
SITES = {
    "plain": (),
    "isochronous": (ISOCHRONOUS,),
    "curves and loop": (CURVES, LOOP, SLOW_SET),
    "limiter": (LIMITER,),
    "all": (ISOCHRONOUS, CURVES, LOOP, LIMITER),
}


def watched(bench, seed, duration_s, moves, plant=None, freeze_s=None):
    """The worst excess of each unit, and those found frozen. Readings are rounded, with a bias."""
    grid, link, tolerance = bench.problem.grid, bench.problem.link, bench.problem.tolerance
    plant, draw, units = plant or Microgrid(grid), random.Random(seed), grid.inverters
    setups = [AgentSetup(bench, unit.name, None, True) for unit in units]
    droops, frozens = [*map(DroopWatch, setups)], [*map(FrozenWatch, setups)]
    steps = [(tolerance.voltage, tolerance.omega, *[tolerance.power * x.rating] * 2) for x in units]
    biases = [[draw.choice((-0.5, 0.5)) for _ in range(4)] for _ in units]
    written, worst, frozen = [(x.p_set, x.q_set) for x in units], dict.fromkeys(bench.devices, 0.0), set()
    for tick in range(round(duration_s / link.period)):
        plant.advance(now := tick * link.period)
        if freeze_s is None or now <= freeze_s:
            read = [
                [
                    round(x / step + bias) * step
                    for x, step, bias in zip(plant.terminal(i), steps[i], biases[i], strict=False)
                ]
                for i in range(len(units))
            ]
        for index, unit in enumerate(units):
            measured = Measurement(*read[index], None)
            droops[index].add(now, measured, *written[index])
            worst[unit.name] = max(worst[unit.name], droops[index].excess)
            if frozens[index].frozen(now, measured, None, *written[index]):
                frozen.add(unit.name)
        written = moves(now, draw, plant, written)
        for index, (p, q) in enumerate(written):
            plant.schedule(now + link.delay, lambda i=index, p=p, q=q: plant.set_point(i, p, q))
    return worst, frozen


def upsets(now, draw, plant, written):
    """Steps of set-points, load and sun, with rests of any length between them."""
    if draw.random() < 0.02:
        load = replace(
            plant.simulator.grid.loads[0], power=complex(draw.uniform(0.6, 1), draw.uniform(0, 0.3))
        )
        plant.apply(LoadStep(now, load))
    if draw.random() < 0.02:
        plant.apply(AvailableStep(now, "solar", draw.uniform(0, 0.45)))
    if draw.random() < 0.02:
        ranges = ((0, 0.5), (-0.1, 0.1)), ((-0.4, 0.8), (-0.8, 0.8)), ((0.2, 0.6), (-0.2, 0.2))
        return [(draw.uniform(*p), draw.uniform(*q)) for p, q in ranges]
    return written


def dispatched(now, draw, plant, written):
    return written if now < 1 else [(0.1, 0.15), (-0.6, -1.2), (0.7, 0.5)]


@pytest.mark.parametrize("kind", SITES)
@pytest.mark.parametrize("seed", range(2))
def test_healthy_units_raise_no_fault(tmp_path, kind, seed):
    worst, frozen = watched(load_bench(site(tmp_path, *SITES[kind])), seed, 60, upsets)
    assert all(0 < excess < 1 for excess in worst.values()), worst
    assert not frozen


def test_a_set_point_with_no_effect_is_not_taken_for_frozen_registers(tmp_path):
    def idle(now, draw, plant, written):
        """More than the sun gives, further into a limiter, and a slow change that the governor takes out."""
        return [
            (0.3 + min(0.01 * now, 0.2), 0),
            (1 + 0.03 * now, written[1][1]),
            (0.4 + 0.005 * now, written[2][1]),
        ]

    worst, frozen = watched(load_bench(site(tmp_path, ISOCHRONOUS, LIMITER)), 0, 30, idle)
    assert (max(worst.values()) < 1, frozen) == (True, set())


@pytest.mark.parametrize(
    ("kind", "name", "parameter", "factor"),
    [
        ("plain", "diesel", "droop_p", 2),
        ("plain", "diesel", "droop_q", 3),
        ("isochronous", "diesel", "reset_rate", 0),
        ("curves and loop", "battery", "droop_q", 3),
        ("curves and loop", "solar", "freq_watt_gain", 0),
        ("plain", "solar", "curve_q2", None),
    ],
)
def test_a_wrong_unit_is_found_and_no_other(tmp_path, kind, name, parameter, factor):
    bench = load_bench(site(tmp_path, *SITES[kind]))
    plant = Microgrid(bench.problem.grid)
    values, index = plant.simulator.parameters[parameter], bench.problem.grid.index(name)
    values[index] = 0.1 if factor is None else values[index] * factor
    plant.simulator.refresh()

    def moves(now, *others):
        more_power = parameter == "freq_watt_gain" and now > 1
        return [(0.3, 0), (1.5, 0), (0.7, 0)] if more_power else dispatched(now, *others)

    worst, _ = watched(bench, 0, 30, moves, plant)
    assert {each for each, excess in worst.items() if excess > 1} == {name}


@pytest.mark.parametrize("kind", ["plain", "curves and loop", "isochronous"])
def test_frozen_registers_are_found_after_a_command(tmp_path, kind):
    _, frozen = watched(load_bench(site(tmp_path, *SITES[kind])), 0, 8, dispatched, freeze_s=0.5)
    assert frozen == {"solar", "battery", "diesel"}


@pytest.mark.parametrize("kind", SITES)
def test_the_readings_at_rest_imply_the_set_points(tmp_path, kind):
    bench, draw = load_bench(site(tmp_path, *SITES[kind])), random.Random(0)
    for _ in range(5):
        grid = bench.problem.grid
        for unit in grid.inverters:
            p, q = (x + draw.uniform(-0.2, 0.2) * unit.rating for x in (unit.p_set, unit.q_set))
            grid = grid.with_inverter(replace(unit, p_set=p, q_set=q))
        at = equilibrium(grid)
        for index, unit in enumerate(grid.inverters):
            p, q = ControlLaw(bench.problem, unit).implied(
                Measurement(at.v[index], at.omega, at.p[index], at.q[index], None)
            )
            assert p.low <= unit.p_set <= p.high and q.low <= unit.q_set <= q.high
            if unit.name != "battery" or LIMITER not in SITES[kind]:
                assert q.value == pytest.approx(unit.q_set, abs=1e-4)


@pytest.mark.parametrize(("name", "changes"), [("diesel", ()), ("battery", (LOOP,)), ("solar", (CURVES,))])
def test_a_reversed_var_sign_shows_against_each_law(tmp_path, name, changes):
    named = f'name = "{name}"', f'name = "{name}"\ndevice = "tcp://127.0.0.1:1/1"\nq_set_kvar = 15'
    bench = load_bench(site(tmp_path, named, ("q_kvar = 10", "q_kvar = 90"), *changes))
    setup, at, index = (
        AgentSetup(bench, name, None, True),
        equilibrium(bench.problem.grid),
        bench.problem.grid.index(name),
    )
    true = Measurement(at.v[index], at.omega, at.p[index], at.q[index], None)
    if name == "battery":
        true = true._replace(q=0.55, v=1 - setup.inverter.droop_q * 0.4)
    assert sign_misfit(setup, true) is None
    assert "var_sign looks reversed" in sign_misfit(setup, true._replace(q=-true.q))
