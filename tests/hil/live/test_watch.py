"""The page of `droopguard watch` in Chromium, with stand-in agents on mosquitto."""

import json
import signal
import time
import tomllib
from types import SimpleNamespace

import pytest
import tomlkit
from playwright.sync_api import expect

from tests.hil.bench.test_sites import site
from tests.hil.live.rig import StandInAgents, request, star_bench, watching
from tests.support import mosquitto, wait_until

pytestmark = pytest.mark.real_time

MARKUP = '<img src=x onerror="alert(1)"></script><b>bold</b>'


@pytest.fixture
def lab(request, tmp_path, open_tab):
    inverters = getattr(request, "param", 3)
    with (
        mosquitto(tmp_path) as broker,
        StandInAgents(inverters).running(broker.port) as agents,
        watching(tmp_path, star_bench(tmp_path, inverters), broker.port) as watch,
    ):
        page = open_tab(watch.port)
        expect(page.locator("#table tbody td:nth-child(2)")).to_have_text(["active"] * inverters)
        yield SimpleNamespace(broker=broker, agents=agents, watch=watch, page=page)


def row(page, name):
    return page.locator(f'#table tr[data-inverter="{name}"] td')


def plotted(page, plot):
    """The least and the greatest value that the plot holds."""
    values = page.evaluate(f"view.plots[{plot}].chart.data.slice(1).flat().filter((value) => value != null)")
    return values and (round(min(values), 3), round(max(values), 3))


def test_values_events_and_history_are_shown_in_the_users_units(lab, open_tab):
    page, agents = lab.page, lab.agents
    expect(page.locator("#role")).to_have_text("emulated")
    cut = {"p_requested_pu": 0.5, "p_applied_pu": 0.25, "p_limited_by": "box", "binds": MARKUP}
    agents.changes["inv1"] = {"voltage_pu": 1.125, "p_pu": 0.24, "q_pu": -0.03, **cut}
    cells = ["inv1", "active", "450.0 !", "50.000", "14.43", "24.0", "50.0", "25.0", "−3.0", "0.0", "0.0"]
    expect(row(page, "inv1")).to_have_text([*cells, f"P cut to the filter's bounds: {MARKUP}"])
    expect(page.locator("#nearest")).to_have_text("PAST A LIMIT: inv1, voltage 125%")
    event = {"inverter": "inv1", "kind": "violation", "cause": "voltage", "message": MARKUP, "start_s": 1}
    agents.publish("inv1/event", event | {"end_s": None, "worst": 1.1, "unit": "pu", "command": None})
    agents.client.publish("droopguard/star/inv1/event", b"\xff not JSON")
    agents.client.publish("droopguard/star/inv1/status", '{"time_s": "now"}')
    expect(page.locator("#events li")).to_contain_text([f"inv1 violation: {MARKUP} (going on)"])
    expect(page.locator("#progress")).to_contain_text("A LIMIT WAS BROKEN")
    agents.changes["inv1"] = {}
    expect(row(page, "inv1").nth(2)).to_have_text("400.0")

    second = open_tab(lab.watch.port)
    expect(second.locator("#events li")).to_have_count(1)
    wait_until(lambda: plotted(second, 0) == (400, 450), "the history in a second tab")
    assert second.evaluate("view.plots[0].limits()") == pytest.approx([360, 440])
    second.select_option("#units", "pu")
    second.select_option("#span", "3600")
    second.reload()
    wait_until(lambda: plotted(second, 0) == (1, 1.125), "the peak, in the coarser history after a reload")
    assert page.locator("img, main b:text-is('bold')").count() == 0

    agents.announce("inv2", hardware=True, armed=False)
    expect(page.locator("#role")).to_have_text("shadow")
    agents.announce("inv0", hardware=True, armed=True)
    expect(page.locator("#role")).to_have_text("armed")
    expect(page.locator("#role-words")).to_contain_text("inv0: ")


@pytest.mark.parametrize("lab", [64], indirect=True)
def test_64_inverters_are_stopped_by_keyboard_in_a_narrow_window(lab):
    page, agents = lab.page, lab.agents
    page.set_viewport_size({"width": 360, "height": 640})
    agents.deaf, agents.changes["inv7"] = {"inv40"}, {"p_applied_pu": None}
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#stop-count")).to_have_text("Emergency stop: 62 of 64 confirmed. 2 NOT CONFIRMED.")
    unconfirmed = page.locator("#answers li:not(.confirmed)")
    expect(unconfirmed).to_have_text(["inv7: latched, but the write failed", "inv40: not stopped"])
    page.keyboard.press("End")
    wait_until(lambda: page.evaluate("scrollY") > 500, "the page's end")
    for always in (page.locator("#stop"), unconfirmed.last):
        expect(always).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    clipped = "cells => cells.filter(cell => cell.scrollWidth > cell.clientWidth).length"
    assert page.locator("#table td.number").evaluate_all(clipped) == 0

    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#keep")).to_be_focused()
    page.keyboard.press("Enter")  # So pressing Enter twice clears nothing.
    page.keyboard.press("Enter")
    expect(page.locator("#clear-now")).to_be_visible()
    agents.publish("stop", {"stop": True})  # Someone else presses the stop meanwhile.
    expect(page.locator("#clear-now")).to_be_hidden()
    assert request(lab.watch.port, "/clear", {"number": 1}).status == 409
    assert all(fields["stop"] for fields in agents.payloads("stop"))

    for key in ("Enter", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#stopped")).to_be_hidden()
    assert not agents.stopped
    page.locator("#note input").press("Alt+s")
    wait_until(lambda: agents.stopped, "the stop, from within a text field")


def test_stale_data_and_lost_connections_are_announced_and_a_stop_is_not_lost(lab):
    page, agents, alarm = lab.page, lab.agents, lab.page.locator("#alarm")
    agents.silent = {"inv2"}
    expect(alarm).to_have_text("STALE DATA. There is no current reading from inv2.")
    expect(row(page, "inv2").nth(1)).to_contain_text("STALE")
    agents.silent, agents.delay_s = set(), 30  # Statuses arrive, but were measured long ago.
    expect(alarm).to_contain_text("from inv0, inv1, inv2")
    expect(page.locator("body")).to_have_class("stale")
    agents.delay_s = 0
    expect(alarm).to_be_hidden()

    lab.broker.stop()
    expect(alarm).to_contain_text("THE BROKER IS LOST")
    page.click("#stop")
    expect(page.locator("#stop-problem")).to_contain_text("will be sent as soon as it can")
    lab.broker.start()
    expect(page.locator("#stop-count")).to_have_text("Emergency stop: 3 of 3 confirmed.")

    lab.watch.send_signal(signal.SIGSTOP)
    expect(alarm).to_contain_text("The page is not being updated")
    expect(page.locator("#stop-count")).to_contain_text("3 NOT CONFIRMED")
    lab.watch.kill()
    expect(alarm).to_contain_text("CONNECTION LOST")
    page.click("#stop")
    expect(page.locator("#stop-failed")).to_contain_text(f"--broker mqtt://127.0.0.1:{lab.broker.port}")


def test_set_points_by_hand_give_way_to_another_coordinator(lab):
    page, agents, reply = lab.page, lab.agents, lab.page.locator("#manual-reply")
    page.select_option("#chosen", "inv1")
    for typed in ("1,250", "nan", "12 kW", "1e99"):
        refused = request(lab.watch.port, "/set-point", {"inverter": "inv1", "units": "si", "p": typed})
        assert "decimal point" in json.loads(refused.text)["message"]
    page.fill("#manual [name=p]", "12.5")
    page.keyboard.press("Enter")
    expect(reply).to_have_text("inv1 took the command: P 12.5 kW.")
    (command,) = agents.payloads("inv1/command")
    assert command["p_pu"] == 0.125 and "q_pu" not in command
    wait_until(lambda: agents.payloads("coordinator"), "a heartbeat")

    agents.changes["inv0"] = {"command": 1}
    expect(page.locator("#manual-help")).to_have_text("Another coordinator is giving commands.")
    expect(page.locator("#manual button")).to_be_disabled()
    assert request(lab.watch.port, "/set-point", {"inverter": "inv1", "units": "si", "p": "1"}).status == 409
    beats = len(agents.payloads("coordinator"))
    page.fill("#note input", "nobody records this")  # The wait for its receipt spans twenty heartbeats.
    page.keyboard.press("Enter")
    expect(page.locator("#note-reply")).to_contain_text("No run confirmed this note")
    expect(page.locator("#note input")).to_have_value("nobody records this")
    assert len(agents.payloads("coordinator")) <= beats + 2

    agents.changes["inv0"] = {}
    page.evaluate("Object.defineProperty(document, 'hidden', { value: true }), 0")
    wait_until(lambda: len(agents.payloads("coordinator")) > beats + 16, "heartbeats from a background tab")
    page.close()

    def silent():
        before = len(agents.payloads("coordinator"))
        time.sleep(1)
        return len(agents.payloads("coordinator")) == before

    wait_until(silent, "the heartbeats to end with the last tab")


def test_a_site_shows_its_charge_available_power_and_minimum_load(tmp_path, open_tab):
    bench = site(
        tmp_path, ('name = "site"', 'name = "star"'), ("period_s = 0.1", "period_s = 1, revert_s = 10")
    )
    agents = StandInAgents(0)
    agents.changes = {"solar": {"available_pu": 0.3}, "battery": {"soc_percent": 61.25}, "diesel": {}}
    with (
        mosquitto(tmp_path) as broker,
        agents.running(broker.port),
        watching(tmp_path, bench, broker.port) as watch,
    ):
        page = open_tab(watch.port)
        states = ["active, 30.0 kW available", "active, 61.3% charged", "active"]
        expect(page.locator("#table tbody td:nth-child(2)")).to_have_text(states)
        expect(page.locator("#nearest")).to_contain_text("PAST A LIMIT: diesel, minimum load")
        page.keyboard.press("End")
        wait_until(lambda: plotted(page, 5) == (61.25, 61.25), "the plot of the charge")
        expect(page.locator("#plots figure").nth(3)).to_contain_text("available")


def test_continuous_limits_and_a_switch_that_is_about_to_operate_are_shown(tmp_path, open_tab):
    bench = star_bench(tmp_path, 1)
    values = tomllib.loads(bench.read_text())
    values["limits"]["continuous"] = {"current_pu": 0.5, "longest_s": 5}
    values["source"] = [{"name": "grid", "bus": 0, "r_pu": 0.01, "x_pu": 0.05, "connected": False}]
    bench.write_text(tomlkit.dumps(values))
    with (
        mosquitto(tmp_path) as broker,
        StandInAgents(1).running(broker.port) as agents,
        watching(tmp_path, bench, broker.port) as watch,
    ):
        page = open_tab(watch.port)
        agents.changes["inv0"] = {"current_pu": 0.55}
        expect(page.locator("#nearest")).to_have_text("PAST A LIMIT: inv0, continuous current 110%")
        agents.publish(
            "grid/switch", {"closed": False, "pending": True, "waiting_for": "the synchronism check"}
        )
        expect(page.locator("#switches")).to_contain_text(
            "It is to close, and waits for the synchronism check"
        )
