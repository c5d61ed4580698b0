"""Each topology that a run visits gets a certificate that suits it, and its own switching blames nobody."""

from dataclasses import replace
from pathlib import Path

import pytest

from hil.bench.read_bench import load_bench
from hil.certificates.coverage import Coverage
from hil.certificates.dwell import DwellWatch
from hil.certificates.obtain import obtain_filter
from hil.certificates.topology import certify_topology
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import LoadStep
from plant.grid import Load
from synthesis.kinds import check
from synthesis.problem import LoadRange
from tests.runs import bench_file, play, scenario_file

WIDE = Path(__file__).with_name("wide-source.toml")
ISLANDING = Path(__file__).with_name("island-under-dispatch.toml")
OPEN = 'source = { name = "grid", connected = false }'


@pytest.mark.parametrize("filter", ["pooled", "ramp", "box"])
def test_an_island_is_not_held_to_the_narrow_boxes_of_the_tied_bench(tmp_path, filter):
    run = play(tmp_path, ISLANDING, WIDE, filter=filter)
    assert run.result.passed and run.summary["delivered_share"] > 0.995
    assert run.causes("assumption") == {"source"}
    (line,) = run.summary["outside_certificate"]
    assert "the island has a certificate of its own" in line


def test_the_old_certificate_is_kept_where_it_holds_and_is_nearly_as_wide():
    bench = load_bench(WIDE)
    tied = obtain_filter(bench, "box")
    grid = bench.problem.grid
    island = replace(bench.problem, grid=replace(grid, sources=(replace(grid.sources[0], connected=False),)))
    check(island, tied.certificate)
    assert certify_topology(island, tied, None).found == ("gfm",)
    # The line leads to a bus with nothing on it, so opening it changes next to nothing.
    spur = replace(bench.problem, grid=replace(grid, lines=(replace(grid.lines[0], closed=False),)))
    kept = certify_topology(spur, tied, None)
    assert kept.kept == ("gfm",) and kept.certified.certificate.data == tied.certificate.data
    assert kept.certified.certificate.fingerprint == spur.fingerprint()


def test_a_load_that_is_wrong_long_after_a_switching_is_still_blamed(tmp_path):
    heavy = 'load = { bus = 1, p_pu = 0.9, q_pu = 0.6, model = "impedance" }'
    run = play(tmp_path, scenario_file(tmp_path, 14, (1, OPEN), (12, heavy)), WIDE, filter="pooled")
    assert [event.start_s >= 12 for event in run.events("assumption") if event.cause == "proven_range"] == [
        True
    ]


def test_steps_faster_than_the_dwell_are_outside_the_certificate_and_told_once(tmp_path):
    bench = load_bench(bench_file(tmp_path, extra="dwell_s = 2", source=WIDE))
    steps = [(x, f'load = {{ bus = 1, p_pu = {0.3 + x / 100}, model = "impedance" }}') for x in (1, 3, 4, 5)]
    events = load_scenario(scenario_file(tmp_path, 6, *steps), bench).events
    (early,) = filter(None, map(Coverage(bench, obtain_filter(bench, "ramp")).after, events))
    assert early.at_s == 4 and "dwell_s is 2" in early.message


@pytest.mark.parametrize(
    ("at_s", "said"), [(1.5, "0.5 s after its step at 1 s"), (5, None), (8, "1 s before its step at 9 s")]
)
def test_a_step_from_python_is_held_against_the_scenario_s_steps_on_both_sides(at_s, said):
    watch = DwellWatch([Load(1, 0.3)], [LoadRange((0, 1), (0, 0), dwell=2)])
    assert not any(watch.too_soon(LoadStep(x, Load(1, x / 10))) for x in (1, 9))
    words = watch.too_soon(LoadStep(at_s, Load(1, 0.5)))
    assert said in words if said else words is None
