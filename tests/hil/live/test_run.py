"""`run --live` in Chromium. Its hardware is an emulator in another process, and a mock breaker."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect

from hil.builtin import BENCHES
from hil.telemetry.folder import RunFolder
from tests.hil.equipment.rig import Cabinet, device, equipped
from tests.hil.live.rig import request, star_bench, wait_for_page, watching
from tests.ports import free_port
from tests.runs import background, emulator, scenario_file
from tests.support import droopguard, mosquitto, wait_until

pytestmark = pytest.mark.real_time

NOTE = '<img src=x onerror="alert(1)"> Lüfter'
OPEN, CLOSE = (f"line = {{ from = 2, to = 3, closed = {state} }}" for state in ("false", "true"))


@contextmanager
def live_run(folder, *words, stdin=subprocess.DEVNULL):
    port, log = free_port(), folder / "run.log"
    command = [sys.executable, "-m", "hil", "run", *map(str, words), "--out", "run", "--live", str(port)]
    with (
        log.open("wb") as output,
        subprocess.Popen(command, cwd=folder, stdin=stdin, stdout=output, stderr=output) as run,
    ):
        try:
            run.log, run.port = log, port
            wait_for_page(run)
            # The first simulation of a checkout compiles the plant.
            wait_until(lambda: (folder / "run/run.json").exists() or run.poll() is not None, "the run", 400)
            yield run
        finally:
            run.kill()


def test_a_session_by_hand_goes_through_the_filter_and_into_the_record(tmp_path, open_tab):
    bench, scenario = star_bench(tmp_path, 2, period_s=0.5), scenario_file(tmp_path, 600)
    with live_run(tmp_path, bench, scenario, "--filter", "box", "--operator", "Zoë <b>") as run:
        page = open_tab(run.port)
        cells = page.locator('#table tr[data-inverter="inv0"] td')
        expect(cells.nth(1)).to_have_text("active")
        expect(page.locator("#role")).to_have_text("emulated")
        expect(page.locator("#progress")).to_contain_text("operator Zoë <b>")
        page.fill("#manual [name=p]", "500")
        page.keyboard.press("Enter")
        expect(cells.nth(6)).to_have_text("500.0")
        expect(cells.last).to_contain_text("P cut")
        assert 10 < float(cells.nth(7).inner_text()) <= 50
        page.fill("#note input", NOTE)
        page.keyboard.press("Enter")
        expect(page.locator("#note-reply")).to_have_text("The note is in the record.")
        expect(page.locator('#events [data-kind="note"]')).to_contain_text(NOTE)

        page.click("#stop")
        expect(page.locator("#stop-count")).to_have_text("Emergency stop: 2 of 2 confirmed.")
        page.click("#clear")
        page.click("#clear-now")
        expect(cells.nth(1)).to_have_text("active")
        expect(page.locator('#events [data-kind="action"]')).to_have_count(3)
        run.send_signal(signal.SIGTERM)
        expect(page.locator("#verdict")).to_contain_text("emergency stop")
        assert run.wait(60) == 3
    record = RunFolder(tmp_path / "run")
    asked, note, pressed, cleared = record.notes()
    assert (asked.text, note.text) == ("inv0 was asked by hand for P 500 kW.", NOTE)
    stopped_s = min(sample.time_s for sample in record.samples() if sample.mode == "stopped")
    assert 0 < note.time_s < stopped_s < cleared.time_s and "pressed" in pressed.text
    assert {sample.p_applied_pu for sample in record.samples() if sample.time_s >= stopped_s} == {0.1}
    assert record.manifest["operator"] == "Zoë <b>"
    assert record.manifest["devices"]["inv1"]["serial"] == "inv1"


def test_an_armed_run_prompts_on_the_page_and_a_stop_withdraws_the_prompt(tmp_path, open_tab):
    with emulator(tmp_path, BENCHES / "pair.toml", inverters=2) as plant:
        bench = equipped(tmp_path, line="operator = true", port=plant.port)
        scenario = scenario_file(tmp_path, 600, (0, OPEN), (1, CLOSE), (2, OPEN))
        unfiltered = "--arm", "--filter", "off", "--allow-unfiltered"
        with live_run(tmp_path, bench, scenario, *unfiltered, stdin=subprocess.PIPE) as run:
            page = open_tab(run.port)
            prompt, switch = page.locator("#prompt"), page.locator("#switches")
            expect(page.locator("#role")).to_have_text("armed")
            expect(prompt).to_contain_text("set the line from bus 2 to bus 3 to open")
            expect(switch).to_contain_text("unknown (not confirmed)")
            page.dblclick("#done")
            expect(prompt).to_contain_text("to closed")
            assert request(run.port, "/done", {"number": 1}).status == 409
            run.stdin.write(b"\n")  # The terminal still works after an answer on the page.
            run.stdin.close()
            expect(prompt).to_contain_text("to open")
            page.click("#stop")
            expect(page.locator("#notices")).to_contain_text("Do NOT set the line")
            expect(prompt).to_be_hidden()
            run.send_signal(signal.SIGTERM)
            assert run.wait(60) == 3
    actions = json.loads((tmp_path / "run/summary.json").read_text())["actions"]
    assert [action["done_s"] is not None for action in actions] == [True, True, False]


def test_a_shadow_run_shows_a_contact_as_read_and_outlives_its_page(tmp_path, open_tab):
    cabinet = Cabinet()
    cabinet.coil = cabinet.contact = False
    with emulator(tmp_path, BENCHES / "pair.toml", inverters=2) as plant, cabinet.served() as url:
        bench = equipped(tmp_path, line=device(url, "breaker.toml"), port=plant.port)
        scenario = scenario_file(tmp_path, 600, (500, "dispatch = { p_pu = 0.1 }"))
        with live_run(tmp_path, bench, scenario, "--filter", "off") as run:
            page = open_tab(run.port)
            expect(page.locator("#role")).to_have_text("shadow")
            expect(page.locator("#switches")).to_contain_text("bus 3: open (read from its contact)")
            expect(page.locator("rect.switch.open")).to_have_count(1)
            expect(page.locator("#manual-help")).to_have_text("In this run the scenario gives the commands.")
            (child,) = (
                each for each in psutil.Process(run.pid).children() if "hil.live.child" in each.cmdline()
            )
            child.kill()
            expect(page.locator("#alarm")).to_contain_text("CONNECTION LOST")
            wait_until(lambda: "the live page has died" in run.log.read_text(), "the fault")
            assert run.poll() is None and not cabinet.writes


def test_an_emulated_switch_moves_on_the_page_and_a_note_reaches_an_agent_that_runs_apart(tmp_path, open_tab):
    bench = star_bench(tmp_path, 2, period_s=0.5)
    bench.write_text(bench.read_text() + '[[meter]]\nname = "feeder"\nline = { from = 1, to = 0 }\n')
    scenario = scenario_file(tmp_path, 600, (0.5, 'inverter = { name = "inv1", connected = false }'))
    with live_run(tmp_path, bench, scenario, "--filter", "off") as run:
        page = open_tab(run.port)
        expect(page.locator("#switches")).to_have_text("Inverter inv1: open (emulated)")
        expect(page.locator("#manual-help")).to_contain_text("THE FILTER IS OFF")
        expect(page.locator("#meters td")).to_contain_text("P 20.0 kW")
    with mosquitto(tmp_path) as broker, emulator(tmp_path, bench, inverters=2) as plant:
        where = "--broker", f"mqtt://127.0.0.1:{broker.port}", "--emulator", plant.port
        with (
            background(tmp_path, "agent", bench, "inv0", *where, "--filter", "off", "--out", "agent"),
            watching(tmp_path, bench, broker.port) as watch,
        ):
            wait_until(lambda: request(watch.port, "/note", {"text": NOTE}).status == 200, "a receipt")
            assert wait_until(lambda: list(RunFolder(tmp_path / "agent").notes()), "the note")[0].text == NOTE


def test_a_page_that_cannot_be_served_refuses_the_run(tmp_path):
    words = "run", star_bench(tmp_path, 1), scenario_file(tmp_path, 1), "--filter", "off", "--live"
    env = {key: value for key, value in os.environ.items() if key != "DROOPGUARD_LIVE_TOKEN"}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for more, message in (
            ((port,), f"cannot listen on port {port}"),
            ((f"0.0.0.0:{port}",), "needs a token"),
            ((port, "--clock", "virtual"), "--live needs --clock real"),
        ):
            refused = droopguard(*words, *more, cwd=tmp_path, env=env)
            assert refused.returncode == 2 and message in refused.stderr, refused.stderr
    assert not list(tmp_path.glob("runs/*"))
