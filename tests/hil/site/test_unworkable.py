"""Switchings after which nothing sets an island's frequency, or two things would."""

import pytest

from hil.api import InputError
from hil.bench.read_bench import load_bench
from hil.certificates.permission import stability_warnings
from hil.runs.options import Options
from hil.runs.preflight import set_up
from hil.scenario.read_scenario import load_scenario
from hil.telemetry.folder import RunFolder
from tests.runs import bench_file, play, scenario_file
from tests.support import ROOT

FARM = ROOT / "tests/hil/certificates/farm.toml"
SOURCE = '[[source]]\nname = "grid"\nbus = 1\nr_pu = 0.01\nx_pu = 0.02\n'


def feeder(closed):
    return f"line = {{ from = 1, to = 3, closed = {str(closed).lower()} }}"


@pytest.mark.filterwarnings("ignore:after the switching")
def test_solar_stops_while_its_feeder_is_open_and_then_starts_again(tmp_path):
    found = play(
        tmp_path, scenario_file(tmp_path, 8, (1, feeder(False)), (2, feeder(True))), FARM, filter="off"
    )
    summary, notes = found.summary, RunFolder(found.result.folder).manifest["notes"]
    assert "after the switching at 1 s, nothing forms the grid for pv, so it stops" in notes
    assert summary["extremes"]["voltage_pu"][1] < 1.1 and summary["extremes"]["frequency_hz"][1] < 60.5
    assert summary["final"]["pv"]["p_pu"] == pytest.approx(0.1, abs=1e-3) and summary["events"]["fault"] == 1


def test_tying_an_isochronous_genset_is_named_as_that(tmp_path):
    source = SOURCE + "connected = false\n[network]"
    bench = bench_file(
        tmp_path, ("droop_p_percent = 4", "droop_p_percent = 0"), ("[network]", source), source=FARM
    )
    scenario = scenario_file(tmp_path, 2, (1, 'source = { name = "grid", connected = true }'))
    with pytest.raises(InputError, match="diesel and source grid would both hold the frequency"):
        stability_warnings(loaded := load_bench(bench), load_scenario(scenario, loaded).events, armed=True)


def test_safe_set_points_that_break_a_limit_after_a_switching_are_warned_of_before_the_run(tmp_path):
    edits = (
        ("[50, 225]", "[102, 225]"),
        ("p_set_kw = 30", "p_set_kw = 200"),
        ("[network]", SOURCE + "[network]"),
    )
    bench = load_bench(bench_file(tmp_path, *edits, source=FARM))
    scenario = scenario_file(tmp_path, 2, (1, 'source = { name = "grid", connected = false }'))
    setup = set_up(bench, load_scenario(scenario, bench), Options(clock="virtual", filter="screened"))
    (warning,) = (x for x in setup.warnings if "more harm than good" in x)
    assert "the P of diesel would come to rest at" in warning and "although" in setup.departures[0].message
