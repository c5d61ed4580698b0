"""Commissioning finds whether an inverter has REGFM_A1's terminal-voltage loop."""

import json
import tomllib

import pytest

from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.commission.advice import Corrections, corrections
from hil.commission.report import Report
from plant.units.regfm import STANDARD_LOOP, voltage_loop_of
from tests.benches import bench_values, write_bench
from tests.hil.commission.rig import Rig
from tests.hil.commission.test_command import pasted
from tests.hil.commission.test_standard import GUESSED, stepped
from tests.support import ROOT

BEHIND = {"internal_x_percent": 15}
LOOP = BEHIND | {"voltage_loop": "regfm-a1"}


def values_with(name, keys):
    values = bench_values(name)
    first = values["inverter"][0]
    values["inverter"][0] = {key: x for key, x in first.items() if not key.startswith("internal_")} | keys
    return values


def commissioned(folder, name, stated, true, read_s=0.0, **emulation):
    """The findings of the first inverter, the corrections, and the table."""
    actual, bench = (load_bench(write_bench(folder, values=values_with(name, x))) for x in (true, stated))
    rig = Rig(bench, next(iter(bench.devices)), **emulation)
    rig.actual = actual
    found = rig.run(prepare=rig.slow_link(read_s))
    changes = corrections(bench, [found])
    rows = {row.key: row for row in Report(bench, [found], changes, "not sought").table(found)}
    return found, changes, rows["voltage_loop"]


@pytest.mark.parametrize(("name", "stated"), [("pair", {}), ("campus", BEHIND), ("grid-tied", BEHIND)])
def test_a_loop_that_the_bench_lacks_is_found_and_proposed(tmp_path, name, stated):
    found, changes, row = commissioned(tmp_path, name, stated, LOOP)
    assert (found.voltage_loop, found.reverts, row.bench, row.remark) == (True, True, "none", "differs")
    assert ["a source holds" in problem for problem in found.problems] == [True] * (name == "grid-tied")
    (proposed,) = tomllib.loads(changes.toml())["inverter"]
    assert proposed["voltage_loop"] == "regfm-a1" and "set_point" not in proposed
    corrected = load_bench(write_bench(tmp_path, values=pasted(values_with(name, stated), changes.toml())))
    unit, true = (
        x.problem.grid.inverters[0]
        for x in (corrected, load_bench(write_bench(tmp_path, values=values_with(name, LOOP))))
    )
    assert (unit.internal_x, unit.droop_q, unit.tau) == pytest.approx(
        (true.internal_x, true.droop_q, true.tau), rel=0.05
    )
    stated_problem = load_bench(write_bench(tmp_path, values=values_with(name, stated))).problem
    assert voltage_loop_of(changes.applied(stated_problem).grid.inverters[0]) == STANDARD_LOOP


@pytest.mark.parametrize(("name", "percent", "read_s"), [("pair", 20, 0.0), ("campus", 5, 0.05)])
def test_a_true_bench_with_a_loop_gets_no_correction(tmp_path, name, percent, read_s):
    keys = LOOP | {"internal_x_percent": percent}
    found, changes, row = commissioned(tmp_path, name, keys, keys, read_s)
    assert (found.problems, changes, found.reverts) == ([], Corrections(), True)
    assert found.fitted_with_loop and "differs" not in row.remark


def test_a_loop_that_the_inverter_lacks_is_taken_out(tmp_path):
    found, changes, row = commissioned(tmp_path, "pair", LOOP, BEHIND)
    assert (found.problems, row.measured, row.remark) == ([], "none", "differs")
    assert "# Remove its key voltage_loop." in changes.toml()
    stated, true = (load_bench(write_bench(tmp_path, values=values_with("pair", x))) for x in (LOOP, BEHIND))
    assert changes.applied(stated.problem).fingerprint() == true.problem.fingerprint()


def test_another_gain_and_a_flipped_var_sign_are_found_behind_a_loop(tmp_path):
    true = BEHIND | {"voltage_loop": {"ki": 3}, "q_set_pu": 0}
    found, changes, _ = commissioned(tmp_path, "pair", LOOP | {"q_set_pu": 0}, true, var_sign=-1)
    (proposed,) = tomllib.loads(changes.toml())["inverter"]
    assert (found.problems, proposed["var_sign"]) == ([], -1)
    assert proposed["voltage_loop"]["ki"] == pytest.approx(3, rel=0.05)


def test_a_loop_that_a_slow_link_hides_is_not_proposed_as_a_filtered_set_point(tmp_path):
    stated = {"internal_x_percent": 5, "set_point": "direct", "tau_s": 0.05}
    found, changes, row = commissioned(tmp_path, "gridkit", stated, stated | {"voltage_loop": {"ki": 3}}, 0.1)
    assert "a voltage loop fits that as well" in found.problems[0]
    assert (row.measured, changes.inverters) == ("does not show", {})


def test_a_filtered_set_point_is_not_taken_for_a_loop(tmp_path):
    found, changes, _ = commissioned(tmp_path, "pair", {}, {"set_point": "filtered", "tau_s": 0.2})
    assert not found.voltage_loop and set(changes.inverters["left"]) == {"set_point", "tau_s"}


def test_the_command_confirms_the_loop_of_a_site_s_battery_beside_its_genset(tmp_path, capsys):
    farm = (ROOT / "tests/hil/certificates/farm.toml").read_text()
    (tmp_path / "farm.toml").write_text(farm.replace("q_set_kvar = 20", "q_set_kvar = 0", 1))
    assert main(["commission", str(tmp_path / "farm.toml"), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    loop = said["inverters"]["bess"]["voltage_loop"]
    assert (loop["bench"], loop["measured"], said["corrections"]) == (True, True, "")
    assert loop["ki"]["measured"] == pytest.approx(5.86, rel=0.1)


@pytest.mark.parametrize("read_s", [0.001, 0.03])
def test_on_an_independent_model_with_noise_only_the_inverter_with_a_loop_gets_one(tmp_path, read_s):
    _, bench, found = stepped(tmp_path, GUESSED.replace("tau_s = 0.2", "tau_s = 0.02"), read_s, loop_ki=5.86)
    problem = corrections(bench, found).applied(bench.problem)
    large, small = problem.grid.inverters
    assert voltage_loop_of(large).ki == pytest.approx(5.86, rel=0.15) and voltage_loop_of(small) is None
    assert large.droop_q == pytest.approx(0.05, rel=problem.tolerance.droop)
    for (value, uncertainty), true in ((found[0].internal_x_pu, 0.15), (found[0].loop_ki, 5.86)):
        assert abs(value - true) < uncertainty < 0.25 * value
