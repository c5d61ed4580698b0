"""Switches under a controller's command: from Python, a scenario, MQTT and the gateway."""

import json
import math
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from droopguard import InputError, Lab
from hil.builtin import BENCHES
from hil.equipment.spec import SynchronismWindow
from hil.messaging.bus import encode
from hil.messaging.topics import Topics
from hil.runs.synchronism import outlook
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import MeterSample
from tests.hil.gateway.test_masters import scanned, shows
from tests.hil.hardware.files import MOST_CURRENT, OPEN, write_bench
from tests.hil.hardware.mock_lab import SAFE
from tests.hil.hardware.mock_lab import Lab as MockLab
from tests.hil.site.benches import site, wait_for
from tests.mqtt import peer
from tests.ports import free_port
from tests.runs import background, play, scenario_file
from tests.support import wait_until


def command(name, closed):
    return f'switch = {{ name = "{name}", closed = {str(closed).lower()} }}'


@pytest.mark.quick
@given(st.floats(-0.5, 0.5), st.floats(-180, 180), st.floats(-0.15, 0.15), st.floats(0.1, 20))
def test_the_check_allows_nothing_outside_its_window_and_foresees_the_rest(slip, angle, difference, widest):
    window = SynchronismWindow(angle_deg=widest)
    across = MeterSample(0, "", slip_hz=slip, angle_deg=angle, voltage_difference_pu=difference)
    wait_s, obstacle = outlook(across, window)
    if wait_s == 0:
        assert abs(slip) <= 0.3 and abs(angle) <= widest and abs(difference) <= 0.1
    elif 0.001 < wait_s < 1e4:
        assert obstacle and abs(math.remainder(angle + 360 * slip * wait_s, 360)) <= widest + 1e-6
    if abs(slip) <= 0.3 and abs(difference) <= 0.1 and abs(slip) > 1e-3:
        assert wait_s <= 1 / abs(slip)


@pytest.mark.parametrize("name", ["grid", "link"])
def test_it_opens_and_closes_in_synchronism_under_a_far_dispatch_and_the_run_repeats(tmp_path, name):
    meter = {"grid": "grid", "link": "east-west"}[name]
    with Lab(site(tmp_path), filter="ramp", out=tmp_path / "run") as lab:
        lab.send("west", p_kw=50)
        lab.wait(4)
        lab.switch(name, False)
        assert lab.switch_status(name).pending is False and lab.meter(meter).closed
        wait_for(lab, lambda: not lab.meter(meter).closed)
        lab.send("west", p_kw=28)
        lab.wait(5)
        apart = lab.meter(meter)
        assert apart.p_kw == 0 and 0.02 < abs(apart.slip_hz) < 0.3
        lab.wait(0.1)
        turned = math.remainder(lab.meter(meter).angle_deg - apart.angle_deg, 360)
        assert turned == pytest.approx(36 * apart.slip_hz, rel=0.02)
        lab.switch(name, True)
        wait_for(lab, lambda: lab.meter(meter).closed)
        lab.wait(2)
    summary = lab.finish().summary
    assert summary["verdict"] == "pass" and len(summary["outside_certificate"]) == 2
    last = [x for x in RunFolder(tmp_path / "run").meter_samples() if x.meter == meter and not x.closed][-1]
    assert abs(last.angle_deg) <= 36 * abs(last.slip_hz) + 0.3
    files = [tmp_path / "run" / each for each in ("bench.toml", "certificate.json", "scenario.toml")]
    again = play(tmp_path, files[2], files[0], certificate=files[1]).summary
    done = [[each["done_s"] for each in x["switch_commands"]] for x in (summary, again)]
    assert done[1] == pytest.approx(done[0], abs=0.11)


@pytest.mark.quick
def test_out_of_synchronism_it_gives_up_after_60_s_and_says_why(tmp_path):
    with Lab(site(tmp_path, tied=False), filter="off", out=tmp_path / "run") as lab:
        lab.send("west", p_kw=50)
        lab.wait(1)
        for _ in range(59):
            lab.switch("grid", True)
            lab.wait(1)
        assert "the slip is +0.3" in lab.switch_status("grid").waiting_for
        lab.wait(1.1)
        status = lab.switch_status("grid")
        lab.send("west", p_kw=26)
        lab.wait(40)
        assert not lab.meter("grid").closed
    assert (status.pending, status.refusal_cause) == (
        None,
        "timeout",
    ) and "0.3 Hz is allowed" in status.refusal
    (event,) = (x for x in RunFolder(tmp_path / "run").events() if x.kind == "refusal")
    assert event.message == f"grid was not closed: {status.refusal}"
    assert status.refusal in lab.finish().summary["sentence"]


@pytest.mark.parametrize(("most_current", "closes"), [(5, True), (1.2, False)])
def test_at_a_standing_angle_it_closes_only_if_the_inverters_bear_it(tmp_path, most_current, closes):
    bench = site(tmp_path, most_current=most_current, hertz=(45, 55))
    with Lab(bench, filter="off", out=tmp_path / "run") as lab:
        lab.switch("grid", False)
        lab.wait(0.1)
        for _ in range(300):  # It steers the island to lead by 18°.
            seen = lab.meter("grid")
            trim = 2 * math.remainder(18 - seen.angle_deg, 360) / 36 - 20 * seen.slip_hz
            lab.send("west", p_kw=lab.status("west").p_requested_kw + 0.3 * trim)
            lab.wait(0.1)
        assert lab.meter("grid").angle_deg == pytest.approx(18, abs=1)
        lab.switch("grid", True)
        lab.wait(2)
        assert lab.meter("grid").closed == closes
    assert lab.finish().passed
    assert (lab.finish().summary["extremes"]["current_pu"] > 1.2) == closes, "the true angle is simulated"


@pytest.mark.quick
def test_a_stop_or_the_opposite_command_ends_one_that_waits(tmp_path):
    with Lab(site(tmp_path, tied=False), filter="off", out=tmp_path / "run") as lab:
        lab.wait(3)
        lab.switch("grid", True)
        lab.switch("grid", False)
        lab.wait(30)
        assert lab.switch_status("grid").closed is False
        with pytest.raises(InputError, match='no source or named line "east"'):
            lab.switch("east", True)
        lab.switch("grid", True)

        async def stop(stopped):
            lab._session.bus.publish(Topics("site").stop, encode({"stop": stopped}))

        for stopped in (True, False):
            lab._stepper.call(stop(stopped))
            lab.wait(0.5)
        lab.switch("link", False)
        lab.wait(30)
        found = [lab.switch_status(name) for name in ("grid", "link")]
    assert [(x.closed, x.refusal_cause) for x in found] == [(False, "stopped"), (True, "stopped")]


def test_one_that_would_break_a_limit_is_refused_with_the_limit(tmp_path):
    bench = write_bench(tmp_path, hertz=(49.9, 50.1), bank=None, source=None)
    run = play(tmp_path, scenario_file(tmp_path, 1, (0.2, command("grid", False))), bench, filter="ramp")
    (record,) = run.summary["switch_commands"]
    assert record["done_s"] is None and "the frequency of east reaches" in record["refusal"]
    assert run.summary["verdict"] == "none" and record["refusal"] in run.summary["sentence"]
    assert "the scenario's command at 0.2 s to open grid was not carried out" in run.summary["sentence"]


@pytest.mark.quick
def test_a_scenario_whose_command_still_waits_at_the_end_does_not_pass(tmp_path):
    events = (0, "dispatch = { p_kw = 40 }"), (1, command("grid", True))
    run = play(tmp_path, scenario_file(tmp_path, 2, *events), site(tmp_path, tied=False), filter="off")
    assert run.summary["verdict"] == "none" and "to close grid was not carried out" in run.summary["sentence"]


def test_a_controller_s_refused_command_costs_no_pass_and_neither_does_its_repeat(tmp_path):
    bench = write_bench(tmp_path, hertz=(49.9, 50.1), bank=None, source=None)
    with Lab(bench, filter="ramp", out=tmp_path / "lab") as lab:
        lab.switch("grid", False)
        lab.wait(1)
    again = play(tmp_path, tmp_path / "lab" / "scenario.toml", bench, filter="ramp").summary
    for summary in (lab.finish().summary, again):
        assert summary["verdict"] == "pass" and summary["switch_commands"][0]["refusal"]


def test_one_into_a_topology_that_its_inductors_make_unstable_is_refused(tmp_path):
    bench = site(tmp_path, tied=False, most_current=5)
    one, _, rest = bench.read_text().partition('[[inverter]]\nname = "west"')
    stiff = one.replace("= 0.06", "= 0.001").replace("= 0.3\n", "= 0.02\n").replace("= 0.05", "= 0.01")
    source = rest[rest.index("[[source]]") :].replace("r_pu = 0.02\nx_pu = 0.05", "r_pu = 0.001\nx_pu = 0.01")
    bench.write_text(stiff.replace("p_set_kw = 20", "p_set_kw = 42") + source)
    scenario = scenario_file(tmp_path, 1, (0.2, command("grid", True)))
    run = play(tmp_path, scenario, bench, filter="box")
    (record,) = run.summary["switch_commands"]
    assert record["done_s"] is None and "its inductors make the bench unstable" in record["refusal"]


def test_set_points_that_a_fault_drops_while_it_waits_for_the_angle_are_prepared_anew(tmp_path):
    with Lab(site(tmp_path), filter="ramp", out=tmp_path / "run") as lab:
        lab.switch("grid", False)
        wait_for(lab, lambda: not lab.meter("grid").closed)
        lab.send("west", p_kw=28)
        wait_for(lab, lambda: lab.time_s > 5 and 20 < lab.meter("grid").angle_deg < 40)
        lab.switch("grid", True)
        wait_for(lab, lambda: -100 < lab.meter("grid").angle_deg < -70)
        assert lab._session.group.agents["west"].supervisor.held_at is not None

        async def fault():
            lab._session.group.agents["west"].supervisor.fault("device", "the test says so", 25)

        lab._stepper.call(fault())
        lab.wait(24)
        assert not lab.meter("grid").closed


@pytest.mark.real_time
def test_after_the_scenario_s_end_a_lab_moves_no_equipment(tmp_path):
    mock = MockLab(time.monotonic)
    with mock.served() as port:
        bench = write_bench(tmp_path, port, more="safety = { device_timeout_s = 5, longest_gap_s = 30 }")
        scenario = scenario_file(tmp_path, 0.5)
        with Lab(bench, scenario, clock="real", filter="ramp", arm=True, out=tmp_path / "run") as lab:
            lab.wait(1)
            assert not lab.finished
            lab.wait(0)
            assert lab.finished
            lab.set_load(1, p_kw=50)
            lab.switch("grid", False)
            assert wait_until(lambda: lab.switch_status("grid").refusal, "the refusal") == "the run was over"
    assert not mock.changes
    assert "asked for after the run was over" in lab.finish().summary["sentence"] and not lab.finish().passed


def test_a_trip_after_a_command_gets_the_certificate_of_the_true_topology(tmp_path):
    trip = 'inverter = { name = "east", connected = false }'
    scenario = scenario_file(tmp_path, 4, (0.1, command("grid", False)), (2, trip))
    run = play(tmp_path, scenario, site(tmp_path, most_current=2), filter="pooled")
    rows = map(json.loads, (run.result.folder / "grants.jsonl").read_text().splitlines())
    last = [
        value for row in rows for value in row.values() if isinstance(value, dict) and "sources" in value
    ][-1]
    assert (last["sources"], last["inverters"]) == ([False], [False, True])


@pytest.mark.real_time
def test_on_hardware_it_walks_back_waits_for_the_contact_and_holds_every_limit(tmp_path):
    mock = MockLab(time.monotonic)
    mock.breaker_s = 0.5
    with mock.served() as port:
        bench = write_bench(tmp_path, port, more="safety = { device_timeout_s = 5, longest_gap_s = 30 }")
        with Lab(bench, clock="real", filter="ramp", out=tmp_path / "shadow") as lab:
            lab.switch("grid", False)
            assert wait_until(lambda: lab.switch_status("grid").refusal_cause, "the refusal") == "not_armed"
        assert not mock.writes
        with Lab(bench, clock="real", filter="ramp", arm=True, out=tmp_path / "run") as lab:
            for name in lab.inverters:
                lab.send(name, p_kw=50)
            for closed in (False, True):
                lab.wait(2)
                lab.switch("grid", closed)
                wait_until(lambda: lab.switch_status("grid").pending is None, "the switch", 120)
                assert (mock.closed, lab.switch_status("grid").refusal) == (closed, None)
    contacts = [time_s for time_s, what, _ in mock.changes if what == "breaker"]
    assert len(contacts) == 2 and mock.most_current < MOST_CURRENT and 49 < mock.hertz[0] < mock.hertz[1] < 51
    moved = {x[2:] for x in mock.set_points if any(0 < at_s - x[0] < 0.9 for at_s in contacts)}
    assert moved <= ({SAFE} if lab.finish().summary["events"]["fault"] else set()), "only a fault moves them"
    assert [each["done_s"] is not None for each in lab.finish().summary["actions"]] == [True, True]


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("source", "events", "cause", "said"),
    [
        (None, (), "equipment", "no device or operator"),
        ("map", (), "equipment", "sync_check = true"),
        ("map", [(50, OPEN)], "scenario", "events of its own"),
    ],
)
def test_on_hardware_it_says_why_it_cannot(tmp_path, source, events, cause, said):
    mock = MockLab(time.monotonic)
    with mock.served() as port:
        bench = write_bench(tmp_path, port, source=source, more="safety = { device_timeout_s = 5 }")
        if not events:
            (tmp_path / "source.toml").write_text(
                (tmp_path / "source.toml").read_text().replace("true", "false")
            )
        scenario = scenario_file(tmp_path, 600, *events)
        with Lab(bench, scenario, clock="real", filter="ramp", arm=True, out=tmp_path / "run") as lab:
            lab.switch("grid", False)
            assert said in wait_until(lambda: lab.switch_status("grid").refusal, "the refusal")
            assert lab.switch_status("grid").refusal_cause == cause
    assert not [write for write in mock.writes if write.address == "coil"]


@pytest.mark.real_time
def test_over_mqtt(tmp_path):
    with Lab(site(tmp_path), clock="real", filter="off", out=tmp_path / "run") as lab:
        with peer(int(lab.broker_url.rpartition(":")[2]), "site") as watcher:
            watcher.client.subscribe([("droopguard/site/+/meter", 0), ("droopguard/site/+/switch", 0)])
            token = wait_until(lambda: watcher.messages("switch", "grid"), "a status")[-1]["token"]
            watcher.publish("link/switch-command", {"seq": 1, "token": "old:0", "closed": False})
            watcher.publish("grid/switch-command", {"seq": 7, "token": token, "closed": False})
            wait_until(
                lambda: [x for x in watcher.messages("meter", "grid") if not x["closed"]], "the island"
            )
            assert watcher.messages("switch", "grid")[-1]["command"] == 7
            assert watcher.messages("meter", "load")[-1]["p_kw"] == pytest.approx(24)
        assert lab.switch_status("link").closed
    (refusal,) = (x for x in RunFolder(tmp_path / "run").events() if x.kind == "refusal")
    assert "a command for link was refused: the token" in refusal.message


@pytest.mark.real_time
def test_at_the_gateway_with_pysunspec2(tmp_path, monkeypatch):
    port = free_port()
    words = "run", site(tmp_path), scenario_file(tmp_path, 600), "--filter", "off", "--gateway", port
    with background(tmp_path, *words) as run:
        meter, switch = (scanned(port, unit, monkeypatch) for unit in (3, 7))
        assert f"switch grid at tcp://127.0.0.1:{port}/7" in run.log.read_text()
        assert (meter.common[0].SN.value, switch.common[0].Md.value) == ("grid", "gateway switch")
        control, power, across = switch.models[64992][0], meter.models[213][0], meter.models[64993][0]
        shows(control, St=2)
        shows(power, Hz=50)
        assert 3000 < power.W.value < 6000 and power.PPV.value == pytest.approx(400, abs=4)
        control.Cmd.value = 1
        control.write()
        shows(control, St=1, Pending=0, Refusal=0)
        wait_until(lambda: across.read() or across.Slip.value < -0.05, "the slip")
        control.Cmd.value = 2
        control.write()
        shows(across, St=2)


@pytest.mark.real_time
def test_a_large_bench_whose_plant_has_a_process_of_its_own_is_metered_too(tmp_path):
    bench = tmp_path / "bench.toml"
    bus = next(
        line for line in (BENCHES / "cigre-lv.toml").read_text().splitlines() if line.startswith("bus =")
    )
    bench.write_text(f'{(BENCHES / "cigre-lv.toml").read_text()}\n[[meter]]\nname = "m"\n{bus}\n')
    with Lab(bench, clock="real", filter="off", out=tmp_path / "run") as lab:
        wait_until(lambda: lab.meter("m").time_s > 0.1, "readings")
        assert lab.meter("m").voltage_pu == pytest.approx(1, abs=0.1)
    assert lab.finish().summary["losses_pu"]
