"""A small sample of the population that `scripts/benchmark population` attacks in full."""

import pytest

from benchmarks.population import FIRST_TIED, draw, trial
from synthesis.kinds import kind_of, uncovered


def test_the_population_is_seeded_and_varied(tmp_path):
    problems = [draw(seed, "ramp", tmp_path).problem for seed in range(30)]
    assert draw(3, "ramp", tmp_path).problem == problems[3]
    assert {len(problem.grid.inverters) for problem in problems} == {2, 3, 4, 5}
    kinds = {frozenset(unit.direct for unit in problem.grid.inverters) for problem in problems}
    assert kinds == {frozenset({True}), frozenset({False}), frozenset({True, False})}
    assert any(unit.internal_x for problem in problems for unit in problem.grid.inverters)
    for seed in range(10):
        assert uncovered(draw(seed, "sampled", tmp_path).problem, kind_of("sampled")) is None


@pytest.mark.parametrize("name", ["sampled", "ramp"])
def test_the_first_two_certified_benches_hold(name):
    trials = (trial(seed, name, runs=18) for seed in range(20))
    certified = (found for found in trials if found.outcome != "refused")
    for found in (next(certified), next(certified)):
        assert found.outcome == "held", found


def test_a_bench_whose_loads_can_pump_a_swing_past_the_current_limit_gets_a_guard_that_holds():
    """A trial whose loads step only now and then passes a guard that reaches 1.26 pu of 1.2 here."""
    found = trial(64, "sampled", duration_s=20.0)
    assert found.outcome == "held" and found.room_used < 0.85, found


def test_only_benches_of_standard_inverters_with_high_numbers_have_a_source(tmp_path):
    grids = [draw(FIRST_TIED + seed, "ramp", tmp_path).problem.grid for seed in range(8)]
    assert all(grid.ties() for grid in grids) and any(len(grid.inverters) == 1 for grid in grids)
    assert not draw(FIRST_TIED, "sampled", tmp_path).problem.grid.sources
    assert not draw(FIRST_TIED - 1, "ramp", tmp_path).problem.grid.sources
