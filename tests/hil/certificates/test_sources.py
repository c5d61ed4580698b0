"""Each state of a bench with a source gets its certificate, and the rest is called simulated."""

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.runs.options import Options
from hil.runs.preflight import set_up
from hil.scenario.read_scenario import load_scenario
from synthesis.kinds import check
from tests.runs import bench_file, play, scenario_file

TIED = BENCHES / "grid-tied.toml"


def source(at_s, keys):
    return at_s, f'source = {{ name = "grid", {keys} }}'


def departures(folder, *events, path=TIED, filter="box"):
    bench = load_bench(path)
    scenario = load_scenario(scenario_file(folder, 20, *events), bench)
    return set_up(bench, scenario, Options(clock="virtual", filter=filter)).departures


def test_steps_and_ramps_within_the_declared_ranges_are_covered(tmp_path):
    ends = source(1, "voltage_pu = 0.98, frequency_hz = 50.1"), source(2, "frequency_hz = 49.9, ramp_s = 2")
    assert departures(tmp_path, *ends) == ()


def test_each_way_out_of_a_range_is_told_once(tmp_path):
    found = departures(
        tmp_path,
        source(1, "frequency_hz = 49.6, ramp_s = 4"),
        source(6, "frequency_hz = 50"),
        source(7, "frequency_hz = 50.3, voltage_pu = 0.9"),
    )
    assert [each.at_s for each in found] == [pytest.approx(2.05, abs=0.11), 7]
    assert "outside its declared 49.9 to 50.1 Hz; that is simulated, not proven" in found[0].message
    assert "voltage of source grid went to 0.9 pu" in found[1].message and "50.3 Hz" in found[1].message


def test_a_jump_of_phase_is_simulated(tmp_path):
    [jump] = departures(tmp_path, source(1, "phase_deg = 5"))
    assert jump.message == "the phase of source grid jumped by 5°; that is simulated, not proven"


def test_what_an_open_source_does_counts_only_once_it_is_back(tmp_path):
    events = source(1, "connected = false"), source(2, "voltage_pu = 0.9"), source(3, "connected = true")
    left, back = departures(tmp_path, *events)
    assert "went to 0.9 pu" in back.message and back.at_s == 3
    for departure, ties in ((left, []), (back, [0])):
        bench, certified = departure.successor
        assert bench.problem.grid.ties() == ties and check(bench.problem, certified.certificate)
        assert "The switching itself is simulated, not proven" in departure.message
    assert back.successor[0].problem == load_bench(TIED).problem


def test_a_line_that_cuts_the_source_off_makes_an_island_too(tmp_path):
    line = "[network]", "[network]\nlines = [{ from = 1, to = 2, r_ohm = 0.01, l_mh = 0.1 }]"
    path = bench_file(tmp_path, ('"grid"\nbus = 1', '"grid"\nbus = 2'), line, source=TIED)
    [opened] = departures(tmp_path, (1, "line = { from = 1, to = 2, closed = false }"), path=path)
    assert "the island" in opened.message and not opened.successor[0].problem.grid.ties()


def test_a_state_without_a_certificate_is_called_unproven(tmp_path):
    heavy = ("p_kw = 9, q", "p_kw = 45, q"), ("[6, 12]", "[44, 46]")
    [left] = departures(
        tmp_path, source(1, "connected = false"), path=bench_file(tmp_path, *heavy, source=TIED)
    )
    assert left.successor is None and "the island has no certificate" in left.message
    assert not left.topology.problem.grid.ties() and left.event.connected is False


def test_the_verdict_says_that_islanding_was_not_proven(tmp_path):
    run = play(tmp_path, scenario_file(tmp_path, 2, source(1, "connected = false")), TIED, filter="box")
    assert run.result.passed and run.causes("assumption") == {"source"}
    assert "at 1 s, source grid disconnected" in run.summary["outside_certificate"][0]


def test_under_pooled_any_switched_line_has_the_boxes_proven_anew(tmp_path):
    lines = "{ from = 1, to = 2, r_ohm = 0.01, l_mh = 0.1 }, " * 2
    moved = ('"grid"\nbus = 1', '"grid"\nbus = 2'), ("[network]", f"[network]\nlines = [{lines}]")
    trip = 1, "line = { from = 1, to = 2, circuit = 1, closed = false }"
    [opened] = departures(tmp_path, trip, path=bench_file(tmp_path, *moved, source=TIED), filter="pooled")
    assert [line.closed for line in opened.successor[0].problem.grid.lines] == [False, True]
