import csv
import json
import math
import shutil

import pytest

from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.telemetry.folder import RunFolder
from tests.benches import write_bench
from tests.hil.verdict.test_site_limits import with_battery

pytestmark = pytest.mark.quick


BENCH = BENCHES / "four-inverter.toml"
SAG = """duration_s = 3
[[event]]
at_s = 0.5
dispatch = { q_pu = -1.0, p_pu = 0.9 }
"""
OUTAGE = """[[event]]
at_s = 1.5
fault = { kind = "missing", inverters = ["inv1"], duration_s = 0.2 }
"""
HEADINGS = "time_s,voltage_pu,frequency_hz,p_pu,q_pu,q_requested_pu\n"


def command(*words):
    return main([str(word) for word in words])


def record(folder, scenario, choice, bench=BENCH):
    folder.mkdir(exist_ok=True)
    (folder / "s.toml").write_text(scenario)
    command(
        "run", bench, folder / "s.toml", "--clock", "virtual", "--filter", choice, "--out", folder / "run"
    )
    return folder / "run"


def replayed(out, *words):
    assert command("replay", *words, "--out", out) == 0
    with (out / "replay.csv").open() as file:
        return list(csv.DictReader(file)), json.loads((out / "replay.json").read_text())


def filtered(rows, name="inv0"):
    return [
        float(row[key])
        for row in rows
        if row["inverter"] == name
        for key in ("p_filtered_pu", "q_filtered_pu")
    ]


@pytest.fixture(scope="module")
def unfiltered(tmp_path_factory):
    return record(tmp_path_factory.mktemp("off"), SAG, "off")


@pytest.fixture(scope="module")
def reference(unfiltered, tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("reference"), unfiltered)


@pytest.mark.parametrize("choice", ["sampled", "box"])
def test_a_run_through_its_own_certificate_gives_back_its_set_points(tmp_path, choice):
    run = record(tmp_path, SAG + OUTAGE, choice)
    rows, summary = replayed(tmp_path / "out", run, "--certificate", run / "certificate.json")
    samples = list(RunFolder(run).samples())
    for name in ("inv0", "inv1"):
        applied = [x for s in samples if s.inverter == name for x in (s.p_applied_pu, s.q_applied_pu)]
        assert filtered(rows, name) == pytest.approx(applied, abs=1e-9)
    assert summary["inverters"]["inv0"]["changed"] > 50
    assert summary["inverters"]["inv1"]["unmeasured"] > 0
    assert all(found["first_differs_s"] is None for found in summary["inverters"].values())


def test_a_pooled_run_follows_its_own_grants_and_a_log_says_that_it_has_none(tmp_path):
    bench = BENCHES / "pair.toml"
    run = record(
        tmp_path, "duration_s = 8\n[[event]]\nat_s = 0.5\ndispatch = { q_pu = -0.3 }", "pooled", bench
    )
    _, summary = replayed(tmp_path / "out", run)
    assert summary["filter"] == "pooled"
    assert all(
        found["changed"] and found["first_differs_s"] is None for found in summary["inverters"].values()
    )
    words = run / "telemetry.csv", "--bench", bench, "--filter", "pooled"
    assert "fixed boxes" in replayed(tmp_path / "log", *words)[1]["notes"][-1]


def test_the_filter_would_have_acted_before_the_limit_broke_and_says_that_it_is_open_loop(reference):
    _, summary = reference
    for found in summary["inverters"].values():
        assert (
            0.5 < found["first_changed_s"] == found["first_differs_s"] < found["limits_broken_s"]["voltage"]
        )
        assert found["outside_certificate"] > 0
    assert "open loop" in summary["sentence"]


def test_an_ordinary_redispatch_would_have_passed(tmp_path, capsys):
    run = record(tmp_path, (SCENARIOS / "redispatch.toml").read_text(), "off")
    assert command("replay", run) == 0
    assert capsys.readouterr().out.count("would have passed the command in all") == 4


def test_a_runs_telemetry_is_a_log_too(tmp_path, unfiltered, reference):
    assert replayed(tmp_path, unfiltered / "telemetry.csv", "--bench", BENCH)[0] == reference[0]


def test_a_wide_log_in_a_labs_own_units_and_signs(tmp_path, unfiltered, reference):
    samples = list(RunFolder(unfiltered).samples())
    keys = ("phase_voltage_v", "frequency_hz", "p_kw", "q_var", "p_requested_w", "q_requested_kvar")
    names = ("inv0", "inv3")
    lines = ["Prüfstand 2", "", ";".join(["Zeit", *(f"Kanal {n}" for n in range(12))])]
    for both in zip(*([s for s in samples if s.inverter == name] for name in names), strict=True):
        cells = [both[0].time_s * 1e3]
        for s in both:
            cells += [s.voltage_pu * 480 / math.sqrt(3), s.frequency_hz, s.p_pu * 100, s.q_pu * -1e5]
            cells += [s.p_requested_pu * 1e5, s.q_requested_pu * 100]
        lines.append(";".join(map(repr, cells)).replace(".", ","))
    (tmp_path / "log.csv").write_bytes("\r\n".join(lines).encode("cp1252"))
    columns = [
        f"--column={name}.{key}={'-' * (key == 'q_var')}Kanal {6 * i + k}"
        for i, name in enumerate(names)
        for k, key in enumerate(keys)
    ]
    words = tmp_path / "log.csv", "--bench", BENCH, "--column", "time_ms=Zeit", *columns
    rows, summary = replayed(tmp_path / "out", *words)
    for name in names:
        assert filtered(rows, name) == pytest.approx(filtered(reference[0], name), abs=1e-9)
    assert "Nothing was recorded of inv1, inv2." in summary["notes"]


def ramp_log(folder, step_s, volts=1.0):
    """Straight lines, so that any sampling holds the same information."""
    times = [round(k * step_s, 6) for k in range(round(1 / step_s) + 1)]
    rows = "".join(f"{t},{volts - 0.05 * t},60,{0.5 + 0.6 * t},0.1,-1\n" for t in times)
    (folder / f"{step_s}.csv").write_text(HEADINGS + rows)
    return replayed(
        folder / f"out-{step_s}", folder / f"{step_s}.csv", "--bench", BENCH, "--inverter", "inv0"
    )


def test_a_slow_log_is_bridged_and_a_fast_one_thinned_and_both_say_so(tmp_path):
    (exact, plain), (slow, bridged), (fast, thinned) = (
        ramp_log(tmp_path, step) for step in (0.02, 0.1, 0.01)
    )
    assert filtered(slow) == pytest.approx(filtered(exact[::5]), abs=1e-9)
    assert filtered(fast) == pytest.approx(filtered(exact), abs=1e-9)
    assert not any("period" in note for note in plain["notes"])
    assert "40 of 51 periods" in bridged["notes"][0]
    assert "50 of 101 samples came sooner" in thinned["notes"][0]


def test_a_phase_voltage_taken_for_a_line_voltage_is_pointed_out(tmp_path):
    assert "Check the units: the voltage of inv0" in ramp_log(tmp_path, 0.02, 1 / math.sqrt(3))[1]["notes"][0]


ROW = "0,1,60,0.5,0.1,0\n"
ONE = ("--inverter", "inv0")


@pytest.mark.parametrize(
    ("log", "words", "cause"),
    [
        (HEADINGS + ROW, (), "nothing says which inverter"),
        (HEADINGS + ROW, ("--inverter", "inv7"), 'has no "inv7"'),
        (HEADINGS + ROW, (*ONE, "--column", "voltage=U"), 'Did you mean "voltage_v"?'),
        (HEADINGS + ROW, (*ONE, "--column", "p_kw=Power"), 'no column is called "Power"'),
        (HEADINGS + ROW, (*ONE, "--column", "p_kw"), "write KEY=HEADING"),
        (HEADINGS.replace("frequency_hz", "f") + ROW, ONE, "no column gives frequency"),
        (HEADINGS + ROW + ROW, ONE, "line 3: the time 0 s is not after"),
        (HEADINGS + "0,,60,0.5,0.1,0\n", ONE, "no sample has all"),
        (HEADINGS + "0,9.9e12,60,0.5,0.1,0\n", ONE, "far too large"),
        (f"inverter,{HEADINGS}inv9,{ROW}", (), '"inv9" is no inverter'),
    ],
)
def test_a_bad_log_gets_its_cause_and_leaves_no_half_result(tmp_path, capsys, log, words, cause):
    (tmp_path / "log.csv").write_text(log)
    assert command("replay", tmp_path / "log.csv", "--bench", BENCH, "--out", tmp_path / "out", *words) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("out/*"))


def test_a_run_is_judged_by_another_bench_only_on_the_same_bases(tmp_path, unfiltered, capsys):
    wider = write_bench(tmp_path, {"limits.voltage_pu": [0.6, 1.2]})
    _, summary = replayed(tmp_path / "out", unfiltered, "--bench", wider, "--filter", "off")
    assert "voltage" not in summary["inverters"]["inv0"]["limits_broken_s"]
    assert command("replay", unfiltered, "--bench", write_bench(tmp_path, {"base.power_kva": 50})) == 2
    assert "the run's inverters and bases" in capsys.readouterr().err


def test_a_killed_run_is_replayed_as_far_as_it_got(tmp_path, unfiltered):
    run = shutil.copytree(unfiltered, tmp_path / "run")
    (run / "summary.json").unlink()
    lines = (run / "telemetry.csv").read_text().splitlines(keepends=True)
    (run / "telemetry.csv").write_text("".join(lines[:42])[:-9])
    rows, summary = replayed(tmp_path / "out", run)
    assert len(rows) == 40
    assert "did not end normally" in summary["notes"][0]


@pytest.fixture(scope="module")
def drained(tmp_path_factory):
    """The guard cuts a command of 24 kW to a battery with 0.15 kWh left, and lets go during a fault."""
    folder = tmp_path_factory.mktemp("drained")
    scenario = "duration_s = 40\n[[event]]\nat_s = 0\ndispatch = { p_kw = 24 }\n"
    scenario += OUTAGE.replace("1.5", "30").replace("inv1", "battery")
    return record(folder, scenario, "ramp", with_battery(folder, "grid-tied.toml", "battery", 0.5))


def test_a_battery_is_guarded_as_in_its_run(tmp_path, drained):
    rows, summary = replayed(tmp_path / "out", drained, "--certificate", drained / "certificate.json")
    applied = [x for s in RunFolder(drained).samples() for x in (s.p_applied_pu, s.q_applied_pu)]
    assert filtered(rows, "battery") == pytest.approx(applied, abs=1e-9)
    assert summary["inverters"]["battery"]["causes"]["charge"] > 100
    assert summary["delivered_share"] == pytest.approx(RunFolder(drained).summary["delivered_share"])


@pytest.mark.parametrize("columns", [("--column", "soc_percent=SOC (%)"), ()])
def test_a_log_s_battery_is_guarded_or_a_note_says_that_it_is_not(tmp_path, drained, columns):
    lines = (f"{tick / 10},1,50,0.5,0,0.5,{50 if tick < 20 else 19}\n" for tick in range(40))
    headings = "time_s,voltage_pu,frequency_hz,p_pu,q_pu,p_requested_pu,SOC (%)\n"
    (log := tmp_path / "log.csv").write_text(headings + "".join(lines))
    words = "--bench", drained / "bench.toml", "--certificate", drained / "certificate.json"
    _, summary = replayed(tmp_path / "out", log, *words, *columns)
    found, has_charge = summary["inverters"]["battery"], bool(columns)
    assert found["limits_broken_s"].get("charge") == (2 if has_charge else None)
    assert any("guard was left out" in note for note in summary["notes"]) != has_charge
    assert ("charge" in found["causes"]) == has_charge
