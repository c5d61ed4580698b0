"""One standard inverter against a grid simulator: 2% and 5% droop, 20 ms, behind 15%."""

import json
import math
import tomllib

import pytest

from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.commission.advice import corrections
from tests.benches import bench_values, write_bench
from tests.hil.commission.rig import Rig
from tests.hil.commission.test_command import pasted
from tests.hil.devices.test_volts_and_hertz import VF_MAP


def tied(folder, source=None, **keys):
    values = bench_values("grid-tied")
    values["inverter"][0] |= keys
    values["source"][0] |= source or {}
    return values, write_bench(folder, values=values)


def test_at_nominal_frequency_droop_p_is_said_not_to_show_and_is_not_proposed(tmp_path, capsys):
    true = {"droop_p_percent": 3, "droop_q_percent": 7}
    assert main(["commission", str(tied(tmp_path, emulator=true)[1]), "--json", "--step", "0.2"]) == 1
    said = json.loads(capsys.readouterr().out)
    found, (proposed,) = said["inverters"]["battery"], tomllib.loads(said["corrections"])["inverter"]
    (problem,) = found["problems"]
    assert "a source holds the frequency" in problem
    assert "50.30 Hz" in problem
    assert (found["droop_p_percent"]["measured"], found["reverts"], said["filter"]) == (None, True, None)
    assert proposed["droop_q_percent"] == pytest.approx(7, rel=0.03)
    assert not {"droop_p", "droop_p_percent", "droop_q"} & set(proposed)


def test_off_nominal_every_value_is_found_and_proposed_in_the_bench_s_units(tmp_path):
    source = {"frequency_hz": 50.3, "frequency_range_hz": [49.9, 50.4]}
    true = load_bench(tied(tmp_path, source)[1])
    values, path = tied(tmp_path, source, droop_p_percent=2.6, droop_q_percent=3, internal_x_percent=8)
    rig = Rig(load_bench(path), "battery")
    rig.actual = true
    found = rig.run()
    assert found.problems == []
    corrected = load_bench(
        write_bench(tmp_path, values=pasted(values, corrections(rig.bench, [found]).toml()))
    )
    (unit,), tolerance = corrected.problem.grid.inverters, corrected.problem.tolerance
    assert corrected.droop_percent(unit) == pytest.approx((2, 5), rel=min(tolerance.droop, 0.03))
    assert unit.internal_x == pytest.approx(0.15, abs=0.01)


def test_a_slower_p_channel_sets_the_delay(tmp_path):
    async def slow_p(rig):
        inverter = rig.emulator.units["battery"].inverter
        obey = inverter.command

        def command(channel, value, now):
            at_s = now + (0.2 if channel == 0 else 0.0)
            inverter.microgrid.schedule(at_s, lambda: obey(channel, value, at_s))

        inverter.command = command

    value, doubt = Rig(load_bench(tied(tmp_path)[1]), "battery").run(prepare=slow_p).delay_s
    assert abs(value - 0.22) <= doubt < 0.03


@pytest.mark.parametrize(
    ("stated", "said"), [(True, "no source holds it"), (False, "holds the frequency that the bench lacks")]
)
def test_a_breaker_that_is_not_as_the_bench_says_gives_no_gain(tmp_path, stated, said):
    rig = Rig(load_bench(tied(tmp_path, {"connected": stated})[1]), "battery")
    rig.actual = load_bench(tied(tmp_path, {"connected": not stated})[1])
    found = rig.run()
    assert found.droop_p is None
    assert said in " ".join(found.problems)


def test_an_inverter_that_takes_v_and_f_shows_its_gain_in_how_far_p_moves(tmp_path):
    rig = Rig(load_bench(tied(tmp_path, map=str(VF_MAP))[1]), "battery", droop_p=math.tau * 1.25, var_sign=-1)
    found = rig.run()
    assert (found.problems, found.var_flipped, found.reverts) == ([], True, True)
    changes = corrections(rig.bench, [found])
    assert changes.spelt["battery"]["droop_p_percent"] == pytest.approx(2.5, rel=0.01)
    assert changes.tolerance["set_point"] > 0.02 / 0.98


def test_a_true_gain_stands_where_two_reactances_fit(tmp_path):
    """At 16 A on 230 V the terminal voltage moves by 0.1 V. Plain least squares gave 4.2% behind 12%."""
    values, _ = tied(tmp_path, rating_kva=3.68, p_set_kw=1)
    values["base"] |= {"power_kva": 3.68, "voltage_v": 230, "phases": 1}
    del values["network"]
    rig = Rig(load_bench(write_bench(tmp_path, values=values)), "battery", delay_s=0.186)
    found = rig.run()
    assert found.droop_q.value == pytest.approx(0.05, rel=0.02)
    assert set(corrections(rig.bench, [found]).inverters.get("battery", ())) <= {"tau_s"}
