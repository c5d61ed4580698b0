import shutil

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.scenario.copy_inputs import copy_inputs
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Dispatch, Scenario
from tests.benches import edited_bench, scenario_of

pytestmark = pytest.mark.quick


def test_a_run_folder_stands_alone_wherever_its_inputs_were(tmp_path):
    lab = tmp_path / "lab"
    for name, text in {
        "a/day.csv": "time_s,p_pu\n0,0.1",
        "b/day.csv": "time_s,q_pu\n0,0.2",
        "map.toml": "sunspec = true",
    }.items():
        (lab / name).parent.mkdir(parents=True, exist_ok=True)
        (lab / name).write_text(text)
    bench = edited_bench(
        lab / "a", {"inverter.0.map": "../map.toml", "inverter.1.map": str(lab / "map.toml")}
    )
    scenario = scenario_of(
        lab / "a",
        bench,
        (1, "dispatch = { profile = 'day.csv' }  # kept"),
        (2, r"dispatch.profile = '..\b\day.csv'"),
    )
    copy_inputs(bench, scenario, tmp_path / "run")
    shutil.rmtree(lab)
    moved = (tmp_path / "run").rename(tmp_path / "moved")

    again = load_bench(moved / "bench.toml")
    assert again.problem == bench.problem
    assert [path.read_text() for path in again.includes] == ["sunspec = true"]
    assert load_scenario(moved / "scenario.toml", again).events == scenario.events
    assert "# kept" in (moved / "scenario.toml").read_text()


def test_a_scenario_without_a_file_is_written_out(tmp_path):
    bench = load_bench(BENCHES / "gridkit.toml")
    scenario = Scenario(None, 2, (Dispatch(1, ("dg1",), 0.1, None),))
    copy_inputs(bench, scenario, tmp_path)
    assert (tmp_path / "bench.toml").read_text() == bench.path.read_text()
    assert load_scenario(tmp_path / "scenario.toml", bench).events == scenario.events
