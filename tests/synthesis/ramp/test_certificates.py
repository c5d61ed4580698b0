"""What the checker accepts holds in a model that shares no code with it, and it accepts no more."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from filter import Measurement
from plant.dynamics import Simulator
from synthesis.check import FalseCertificate
from synthesis.find import certify
from synthesis.kinds import check, make_law
from synthesis.problem import Link, LoadRange, NoCertificate
from tests.plant.reference import Reference
from tests.problems import four_inverter
from tests.synthesis.box.benches import single
from tests.synthesis.ramp.benches import BENCHES, certified


def with_units(problem, change):
    units = tuple(change(k, unit) for k, unit in enumerate(problem.grid.inverters))
    return replace(problem, grid=replace(problem.grid, inverters=units))


@pytest.mark.parametrize("name", ["campus", "pair", "gridkit", "grid-tied"])
def test_hostile_commands_drops_loads_and_wrong_gains_stay_in_the_proven_ranges(name):
    (problem, found), rng = certified(name), np.random.default_rng(1)

    def off(share):
        return 1 + share * rng.choice([-1, 1])

    grid = with_units(
        problem,
        lambda _, x: replace(
            x, droop_p=x.droop_p * off(0.02), droop_q=x.droop_q * off(0.02), tau=x.tau * off(0.05)
        ),
    ).grid
    start = Simulator(grid)
    model = Reference(grid, start.state, start.source_state[0])
    nominal = np.array([(x.p_set, x.q_set) for x in grid.inverters])
    laws = {k: make_law(found.certificate, x.name) for k, x in enumerate(grid.inverters) if x.connected}
    for k, law in laws.items():
        law.reset(*nominal[k])
    written, nearest = nominal.copy(), 0.0
    for tick in range(44):
        if tick % 30 == 0:
            wanted = np.outer((-1) ** np.arange(len(nominal)), rng.choice([-9.0, 9.0], 2))
        if tick % 4 == 0:
            corners = (complex(rng.choice(x.p), rng.choice(x.q)) for x in problem.load_ranges)
            loads = tuple(replace(x, power=s) for x, s in zip(grid.loads, corners, strict=True))
            sources = tuple(
                replace(x, voltage=rng.choice(x.voltage_range), omega=rng.choice(x.omega_range))
                for x in grid.sources
            )
            model.grid = replace(grid, loads=loads, sources=sources)
        for k, law in laws.items():
            if tick == 28 + k:
                law.reset(*nominal[k])
            bounds = law.bounds(Measurement(1.0, 0.0, 0.0, 0.0))
            written[k] = np.clip(wanted[k], bounds[0:4:2], bounds[1:4:2])
            law.commit(*written[k])
        for _, omega, v, p, q in model.follow(*written.T, np.linspace(0, problem.link.period, 8)):
            for k in laws:
                proven = found.proof.ranges[grid.inverters[k].name]
                current = np.hypot(p[k], q[k]) / v[k] / grid.inverters[k].rating
                assert proven.voltage[0] <= v[k] <= proven.voltage[1]
                assert proven.omega[0] <= omega[k] <= proven.omega[1]
                assert current <= proven.current <= problem.limits.current
                nearest = max(nearest, current / proven.current)
    assert nearest > 0.5


def raised(data, what):
    for entry in data["inverters"].values():
        if what == "box":
            entry["p"] = [entry["p"][0] - 0.01, entry["p"][1] + 0.01]
        elif what in ("step", "rate"):
            entry[what] *= 2
    data["wait_s"] *= 4
    return data


@pytest.mark.parametrize("what", ["box", "step", "rate"])
def test_a_raised_box_step_or_rate_is_refused(what):
    problem, found = certified("campus")
    check(problem, replace(found.certificate, data=raised(copy.deepcopy(found.certificate.data), None)))
    with pytest.raises(FalseCertificate, match="cannot be shown to keep its limit"):
        check(problem, replace(found.certificate, data=raised(copy.deepcopy(found.certificate.data), what)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wait_s": 0.3}, "the wait of 0.3 s"),
        ({"wait_s": True}, "wait_s"),
        ({"period_s": 0.2}, "periods of 0.2 s"),
        ({"by_phasors": 1}, "true or false"),
        ({"inverters": {}}, "incomplete"),
    ],
)
def test_edited_data_are_refused(change, message):
    problem, found = certified("campus")
    with pytest.raises(FalseCertificate, match=message):
        check(problem, replace(found.certificate, data={**found.certificate.data, **change}))


def test_a_slower_link_or_wider_tolerance_is_not_covered():
    problem, found = certified("campus")
    for change in ({"link": Link(0.1, 0.25)}, {"tolerance": replace(problem.tolerance, tau=0.15)}):
        with pytest.raises(FalseCertificate):
            check(
                replace(problem, **change),
                replace(found.certificate, data={**found.certificate.data, "wait_s": 9}),
            )


def test_a_narrower_range_on_one_inverter_leaves_more_for_the_others():
    problem, found = certified("campus")
    held = with_units(problem, lambda k, x: x if k else replace(x, p_range=(x.p_set - 0.02, x.p_set + 0.02)))
    before, after = (
        sum(np.ptp(x.certificate.data["inverters"][name]["p"]) for name in ("bess-b", "bess-c"))
        for x in (found, certify(held, "ramp"))
    )
    assert after > 1.3 * before


@pytest.mark.parametrize("choice", ["ramp", "box"])
def test_an_inverters_own_limiter_narrows_its_certificate(choice):
    free = BENCHES["single"]()
    ranges = (LoadRange((0.4, 0.6), (0.1, 0.1)),)
    tight = with_units(replace(free, load_ranges=ranges), lambda _, x: replace(x, p_limit=0.55))
    with pytest.raises(NoCertificate, match=r"the P of only cannot be shown to keep .*p_limit_pu"):
        certify(tight, choice)
    loose = with_units(tight, lambda _, x: replace(x, p_limit=0.7))
    assert any("p_limit_pu" in x for x in certify(loose, choice).proof.claims.proven)


@pytest.mark.parametrize("choice", ["ramp", "box"])
def test_a_source_that_may_go_too_far_or_a_second_one_is_refused_by_name(choice):
    problem = BENCHES["grid-tied"]()
    (source,) = problem.grid.sources
    for sources, message in (
        ((replace(source, omega_range=(-5.0, 5.0)),), "loads and source stepping .* frequency_range_hz"),
        ((source, replace(source, name="mains")), r"one connected \[\[source\]\], but grid and mains"),
        ((replace(source, voltage=1.05),), "source grid starts outside its declared ranges"),
    ):
        with pytest.raises(NoCertificate, match=message):
            certify(replace(problem, grid=replace(problem.grid, sources=sources)), choice)


def test_a_bench_that_is_unstable_at_rest_is_refused_as_that():
    with pytest.raises(NoCertificate, match="unstable at rest"):
        certify(
            with_units(
                four_inverter(),
                lambda _, x: replace(x, droop_p=100.0, droop_q=0.2, tau=0.5, coupling=0.1 + 0.01j),
            ),
            "ramp",
        )


def test_hardware_gets_ramp_where_an_emulator_gets_sampled():
    assert certify(single()).certificate.filter == "sampled"
    assert certify(single(), emulated=False).certificate.filter == "ramp"
