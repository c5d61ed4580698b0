import json
import signal
import tomllib

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.cli import main
from hil.commission.advice import corrections
from hil.commission.findings import InverterFindings
from hil.commission.fit import Estimate
from tests.benches import bench_values, write_bench
from tests.runs import FOUR, as_hardware, background, bench_file, emulator, play, scenario_file
from tests.support import droopguard, wait_until


def pasted(values, toml):
    """What a user does with the corrections."""
    changes = tomllib.loads(toml)
    for entry in changes.pop("inverter", []):
        next(unit for unit in values["inverter"] if unit["name"] == entry["name"]).update(entry)
    for table, keys in changes.items():
        values.setdefault(table, {}).update(keys)
    return values


def test_at_a_second_of_delay_it_recommends_ramp_and_the_limits_then_hold(tmp_path, capsys):
    values = bench_values("gridkit")
    for unit in values["inverter"]:
        unit["emulator"] = {"delay_s": 1.0}
    values["inverter"][2]["emulator"] |= {"droop_p": 7.0, "var_sign": -1}
    assert main(["commission", str(write_bench(tmp_path, values=values)), "--json", "--inverter", "dg3"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert (said["filter"], said["unmeasured"]) == ("ramp", ["dg1", "dg2", "dg4"])
    bench = write_bench(tmp_path, values=pasted(values, said["corrections"]))
    corrected = load_bench(bench)
    assert 1.0 <= corrected.problem.link.delay <= 1.02
    assert corrected.problem.grid.inverters[2].droop_p == pytest.approx(7.0, rel=0.1)
    assert corrected.devices["dg3"].var_sign == -1
    hostile = scenario_file(
        tmp_path,
        4,
        *(
            (at_s, f"dispatch = {{ inverters = {names}, p_pu = {sign * turn}, q_pu = {sign * turn} }}")
            for at_s, turn in ((0.2, 0.75), (1.5, -0.75))
            for names, sign in ((["dg1", "dg3"], 1), (["dg2", "dg4"], -1))
        ),
    )
    assert play(tmp_path, hostile, bench, filter="ramp").summary["verdict"] == "pass"
    assert play(tmp_path, hostile, bench, filter="off").summary["verdict"] == "fail"


def test_a_true_bench_is_confirmed_and_gets_what_hardware_would(capsys):
    assert main(["commission", str(FOUR), "--inverter", "inv1"]) == 0
    said = capsys.readouterr().out
    assert "Nothing that was identified contradicts the bench" in said
    assert "Recommended filter: ramp" in said


def test_no_filter_is_recommended_on_an_unconfirmed_model(capsys):
    assert main(["commission", str(FOUR), "--inverter", "inv1", "--step", "0.01"]) == 1
    assert "No filter is recommended" in capsys.readouterr().out


@pytest.mark.parametrize(
    "words", [("--step", "0.5"), ("--step", "nan"), ("--step", "x"), ("--inverter", "inv9")]
)
def test_bad_arguments(words):
    done = droopguard("commission", FOUR, *words)
    assert done.returncode == 2
    assert words[1] in done.stderr


def test_corrections_to_the_link():
    bench = load_bench(BENCHES / "gridkit.toml")

    def link(count, delay, cycle=0.001):
        found = [
            InverterFindings(name, delay_s=Estimate(delay, 0.001), longest_delay_s=delay, cycle_s=cycle)
            for name in list(bench.devices)[:count]
        ]
        return corrections(bench, found).link

    assert link(4, 0.0205) == {}
    assert link(1, 0.0301) == {"delay_s": 0.032}
    assert link(1, 0.0035) == {}
    assert link(4, 0.0035) == {"delay_s": 0.005}
    assert link(1, 0.02, cycle=0.5) == {"period_s": 0.75, "revert_s": 3}


@pytest.mark.real_time
def test_over_real_sockets_against_an_emulator_of_another_bench(tmp_path):
    true = {"droop_p": 4.0, "droop_q": 0.26, "tau_s": 0.3, "delay_s": 0.3}
    hidden = "emulator = { var_sign = -1, " + ", ".join(f"{k} = {v}" for k, v in true.items()) + " }"
    with emulator(tmp_path, bench_file(tmp_path, ('name = "inv2"', f'name = "inv2"\n{hidden}'))) as served:
        patient = ("delay_s = 0.02 ", "revert_s = 5\ndelay_s = 0.02 ")
        bench = as_hardware(
            tmp_path, served.port, patient, extra="[safety]\ndevice_timeout_s = 4\nfrozen_s = 10"
        )
        words = ("commission", bench, "--inverter", "inv2")
        unarmed = droopguard(*words)
        assert (unarmed.returncode, "nothing was written" in unarmed.stderr) == (2, True)
        with background(tmp_path, *words, "--arm") as stopped:
            wait_until(lambda: "stepping" in stopped.log.read_text(), "the first step")
            stopped.send_signal(signal.SIGTERM)
            assert stopped.wait(60) == 3
        assert "inv2 is back at its safe set-point" in stopped.log.read_text()
        done = droopguard(*words, "--arm", "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    said = json.loads(done.stdout)
    found = said["inverters"]["inv2"]
    assert {key: found[key]["measured"] for key in true} == pytest.approx(true, rel=0.1)
    assert (found["var_sign"]["measured"], said["filter"]) == (-1, "box")
