"""`screened` as a user meets it: in runs, `verify`, `auto`, campaigns and agents that run apart."""

import json
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from benchmarks.population import FIRST_RATED, trial
from hil import api
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain
from hil.cli import main
from hil.errors import InputError
from hil.runs.preflight import Options, set_up
from hil.scenario.scenario import Scenario
from tests.mqtt import peer
from tests.runs import background, emulator
from tests.support import mosquitto, wait_until

PAIR = BENCHES / "pair.toml"
STORED = Path(__file__).parents[2] / "stored/screened-run"
WORDS = "simulated, not proven"


def edited_pair(folder, *changes):
    text = PAIR.read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "bench.toml").write_text(text, encoding="utf-8")
    return load_bench(folder / "bench.toml")


UNPROVABLE = ("current_pu = 1.2", "current_pu = 0.82")
HARDWARE = ('name = "left"', 'name = "left"\ndevice = "tcp://127.0.0.1:5020/1"')


def test_a_wild_command_is_cut_short_of_the_limits_and_every_word_says_simulated(tmp_path, capsys):
    (scenario := tmp_path / "wild.toml").write_text(
        "duration_s = 25\n"
        '[[event]]\nat_s = 1\ndispatch = { inverters = ["left"], p_pu = 1.0, q_pu = 1.0 }\n'
        '[[event]]\nat_s = 1\ndispatch = { inverters = ["right"], p_pu = -1.0, q_pu = -1.0 }\n'
        '[[event]]\nat_s = 20\nload = { bus = 3, p_pu = 1.4, q_pu = 0.4, model = "impedance" }\n'
    )
    assert not api.run(PAIR, scenario, filter="off", out=tmp_path / "off").passed
    result = api.run(PAIR, scenario, filter="screened", out=tmp_path / "run")
    assert result.passed and result.summary["filtering"]["cut"] == 2
    assert WORDS in result.summary["sentence"] and not result.summary["events"].get("assumption")
    report = (result.folder / "report.html").read_text(encoding="utf-8")
    assert WORDS in report and not re.search(r">\s*Proven", report)
    assert main(["verify", str(result.folder)]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert f"Every grant of the run is {WORDS}" in said and "prove" not in said.lower().replace(
        "not proven", ""
    )


def test_verify_repeats_the_trials_of_a_stored_run_and_finds_a_grant_that_was_widened(tmp_path, capsys):
    run = shutil.copytree(STORED, tmp_path / "run")
    assert main(["verify", str(run)]) == main(["report", str(run)]) == 0
    rows = [json.loads(line) for line in (run / "grants.jsonl").read_text().splitlines()]
    rows[-1]["inverters"]["right"]["proven"][0] = -1.3
    (run / "grants.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert main(["verify", str(run)]) == 1
    assert "fails its trials: in simulation" in capsys.readouterr().err


def test_auto_falls_to_it_only_on_an_emulated_bench_where_nothing_is_proven(tmp_path):
    assert obtain(load_bench(PAIR), "auto", together=True).certificate.filter == "pooled"
    chosen = obtain(edited_pair(tmp_path, UNPROVABLE), "auto", together=True)
    assert chosen.certificate.filter == "screened" and WORDS in chosen.reason
    assert {name for name, _ in chosen.refusals} >= {"pooled", "ramp", "box"}
    with pytest.raises(InputError, match="no filter can be certified"):
        obtain(edited_pair(tmp_path, UNPROVABLE, HARDWARE), "auto", together=True)


def test_hardware_is_armed_under_it_only_by_name(tmp_path):
    bench = edited_pair(tmp_path, HARDWARE)
    (path := tmp_path / "screened.json").write_text(obtain(bench, "screened").certificate.to_json())
    with pytest.raises(InputError, match="only by name: add --filter screened"):
        set_up(bench, Scenario(None, 1.0), Options(certificate=path, arm=True))
    named = set_up(bench, Scenario(None, 1.0), Options(filter="screened", certificate=path, arm=True))
    assert WORDS in named.filter_reason


@pytest.mark.parametrize("seed", [FIRST_RATED + 3, FIRST_RATED + 7])
def test_a_campaign_breaks_no_limit_of_a_random_bench(seed):
    """On the second, a slow swing lasts longer than a continuous limit may be passed."""
    found = trial(seed, "screened")
    assert found.outcome == "held", found.detail


@pytest.mark.real_time
def test_agents_that_run_apart_simulate_each_grant_again_and_follow_it(tmp_path):
    certificate = obtain(load_bench(PAIR), "screened").certificate
    beyond = certificate.data["inverters"]["left"]["p"][1] + 0.05
    with ExitStack() as stack:
        port = stack.enter_context(mosquitto(tmp_path)).port
        plant = stack.enter_context(emulator(tmp_path, PAIR, inverters=2))
        coordinator = stack.enter_context(peer(port, "pair"))
        shared = "--broker", f"mqtt://127.0.0.1:{port}", "--filter", "screened"
        allocator = stack.enter_context(background(tmp_path, "allocator", PAIR, *shared))
        for name in ("left", "right"):
            where = "--emulator", f"127.0.0.1:{plant.port}", "--out", name
            stack.enter_context(background(tmp_path, "agent", PAIR, name, *where, *shared))
        wait_until(lambda: "It is granting" in allocator.log.read_text(), "a first grant", 300)
        coordinator.command("left", p_pu=beyond)
        assert coordinator.status("left", p_applied_pu=beyond)
        assert WORDS in allocator.log.read_text()
