"""A filter of the user's own in a run: what it is given, how it is judged, and how it can go wrong."""

import json
import shlex
import signal
import threading
import time
from pathlib import Path

import psutil
import pytest

from droopguard import InputError, Lab
from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.telemetry.folder import RunFolder
from tests.mqtt import peer
from tests.runs import FOUR, NAMES, as_hardware, background, bench_file, emulator, play, scenario_file
from tests.support import ROOT, mosquitto, wait_until

FILTERS = Path(__file__).with_name("filters.py")
EXAMPLE = ROOT / "examples" / "barrier_filter.py"
HIGH = 0.1, 'dispatch = { inverters = ["inv0", "inv1"], p_pu = 0.7 }'
SLOW = ("period_s = 0.02", "period_s = 0.2"), ("delay_s = 0.02", "delay_s = 0.2")


def run(folder, name, *events, duration_s=1, **options):
    scenario = scenario_file(folder, duration_s, *(events or [HIGH]))
    return play(folder, scenario, user_filter=f"{FILTERS}:{name}", **{"filter": "off"} | options)


@pytest.mark.sockets
def test_alone_it_sets_the_set_points_and_the_record_says_so(tmp_path):
    played = run(tmp_path, "Chatty")
    last, folder = played.samples("inv1")[-1], played.result.folder
    assert (last.p_requested_pu, last.p_applied_pu) == (0.7, 0.6)
    assert played.causes("intervention") == {"user_filter"}
    summary, user = played.summary, played.summary["user_filter"]
    assert summary["sentence"].startswith("Passed with the user filter filters.py:Chatty alone")
    assert (summary["commands"]["modified"], user["modified"], summary["filtering"]["cut"]) == (2, 2, 0)
    assert user["inverters"]["inv1"]["by_user"]["largest_p_pu"] == pytest.approx(0.1)
    assert (
        user["inverters"]["inv2"]["by_user"]["cycles"]
        == user["inverters"]["inv1"]["by_filter"]["cycles"]
        == 0
    )
    assert (folder / "user-filter.py").read_text() == FILTERS.read_text()
    assert shlex.split(played.record.manifest["repeat"])[-2:] == ["--user-filter", f"{FILTERS}:Chatty"]
    assert "filters.py:Chatty" in (folder / "report.html").read_text()


@pytest.mark.sockets
@pytest.mark.parametrize(("name", "verdict"), [("off", "fail"), ("box", "pass")])
def test_a_harmful_one_fails_alone_and_is_cut_by_the_filter_behind_it(tmp_path, name, verdict):
    played = run(tmp_path, "Greedy", (0.1, "dispatch = { p_pu = 0.45 }"), filter=name)
    assert played.summary["verdict"] == verdict
    assert played.causes("intervention") > {"user_filter"}
    assert played.summary["user_filter"]["inverters"]["inv0"]["by_filter"]["largest_q_pu"] > 1e8
    assert played.summary["user_filter"]["modified"] == played.summary["commands"]["modified"] == 4


def test_pooled_makes_room_for_what_it_asks_and_not_for_the_command(tmp_path):
    class Opposes:
        def __init__(self, inverter):
            self.nominal = inverter.p_set_pu

        def __call__(self, measured, p_pu, q_pu):
            return 2 * self.nominal - p_pu, q_pu

    ends = []
    for user, sign in ((None, 1), (Opposes, -1)):
        with Lab(BENCHES / "pair.toml", filter="pooled", user_filter=user, out=tmp_path / str(sign)) as lab:
            name = lab.inverters[0]
            lab.send(name, lab.status(name).p_applied_pu + sign * 9)
            lab.wait(15)
            ends.append(lab.status(name).p_applied_pu)
    assert ends[1] == pytest.approx(ends[0], abs=1e-3)


@pytest.mark.quick
def test_a_class_on_the_virtual_clock_runs_in_the_callers_process_once_in_each_period(tmp_path):
    inverters, calls, timer = [], [], signal.getsignal(signal.SIGALRM)

    class Spy:
        def __init__(self, inverter):
            inverters.append(inverter)
            self.name = inverter.name

        def __call__(self, measured, p_pu, q_pu):
            calls.append((self.name, measured))
            return p_pu, q_pu

    with Lab(FOUR, filter="off", user_filter=Spy, out=tmp_path) as lab:
        lab.send("inv1", 0.6)
        lab.wait(0.2)
    assert lab.finish().passed and lab.finish().summary["commands"]["modified"] == 0
    assert signal.getsignal(signal.SIGALRM) is timer
    assert tuple(each.name for each in inverters) == NAMES
    info = inverters[1]
    assert (info.rating_pu, info.p_set_pu, info.q_set_pu, info.period_s) == (1, 0.45, 0.165, 0.02)
    assert info.frequency_limits_hz == (59.5, 60.5)
    recorded = [
        (x.inverter, (x.time_s, x.voltage_pu, x.frequency_hz, x.p_pu, x.q_pu, x.current_pu))
        for x in RunFolder(tmp_path).samples()
    ]
    assert calls == recorded and len(calls) == 44
    assert (tmp_path / "user-filter.py").read_text() == Path(__file__).read_text()
    page = (ROOT / "docs/reference/user-filter.md").read_text()
    assert [name for name in (*info._fields, *calls[0][1]._fields) if f"`{name}`" not in page] == []


FAULTS = {
    "Raises": ("raised ZeroDivisionError", "return 1 / 0"),
    "Exits": ("raised SystemExit", "raise SystemExit(0)"),
    "NotANumber": ("returned (0.5, nan)", "p_pu=0.7"),
    "ReturnsText": ("returned ('0.5', '0')", "p_pu=0.7"),
    "ReturnsNothing": ("returned None", "p_pu=0.7"),
    "Loops": ("overran the period of 0.02 s", "in go_wrong"),
    "Blocks": ("overran the period of 0.02 s", "os.read("),
    "Backtracks": ("overran the period of 0.02 s", "re.match("),
    "ComputesInC": ("overran the period of 0.02 s", ""),
    "Crashes": ("status 7", ""),
}


def assert_only_inv1_faulted(played, headline, detail):
    (fault,) = (event for event in played.events("fault") if event.cause == "user_filter")
    assert fault.inverter == "inv1" and headline in fault.message.splitlines()[0] and detail in fault.message
    assert played.summary["verdict"] == "none" and headline in played.summary["sentence"]
    after = played.samples("inv1", fault.start_s + 1e-6)
    assert {(sample.mode, sample.p_applied_pu) for sample in after} == {("safe", 0.45)}
    assert 0.7 in {sample.p_applied_pu for sample in played.samples("inv0", after[0].time_s)}


@pytest.mark.sockets
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_leaves_the_safe_set_point_for_good_and_no_pass(tmp_path, name):
    assert_only_inv1_faulted(run(tmp_path, name), *FAULTS[name])


@pytest.mark.sockets
def test_on_the_virtual_clock_a_process_that_cannot_be_interrupted_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.user_filter.runner.LONGEST_SILENCE_S", 3.0)
    assert_only_inv1_faulted(run(tmp_path, "HoldsTheLock"), "was killed", "")


@pytest.mark.real_time
@pytest.mark.parametrize("name", ["Loops", "SwallowsAll"])
def test_on_the_real_clock_too_the_other_agents_carry_on(tmp_path, name):
    before = set(psutil.Process().children())
    played = run(tmp_path, name, duration_s=3, bench=bench_file(tmp_path, *SLOW), clock="real")
    assert_only_inv1_faulted(played, "overran the period of 0.2 s", "")
    assert set(psutil.Process().children()) <= before


@pytest.mark.real_time
def test_a_class_goes_to_a_process_of_its_own_on_the_real_clock(tmp_path):
    most = 0.5

    class Local:
        def __init__(self, inverter):
            pass

        def __call__(self, measured, p_pu, q_pu):
            return min(p_pu, most), q_pu

    with Lab(
        bench_file(tmp_path, *SLOW), clock="real", filter="off", user_filter=Local, out=tmp_path / "a"
    ) as lab:
        lab.send("inv1", 0.7)
        wait_until(lambda: lab.status("inv1").p_applied_pu == 0.5, "the limit")
        assert lab.status("inv1").p_limited_by == "user_filter"
    Local.lock = threading.Lock()
    with pytest.raises(InputError, match=r"Local cannot be copied .* Give it as FILE\.py"):
        Lab(FOUR, clock="real", filter="off", user_filter=Local, out=tmp_path / "b")


@pytest.mark.real_time
def test_after_a_stop_a_filter_that_remembers_moves_nothing_until_a_new_command(tmp_path):
    bench = bench_file(tmp_path, *SLOW)
    with mosquitto(tmp_path) as broker, emulator(tmp_path, bench) as plant, peer(broker.port) as watcher:
        where = "--broker", f"mqtt://127.0.0.1:{broker.port}", "--emulator", f"127.0.0.1:{plant.port}"
        mine = "--filter", "off", "--user-filter", f"{FILTERS}:Remembers"
        with background(tmp_path, "agent", bench, "inv1", *where, *mine):
            watcher.command("inv1", p_pu=0.6)
            assert watcher.messages("presence", "inv1")[-1]["user_filter"] == "filters.py:Remembers"
            watcher.publish("stop", {"stop": True})
            watcher.status("inv1", mode="stopped", p_applied_pu=0.45)
            watcher.publish("stop", {"stop": False})
            assert [watcher.status("inv1", mode="active")["p_applied_pu"] for _ in range(4)] == [0.45] * 4
            watcher.command("inv1", p_pu=0.5)
            watcher.status("inv1", p_applied_pu=0.6)


@pytest.mark.real_time
def test_a_signal_ends_a_run_while_its_filter_hangs_in_a_long_period(tmp_path):
    (tmp_path / "hangs.py").write_text(
        "import pathlib\nclass Hangs:\n  def __init__(self, inverter): pass\n"
        "  def __call__(self, *_): pathlib.Path('called').touch(); sum(range(10**15))"
    )
    bench = bench_file(tmp_path, ("period_s = 0.02", "period_s = 10"))
    words = "run", bench, scenario_file(tmp_path, 600), "--filter", "off", "--user-filter", "hangs.py:Hangs"
    with background(tmp_path, *words, "--out", "run") as process:
        wait_until((tmp_path / "called").exists, "the call")
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 3
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert "SIGINT" in summary["sentence"] and summary["timing"]["cycles"] == 0, "no cycle was waited for"
    assert not any(child.is_running() for child in children)


@pytest.mark.sockets
def test_time_without_a_core_is_not_held_against_it(tmp_path):
    (tmp_path / "waits.py").write_text(
        "import os, signal\nclass Suspended:\n"
        "  def __init__(self, inverter): self.own = inverter.name == 'inv0'\n"
        "  def __call__(self, measured, *command):\n"
        "    if self.own and measured.time_s == 0.2: os.kill(os.getpid(), signal.SIGSTOP)\n    return command"
    )

    def resume():
        children = psutil.Process().children
        (child,) = wait_until(lambda: [x for x in children() if x.status() == "stopped"], "the suspension")
        time.sleep(0.5)
        child.resume()

    helper, bench = threading.Thread(target=resume), bench_file(tmp_path, *SLOW)
    helper.start()
    mine = f"{tmp_path / 'waits.py'}:Suspended"
    assert play(tmp_path, scenario_file(tmp_path, 1), bench, filter="off", user_filter=mine).result.passed
    helper.join()


@pytest.mark.quick
def test_on_hardware_it_may_not_act_alone_without_consent(tmp_path, capsys):
    words = "run", as_hardware(tmp_path, 1), scenario_file(tmp_path, 1), "--arm", "--filter", "off"
    assert main([*map(str, words), "--user-filter", f"{FILTERS}:Limiter"]) == 2
    assert "--allow-unfiltered" in capsys.readouterr().err


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("text", "name", "said"),
    [
        ("", "mine.py", "it takes FILE.py:CLASS"),
        ("", "other.py:Mine", "there is no such file"),
        ("class Mine(", "mine.py:Mine", "is not valid Python"),
        ("import absent", "mine.py:Mine", "No module named 'absent'"),
        ("import os; os._exit(4)", "mine.py:Mine", "status 4"),
        ("class Other: pass", "mine.py:Mine", "no class or function Mine. It defines Other"),
        ("class Mine: pass", "mine.py:Mine", "failed for inv0: TypeError"),
        ("class Mine:\n def __init__(self, x): pass", "mine.py:Mine", "needs the method __call__"),
    ],
)
def test_one_that_cannot_be_built_is_refused_before_anything_is_written(
    tmp_path, monkeypatch, capsys, text, name, said
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(text)
    words = "run", FOUR, scenario_file(tmp_path, 1), "--clock", "virtual", "--filter", "off"
    assert main([*map(str, words), "--user-filter", name]) == 2
    assert said in capsys.readouterr().err
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.sockets
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_its_file_may_be_saved_in_any_way_and_import_its_neighbours(tmp_path, encoding):
    (tmp_path / "settings.py").write_text("MOST = 0.55")
    text = (
        "from __future__ import annotations\nfrom dataclasses import dataclass\nimport numpy, settings  # τ\n"
        "@dataclass\nclass Mine:\n  inverter: object\n"
        "  def __call__(self, measured, *command): return numpy.minimum(command, settings.MOST)\n"
        "if __name__ == '__main__': 1 / 0\n"
    )
    (tmp_path / "my filter.py").write_text(text, encoding=encoding, newline="\r\n")
    mine = f"{tmp_path / 'my filter.py'}:Mine"
    played = play(tmp_path, scenario_file(tmp_path, 0.3, HIGH), filter="off", user_filter=mine)
    assert played.samples("inv1")[-1].p_applied_pu == 0.55


@pytest.mark.sockets
def test_the_example_is_short_and_holds_the_voltage_that_a_sag_breaks(tmp_path):
    assert len(EXAMPLE.read_text().splitlines()) < 40
    verdicts = [
        play(tmp_path, SCENARIOS / "voltage-sag.toml", filter="off", user_filter=user).summary["verdict"]
        for user in (None, f"{EXAMPLE}:Barrier")
    ]
    assert verdicts == ["fail", "pass"]
