"""`--controller`, the API's SI units, and the repeat of what Python drove."""

import json
import shlex
import textwrap

import numpy as np
import pytest

from hil.api import InputError, Lab, run
from hil.builtin import BENCHES
from hil.cli import main
from hil.runs.controller_spec import parse_sweeps, parse_values
from hil.telemetry.folder import RunFolder
from tests.runs import as_hardware, emulator, scenario_file
from tests.support import ROOT, droopguard

CAMPUS = BENCHES / "campus.toml"
EXAMPLE = f"{ROOT / 'examples/controllers/secondary_frequency.py'}:control"
STEP = 1, "load = { bus = 4, p_kw = 185 }"


def controller(folder, body, head="def control(lab):"):
    (folder / "mine.py").write_text(f"import os, re\n{head}\n{textwrap.indent(body, '    ')}\n")
    return f"{folder / 'mine.py'}:control"


def command(folder, name, *words, bench=CAMPUS, scenario=None, clock="virtual"):
    scenario = scenario or scenario_file(folder, 3, STEP)
    guard = () if "--filter" in words else ("--filter", "off")
    words = "run", bench, scenario, "--clock", clock, *guard, "--controller", name, *words
    return main([*map(str, words), "--out", str(folder / "run")])


def repeated(folder, monkeypatch):
    monkeypatch.chdir(folder)
    status = main([*shlex.split(RunFolder(folder).manifest["repeat"])[1:], "--out", "again"])
    return status, RunFolder(folder / "again")


def test_the_example_restores_frequency_and_its_run_repeats_without_it(tmp_path, monkeypatch, capsys):
    tail = "[expect]\nsettling_s = 6\n[[expect.window]]\nfrom_s = 7\nfrequency_hz = [59.98, 60.02]"
    scenario = scenario_file(tmp_path, 9, STEP, head='coordinator = "external"', tail=tail)
    assert command(tmp_path, EXAMPLE, "--set", "ki=1", scenario=scenario) == 0
    assert "Hz, recovered in" in capsys.readouterr().out
    first = RunFolder(tmp_path / "run")
    assert first.summary["controller"]["values"] == {"ki": 1}
    status, again = repeated(first.path, monkeypatch)
    assert status == 0
    assert sorted(again.samples(), key=lambda x: x[:2]) == sorted(first.samples(), key=lambda x: x[:2])
    assert again.summary["responses"] == first.summary["responses"]


def test_a_lab_repeats_with_settling_though_it_acted_until_the_end(tmp_path, monkeypatch):
    scenario = scenario_file(tmp_path, 4, STEP, tail="[expect]\nsettling_s = 1")
    with Lab(CAMPUS, scenario, filter="off", out=tmp_path / "run") as lab:
        while not lab.finished:
            lab.send("bess-a", p_kw=100)
            lab.wait(0.5)
            if lab.time_s == 3.5:
                lab.set_load(5, q_kvar=21)
    result = lab.finish()
    assert [each["what"] for each in result.summary["responses"]][1:] == [
        "load at bus 5 to 70 kW and 21 kvar"
    ]
    status, again = repeated(result.folder, monkeypatch)
    assert (result.passed, status, again.summary["checks"]) == (True, 0, result.summary["checks"])


def test_every_value_has_its_si_twin(tmp_path):
    with Lab(CAMPUS, filter="ramp", out=tmp_path / "run") as lab:
        lab.send("bess-b", p_kw=55, q_kvar=10)
        lab.set_load(4, p_kw=150, q_pu=0.1)
        lab.wait(2)
        status = vars(lab.status("bess-b"))
        with pytest.raises(InputError, match="both p_pu and p_kw"):
            lab.send("bess-b", 0.1, p_kw=25)
    scales = {"voltage_v": 480, "current_a": 125e3 / 480 / 3**0.5, "rating_kva": 250}
    series = lab.finish().series("bess-b")
    for values in (status, status["reach"] | status["reach_si"], series):
        for key in (key.removesuffix("pu") for key in values if key.endswith("_pu")):
            (twin,) = {key + unit for unit in ("v", "a", "kw", "kvar", "kva")} & values.keys()
            per_unit = values[key + "pu"]
            assert values[twin] == (
                None if per_unit is None else pytest.approx(per_unit * scales.get(twin, 250))
            )
    assert (status["p_requested_kw"], status["q_applied_kvar"], status["rating_kva"]) == pytest.approx(
        (55, 10, 125)
    )
    assert np.diff(series["time_s"]) == pytest.approx(0.1) and series["time_s"][-1] == 2
    assert (series["mode"][0], np.isnan(series["command"][0])) == ("active", True)
    with pytest.raises(InputError, match="has no inverter"):
        lab.finish().series("bess-x")


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1 / 0", "raised ZeroDivisionError"),
        ("lab.send('nobody', p_kw=1)", "has no inverter"),
        ("re.match('(a+)+b', 'a' * 99)", "hung: it went 2 s without letting time pass"),
        ("while not lab.finished: lab.send('bess-a', p_kw=1)", "hung"),
    ],
)
def test_a_controller_that_fails_ends_the_run_and_shows_where(tmp_path, capsys, line, words):
    name = controller(tmp_path, f"lab.send('bess-a', p_kw=110)\nlab.wait(1.5)\n{line}")
    assert command(tmp_path, name, "--controller-timeout", 2 if "hung" in words else 60) == 3
    printed, folder = capsys.readouterr().err, RunFolder(tmp_path / "run")
    assert words in printed and f"line 5, in control\n    {line}" in printed
    assert folder.summary["duration_s"] == pytest.approx(1.5, abs=1e-3)
    assert [event.cause for event in folder.events() if event.kind == "fault"] == ["controller"]


@pytest.mark.parametrize(
    ("body", "status", "commands"),
    [
        ("lab.send('bess-a', p_kw=110)", 0, 1),
        ("while True:\n    lab.send('bess-a', p_kw=110)\n    lab.wait(1)", 0, 3),
        ("lab.wait(9)\nassert lab.status('bess-a').frequency_hz == 50", 3, 0),
        ("lab.wait(1)\nos._exit(0)", 3, 0),
    ],
    ids=["returns at once", "never looks at finished", "fails after the end", "dies"],
)
def test_how_a_controller_may_end(tmp_path, body, status, commands):
    assert command(tmp_path, controller(tmp_path, body), "--controller-timeout", 60) == status
    assert RunFolder(tmp_path / "run").summary["commands"]["total"] == commands


@pytest.mark.parametrize(
    ("head", "flags", "words"),
    [
        (
            "def control(lab, gain=1):",
            ["--set", "gian=2"],
            "unexpected keyword argument 'gian'. It takes lab, gain",
        ),
        ("async def control(lab):", [], "must be a plain function"),
        ("import nothing_so_named\ndef control(lab):", [], "could not be loaded: ModuleNotFoundError"),
        ("def control(lab):", ["--set", "gain"], "it takes KEY=VALUE"),
    ],
)
def test_a_controller_that_cannot_be_called_is_refused_before_the_run(tmp_path, capsys, head, flags, words):
    assert command(tmp_path, controller(tmp_path, "pass", head), *flags) == 2
    assert words in capsys.readouterr().err
    assert list(tmp_path.glob("run/*")) == []


def test_values():
    assert parse_values(["a=.5", "b=false", "c=fast", "d=[1, 2]"]) == {
        "a": 0.5,
        "b": False,
        "c": "fast",
        "d": [1, 2],
    }
    assert parse_sweeps(["a=1,.5,1", "b=[1, 2],[3]", "c=x,y"]) == {
        "a": [1, 0.5],
        "b": [[1, 2], [3]],
        "c": ["x", "y"],
    }


def test_a_function_is_given_to_the_api_as_it_is(tmp_path):
    def control(lab, kw):
        lab.send("bess-a", p_kw=kw)

    scenario = scenario_file(tmp_path, 1)
    result = run(CAMPUS, scenario, filter="off", out=tmp_path / "run", controller=control, values={"kw": 120})
    assert result.series("bess-a")["p_applied_kw"][-1] == pytest.approx(120)


@pytest.mark.real_time
def test_on_hardware_a_hang_leaves_the_safe_set_point(tmp_path, capsys):
    body = (
        "safe_kw = lab.status('inv0').p_requested_kw\n"
        "while lab.status('inv0').p_kw < safe_kw + 1:\n"
        "    lab.send('inv0', p_kw=safe_kw + 10)\n"
        "    lab.wait(0.2)\n"
        "while True: pass"
    )
    slow = ("period_s = 0.02", "period_s = 0.25"), ("delay_s = 0.02", "delay_s = 0.5")
    unfiltered = "--filter", "off", "--arm", "--allow-unfiltered", "--controller-timeout", 3
    with emulator(tmp_path) as process:
        bench = as_hardware(tmp_path, process.port, *slow, extra="[safety]\ndevice_timeout_s = 5")
        name, scenario = controller(tmp_path, body), scenario_file(tmp_path, 120)
        assert command(tmp_path, name, *unfiltered, bench=bench, scenario=scenario, clock="real") == 3
        assert "in control\n    while True: pass" in capsys.readouterr().err
        after = run(bench, scenario_file(tmp_path, 2), clock="real", filter="off", out=tmp_path / "after")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["duration_s"] < 60 and "hung: it went 3 s without a call to lab" in summary["sentence"]
    own = [sample for sample in RunFolder(tmp_path / "run").samples() if sample.inverter == "inv0"]
    assert own[-1].p_pu > own[0].p_pu + 0.01
    assert after.series("inv0")["p_pu"][-1] == pytest.approx(own[0].p_pu, abs=0.003)


@pytest.mark.real_time
def test_after_an_emergency_stop_nothing_that_the_controller_sends_takes_effect(tmp_path):
    stop = "subprocess.run([sys.executable, '-m', 'hil', 'stop', bench, '--broker', lab.broker_url, *more])"
    body = (
        "import subprocess, sys\n"
        "for more in ([], ['--clear']):\n"
        f"    {stop}\n"
        "assert lab.finished\n"
        "lab.send('bess-a', p_kw=120)\n"
        "os.kill(os.getppid(), 2)"
    )
    name, scenario = controller(tmp_path, body, "def control(lab, bench):"), scenario_file(tmp_path, 300)
    words = (
        "--filter",
        "off",
        "--set",
        f"bench='{CAMPUS}'",
        "--controller-timeout",
        200,
        "--out",
        tmp_path / "run",
    )
    assert droopguard("run", CAMPUS, scenario, "--controller", name, *words).returncode == 3
    summary = RunFolder(tmp_path / "run").summary
    assert "emergency stop" in summary["sentence"] and summary["controller"]["error"] is None
    assert "dispatch" not in (tmp_path / "run" / "scenario.toml").read_text()
