from dataclasses import replace

import pytest

from benchmarks.feeders import feeder
from plant.grid import Grid, Load
from synthesis.check.paper.entry import read_entry
from synthesis.claims.paper import share_of_limits
from synthesis.problem import NoCertificate
from tests.papers import found, searched, unlike_pair, with_limits, with_units
from tests.problems import four_inverter, inverter, problem


def reaches(result):
    grid = result.problem.grid
    entries = (read_entry(grid, k, result.data["inverters"], k == 0) for k in range(len(grid.inverters)))
    return [share_of_limits(result.problem, entry) for entry in entries]


@pytest.mark.parametrize("name", ["four-inverter", "gridkit", "paper", "pair"])
def test_it_is_proven_for_the_declared_loads_in_continuous_time(name):
    result = found(name)
    proof = result.check()
    assert proof.load_ranges == result.problem.load_ranges
    assert proof.longest_cycle == 0 and not proof.assumes_current and not proof.covers_mistuning
    for unit in result.problem.grid.inverters:
        assert any(s.startswith(unit.name) and "of the way to its limits" in s for s in proof.claims.proven)


def test_four_inverter_reaches_a_useful_share_of_its_voltage_limits():
    assert all(min(each["voltage"]) > 0.45 for each in reaches(found("four-inverter")))


def test_degree_4_reaches_both_of_the_papers_asymmetric_limits():
    assert all(min(each["voltage"]) > 0.9 for each in reaches(found("paper")))


def test_degree_2_reaches_only_the_nearer_of_them():
    alone = problem("alone", Grid((inverter("a", 0),), (), ()), voltage=(0.6, 1.2))
    alone = with_units(alone, q_range=(-3.0, 3.0))
    (quadratic,), (quartic,) = (reaches(searched(alone, degree=degree)) for degree in (2, 4))
    assert quadratic["voltage"] == pytest.approx((0.5, 1.0), abs=0.03)
    assert quartic["voltage"] == pytest.approx((1.0, 1.0), abs=0.03)


def test_an_angle_limit_binds():
    assert 0.95 < max(reaches(found("pair"))[1]["angle"]) <= 1


def test_a_generated_feeder_of_unlike_inverters_is_proven():
    assert searched(feeder(3)).check().claims.proven


def test_the_reference_is_the_first_connected_inverter():
    pair = unlike_pair()
    spare = replace(inverter("spare", 1), connected=False)
    result = searched(replace(pair, grid=replace(pair.grid, inverters=(spare, *pair.grid.inverters[::-1]))))
    assert set(result.data["inverters"]) == {"big", "small"}
    assert any("taken from small" in sentence for sentence in result.check().claims.assumes)


def test_a_load_range_that_costs_too_much_is_covered_in_part_and_says_so():
    grid = Grid((inverter("a", 0, p=0.5),), (), (Load(0, 0.5 + 0j),))
    proof = searched(problem("wide", grid, load_tolerance=3.0)).check()
    ((low, high),) = (each.p for each in proof.load_ranges)
    assert -1 < low < 0.5 < high < 2
    assert any("of the way from nominal" in sentence for sentence in proof.claims.assumes)


def test_the_benchs_beta_and_gamma_are_the_laws():
    result = searched(problem("alone", Grid((inverter("a", 0),), (), ())), beta=7.0, gamma=0.5)
    assert (result.data["inverters"]["a"]["beta"], result.data["inverters"]["a"]["gamma"]) == (7.0, 0.5)
    assert result.data["inverters"]["a"]["largest_beta"] < 7
    assert any("γ is 0.5" in sentence for sentence in result.check().claims.proven)


def test_a_gamma_that_is_left_out_scales_with_the_set_point_range():
    small = problem("small", Grid((inverter("a", 0, 0.01, 243.0, 20.0, coupling=10j),), (), ()))
    assert searched(small, gamma=None).data["inverters"]["a"]["gamma"] == pytest.approx(1e-5)


@pytest.mark.parametrize(
    ("bench", "message"),
    [
        (with_limits(four_inverter(), current=0.55), r"inv3: the current condition .* Raise current_pu"),
        (with_limits(four_inverter(), angle=0.07), r"inv3: no set fits .* angle .* Widen angle_rad"),
        (
            with_units(four_inverter(), p_set=0.45, p_range=(0.0, 0.45)),
            r"inv\d: the invariance .* p_range_pu",
        ),
        (with_units(unlike_pair(), q_set=0.1, q_range=(0.1, 0.1)), r"big: no policy fits .* q_range_pu"),
    ],
)
def test_where_none_is_found_the_message_names_the_inverter_the_condition_and_the_remedy(bench, message):
    with pytest.raises(NoCertificate, match=message):
        searched(bench)
