import copy
import math
import re
from dataclasses import replace

import numpy as np
import pytest

from filter import ARRAYS, Measurement
from plant.grid import Grid, Line
from synthesis.check import FalseCertificate
from synthesis.find import certify
from synthesis.kinds import check, make_law
from synthesis.problem import LoadRange, NoCertificate
from tests import problems
from tests.synthesis.box.benches import BENCHES, certified


def half_widths(name):
    problem, found = certified(name)
    unit = next(unit for unit in problem.grid.inverters if unit.connected)
    box = found.certificate.data["inverters"][unit.name]
    return [(box[key][1] - box[key][0]) / 2 / unit.rating for key in "pq"]


def bent(name, change):
    problem, found = certified(name)
    data = copy.deepcopy(found.certificate.data)
    change(data)
    return check(problem, replace(found.certificate, data=data))


@pytest.mark.parametrize(
    ("name", "p", "q"),
    [("four_inverter", 0.016, 0.03), ("gridkit", 0.043, 0.05), ("single", 0.5, 0.2), ("idle", 0.9, 0.25)],
)
def test_boxes_are_no_narrower_than_they_are_known_to_be(name, p, q):
    assert np.greater_equal(half_widths(name), (p, q)).all()


@pytest.mark.parametrize("name", BENCHES)
def test_a_box_that_is_a_tenth_wider_is_rejected(name):
    def widen(data):
        for box in data["inverters"].values():
            for key, (low, high) in box.items():
                box[key] = [low - (high - low) / 20, high + (high - low) / 20]

    with pytest.raises(FalseCertificate):
        bent(name, widen)


@pytest.mark.parametrize(
    "side",
    [
        [0.01, -0.01],
        [0.001, 0.002],
        [math.nan, 0],
        [0, math.inf],
        [False, False],
        ["0", "0"],
        [0],
        None,
        [0, 0.9],
    ],
)
@pytest.mark.parametrize("key", "pq")
def test_a_false_or_malformed_side_is_rejected(key, side):
    with pytest.raises(FalseCertificate):
        bent("gridkit", lambda data: data["inverters"]["dg3"].update({key: side}))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["inverters"].pop("dg1"),
        lambda data: data.update(covers_mistuning=True),
        lambda data: data.update(covers_mistuning=0),
        lambda data: data.clear(),
    ],
)
def test_missing_data_and_an_unearned_claim_are_rejected(change):
    with pytest.raises(FalseCertificate):
        bent("gridkit", change)


def with_limits(problem, **limits):
    return replace(problem, limits=replace(problem.limits, **limits))


def with_units(problem, **values):
    units = tuple(replace(unit, **values) for unit in problem.grid.inverters)
    return replace(problem, grid=replace(problem.grid, inverters=units))


def with_load_tolerance(problem, share):
    return replace(problem, load_ranges=problems.problem("", problem.grid, load_tolerance=share).load_ranges)


@pytest.mark.parametrize(
    ("alter", "cause"),
    [
        (lambda p: with_limits(p, voltage=(0.91, 1.1)), "voltage of dg"),
        (lambda p: with_limits(p, voltage=(0.88, 0.985)), "voltage of dg"),
        (lambda p: with_limits(p, omega=(-3.5, 6.0)), "frequency of dg"),
        (lambda p: with_limits(p, omega=(-6.0, -1.0)), "frequency of dg"),
        (lambda p: with_limits(p, current=1.45), "current of dg3"),
        (lambda p: with_limits(p, angle=0.05), "angle of dg"),
        (lambda p: with_load_tolerance(p, 0.12), "current"),
        (lambda p: with_units(p, tau=0.1), "cannot be shown|can be shown"),
        (lambda p: with_units(p, p_range=(-0.01, 1.0)), "set-point range"),
        (lambda p: replace(p, tolerance=replace(p.tolerance, set_point=0.01)), "current"),
        (lambda p: replace(p, load_ranges=(LoadRange((0, 0), (0, 0)),) * 2), "starts outside"),
        (lambda p: replace(p, grid=p.grid.with_line(2, Line(3, 4, 0.4 + 0.2j))), "voltage of dg3"),
        (lambda p: replace(p, grid=p.grid.with_line(1, replace(p.grid.lines[1], closed=False))), "islands"),
    ],
)
def test_an_altered_bench_is_rejected(alter, cause):
    problem, found = certified("gridkit")
    with pytest.raises(FalseCertificate, match=cause):
        check(alter(problem), found.certificate)


def test_the_order_of_lines_and_inverters_and_the_link_do_not_matter():
    problem, found = certified("gridkit")
    grid = replace(problem.grid, lines=problem.grid.lines[::-1], inverters=problem.grid.inverters[::-1])
    proof = check(replace(problem, grid=grid, link=replace(problem.link, delay=60.0)), found.certificate)
    assert proof.longest_cycle is None


@pytest.mark.parametrize("impedance", [1e-7, 1e-9])
def test_a_closed_switch_costs_next_to_nothing(impedance):
    problem = problems.gridkit()
    grid = problem.grid.with_line(0, replace(problem.grid.lines[0], start=7))
    grid = replace(grid, lines=(*grid.lines, Line(1, 7, impedance * (2 + 1j))))
    low, high = certify(replace(problem, grid=grid), "box").certificate.data["inverters"]["dg1"]["p"]
    assert (high - low) / 2 == pytest.approx(half_widths("gridkit")[0], rel=0.03)


def test_the_claims_say_whether_errors_of_droop_and_tau_are_covered():
    assert "within 2% of the bench's, and time constants within 5%" in str(certified("idle")[1].proof.claims)
    assert [certified(name)[1].proof.covers_mistuning for name in ("idle", "gridkit")] == [True, False]
    assert "exactly the bench's" in str(certified("gridkit")[1].proof.claims)


def test_the_load_range_that_the_message_proposes_can_be_certified():
    problem = problems.gridkit()
    with pytest.raises(NoCertificate, match=r"current of dg\d.*cut to") as caught:
        certify(with_load_tolerance(problem, 0.5), "box")
    share = float(re.search(r"cut to ([\d.]+)%", str(caught.value))[1]) / 100
    certify(with_load_tolerance(problem, 0.5 * share), "box")
    with pytest.raises(NoCertificate):
        certify(with_load_tolerance(problem, 0.6 * share), "box")


def test_a_limit_that_no_load_range_can_hold_is_named():
    with pytest.raises(NoCertificate, match=r"even with steady loads.*voltage of dg3"):
        certify(with_limits(problems.gridkit(), voltage=(0.95, 1.1)), "box")


def test_an_unstable_equilibrium_is_named():
    units = tuple(problems.inverter(name, 0, droop_p=30.0, coupling=0.05 + 0.01j) for name in "ab")
    with pytest.raises(NoCertificate, match=r"unstable at rest .*: a swing of a and b at 3\.38 Hz"):
        certify(problems.problem("unstable", Grid(units, (), ())), "box")


def test_the_law_gives_the_box_whatever_is_measured():
    certificate = certified("gridkit")[1].certificate
    box = certificate.data["inverters"]["dg3"]
    for law in (make_law(certificate, "dg3"), make_law(certificate, "dg3", ARRAYS)):
        assert law.bounds(Measurement(0.1, 99.0, 5.0, -5.0)) == (*box["p"], *box["q"], 0)
        assert law.cause("p_max") == "box"
