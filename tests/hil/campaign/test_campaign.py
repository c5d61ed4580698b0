import json
import pickle
import socket
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.campaign.batch import simulate
from hil.campaign.campaign import Settings, run_campaign
from hil.campaign.emulated_bench import envelope_of
from hil.campaign.export import to_scenario
from hil.campaign.failures import write_failures
from hil.campaign.generations import Plan, attack
from hil.campaign.peaks import watched
from hil.campaign.script import CUT_OFF, LOST, Script
from hil.campaign.tally import tally
from hil.certificates.obtain import obtain
from hil.scenario.scenario import Fault
from hil.workers import workers
from plant.dynamics import Simulator
from synthesis.work import Work
from tests.campaigns import bench, edited_bench, envelope_for, mixed_bench, weakened
from tests.cluster import dask_cluster

SMALL = Settings(runs=120, duration_s=2)


def campaign(folder, on, filters, settings=SMALL, work=None):
    folder.mkdir(exist_ok=True)
    return run_campaign(on, filters, settings, folder, work or Work())


@pytest.mark.parametrize("name", ["four-inverter", "gridkit", "cigre-lv"])
def test_the_shipped_benches_hold_under_auto(tmp_path, name):
    summary = campaign(tmp_path, bench(name), [obtain(bench(name), "auto")])
    assert (summary["verdict"], summary["failures"]) == ("pass", 0)
    assert all(0 < margin["reach"] < 1 and margin["margin"] > 0 for margin in summary["margins"].values())
    assert summary["filters"][summary["filter"]]["outside_certificate"] == []
    assert json.loads((tmp_path / "summary.json").read_text()) == summary


@pytest.mark.parametrize("name", ["four-inverter", "gridkit"])
def test_with_the_filter_off_failures_are_found_shrunk_and_reproduced(tmp_path, name):
    summary = campaign(tmp_path, bench(name), [None], Settings(runs=60, duration_s=1))
    result = summary["filters"]["off"]
    assert (summary["verdict"], result["delivered"]) == ("fail", 1)
    broken = [limit for limit, margin in result["margins"].items() if margin["margin"] < 0]
    assert {"voltage-low", "current"} <= set(broken)
    assert [failure["limit"] for failure in result["scenarios"]] == broken
    for failure in result["scenarios"]:
        assert failure["reproduced"], failure["detail"]
    assert min(failure["events"] for failure in result["scenarios"]) <= 3


def no_guard(numbers):
    numbers["guard"]["cap"] = 10.0
    numbers["guard"]["p"].update(step=10.0, ease=100.0)
    for channel in "pq":
        unleash(numbers["guard"][channel])


def unleash(guard):
    guard.update(reach=[-10.0, guard["reach"][1], 10.0], pace=10.0)


def low_barrier(numbers):
    numbers["q"]["low"]["offset"] -= 100.0
    numbers["q"]["limits"] = [0.0, 2.0]
    numbers["guard"]["q"]["soft_min"] = 0.5
    unleash(numbers["guard"]["q"])


def wide_box(numbers):
    numbers["p"] = numbers["q"] = [-0.6, 0.6]


@pytest.mark.parametrize(
    ("name", "choice", "change", "seconds", "limit"),
    [
        ("four-inverter", "sampled", no_guard, 2, "current"),
        ("four-inverter", "sampled", low_barrier, 5, "voltage-low"),
        ("gridkit", "box", wide_box, 0.5, "current"),
    ],
)
def test_a_weakened_filter_is_found_out(tmp_path, name, choice, change, seconds, limit):
    weak = weakened(obtain(bench(name), choice), change)
    summary = campaign(tmp_path, bench(name), [weak], Settings(runs=60, duration_s=seconds))
    assert summary["verdict"] == "fail"
    assert summary["margins"][limit]["broken_runs"] > 0
    for failure in summary["filters"][choice]["scenarios"]:
        assert not failure["reproduced"]
        assert ("is refused" if change is no_guard else "not proven") in failure["detail"]


def test_under_ramp_every_run_stays_in_the_ranges_that_the_proof_gives(tmp_path):
    on = mixed_bench(tmp_path)
    certified = obtain(on, "ramp")
    (found,) = attack([envelope_of(on, certified)], Plan(60, 100, 0), Work())
    assert found.total("failures") == 0
    for peaks, proven in zip(found.peaks.T, map(certified.proof.ranges.get, on.devices), strict=True):
        (v_low, v_high), (omega_low, omega_high) = proven.voltage, proven.omega
        assert (peaks[:5] <= [-v_low, v_high, -omega_low, omega_high, proven.current]).all()


@pytest.mark.parametrize("choice", ["ramp", "box"])
def test_a_box_that_was_widened_without_a_check_is_found_out(tmp_path, choice):
    def widen(numbers):
        for channel, nominal in (("p", 0.4), ("q", 0.1)):
            numbers[channel] = [nominal + 4 * (end - nominal) for end in numbers[channel]]

    on = mixed_bench(tmp_path)
    wide = envelope_of(on, weakened(obtain(on, choice), widen))
    (found,) = attack([wide], Plan(90, 150, 0), Work())
    assert found.counts["ambush", "failures"] > 0


def test_leaving_an_inverters_own_limit_is_a_failure(tmp_path):
    summary = campaign(tmp_path / "out", mixed_bench(tmp_path), [None], Settings(runs=12, duration_s=1))
    found = {failure["limit"]: failure for failure in summary["filters"]["off"]["scenarios"]}
    for limit, inverter in (("p-limit", "direct"), ("q-limit", "filtered")):
        margin = summary["margins"][limit]
        assert (margin["inverter"], margin["limit"], margin["unit"]) == (inverter, 100, "%")
        assert margin["broken_runs"] > 0
        assert found[limit]["reproduced"], found[limit]["detail"]


@pytest.mark.parametrize(("level", "kind"), [(LOST, "missing"), (CUT_OFF, "disconnect")])
def test_a_failure_by_a_drop_is_exported_shrunk_and_reproduced(tmp_path, level, kind):
    """Both inverters are asked for less alike, which moves no power until one of them drops to nominal."""
    on = mixed_bench(tmp_path)
    envelope, limit = envelope_of(on, None), watched(on.problem).index("p-limit")
    signals = np.zeros((40, envelope.columns.count), np.int8)
    signals[:, :2] = np.linspace(0, (-80, -96), 10)[np.minimum(np.arange(40), 9)]
    calm = Script("random", 0, signals.copy(), np.zeros((4, 2), np.int8))
    signals[20:, envelope.columns.dropouts.start] = level
    scripts = [calm, replace(calm, signals=signals)]
    outcome = simulate(envelope, scripts)
    assert outcome.history[-1, limit, 0] < 1 < outcome.history[-1, limit, 1]
    events = to_scenario(envelope, scripts[1]).events
    assert [(event.kind, event.inverters) for event in events if isinstance(event, Fault)] == [
        (kind, ("direct",))
    ]
    failures = write_failures(on, envelope, tally(on.problem, range(2), scripts, outcome), Work())
    (failure,) = [found for found in failures if found["limit"] == "p-limit"]
    assert failure["reproduced"], failure["detail"]
    assert failure["events"] <= 3


def test_far_beyond_the_assumptions_a_failure_is_reported_as_such(tmp_path):
    summary = campaign(tmp_path, bench(), [obtain(bench(), "sampled")], Settings(60, 2, beyond=10))
    result = summary["filters"]["sampled"]
    assert summary["verdict"] == "fail"
    assert "beyond the certificate's assumptions" in summary["sentence"]
    assert "10 times" in result["outside_certificate"][0]
    assert all(failure["reproduced"] for failure in result["scenarios"])


def test_a_filters_result_does_not_depend_on_those_beside_it(tmp_path):
    sampled, box = (obtain(bench(), choice) for choice in ("sampled", "box"))
    both = campaign(tmp_path / "both", bench(), [box, sampled])["filters"]
    assert campaign(tmp_path / "one", bench(), [sampled])["filters"]["sampled"] == both["sampled"]
    assert 0 < both["box"]["delivered"] < both["sampled"]["delivered"] < 1


def test_runs_whose_loads_do_not_settle_are_no_pass(tmp_path, monkeypatch):
    class Collapsing(Simulator):
        def set_loads(self, powers):
            super().set_loads(powers)
            self.unsettled = 0.1

    monkeypatch.setattr("hil.campaign.batch.Simulator", Collapsing)
    summary = campaign(tmp_path, bench(), [obtain(bench(), "sampled")], Settings(runs=5, duration_s=0.1))
    assert (summary["verdict"], summary["failures"]) == ("none", 0)
    assert "collapsed" in summary["sentence"]


def test_an_angle_limit_is_watched(tmp_path):
    on = edited_bench(tmp_path, "[limits]", "[limits]\nangle_rad = 0.12")
    summary = campaign(tmp_path / "out", on, [None], Settings(runs=20, duration_s=0.3))
    (failure,) = [found for found in summary["filters"]["off"]["scenarios"] if found["limit"] == "angle"]
    assert failure["reproduced"], failure["detail"]
    assert summary["margins"]["angle"]["worst"] > 0.12


LONE = """
name = "lone"
base = { power_kva = 10, voltage_v = 400, frequency_hz = 50 }
limits = { voltage_pu = [0.9, 1.1], frequency_hz = [49.5, 50.5], current_pu = 1.5 }
link = { period_s = 0.02, delay_s = 0.02 }
"""
UNIT = """
[[inverter]]
name = "%s"
bus = 1
rating_pu = 1.0
droop_p = 2.0
droop_q = 0.2
tau_s = 0.5
coupling_r_pu = 0.01
coupling_x_pu = 0.1
p_set_pu = 0.0
q_set_pu = 0.0
"""


@pytest.mark.parametrize("spare", ["", UNIT % "spare" + "connected = false\n"], ids=["alone", "with-spare"])
def test_one_inverter_with_no_load(tmp_path, spare):
    (tmp_path / "lone.toml").write_text(LONE + spare + UNIT % "only")
    on = load_bench(tmp_path / "lone.toml")
    results = campaign(tmp_path / "out", on, [None, obtain(on, "auto")], Settings(30, 4))["filters"]
    assert results["off"]["extremes"]["voltage_pu"] == pytest.approx([0.8, 1.2], abs=0.01)
    assert {margin["inverter"] for margin in results["off"]["margins"].values()} == {"only"}
    assert [failure["reproduced"] for failure in results["off"]["scenarios"]] == [True, True]
    assert [result["verdict"] for result in results.values()] == ["fail", "pass"]


@pytest.mark.sockets
def test_hardware_is_never_touched_and_its_emulated_bench_reproduces_the_failures(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as device:
        url = f"tcp://127.0.0.1:{device.getsockname()[1]}/1"
        on = edited_bench(tmp_path, 'name = "inv0"', f'name = "inv0"\ndevice = "{url}"')
        summary = campaign(tmp_path / "out", on, [None], Settings(runs=20, duration_s=0.5))
        device.setblocking(False)
        with pytest.raises(BlockingIOError):
            device.accept()
    assert "inv0" in summary["notes"][-1]
    assert "device" not in tomllib.loads((tmp_path / "out" / "bench.toml").read_text())["inverter"][0]
    assert {failure["reproduced"] for failure in summary["filters"]["off"]["scenarios"]} == {True}


def test_what_is_kept_does_not_grow_with_the_runs():
    envelope = envelope_for(bench(), "off")
    small, large = (len(pickle.dumps(attack([envelope], Plan(n, 20, 0), Work()))) for n in (300, 3000))
    assert large < 1.1 * small


@pytest.mark.sockets
def test_a_seed_gives_one_result_on_any_workers_even_if_one_is_killed(tmp_path, monkeypatch):
    settings, filters = Settings(runs=1000, duration_s=0.3, seed=5), [None, obtain(bench(), "sampled")]
    alone = campaign(tmp_path / "alone", bench(), filters, settings)
    assert alone["filters"]["off"]["scenarios"]
    other = campaign(tmp_path / "other", bench(), filters[1:], Settings(1000, 0.3, seed=6))
    assert other["margins"] != alone["filters"]["sampled"]["margins"]

    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    with workers() as mapper:
        assert campaign(tmp_path / "cores", bench(), filters, settings, Work(map=mapper)) == alone

    with dask_cluster(tmp_path) as cluster, workers(cluster.address) as mapper:
        assert campaign(tmp_path / "dask", bench(), filters, settings, Work(map=mapper)) == alone

        def kill_one(task, done, total):
            if done:
                cluster.workers[0].kill()

        assert campaign(tmp_path / "killed", bench(), filters, settings, Work(kill_one, mapper)) == alone
        assert cluster.workers[0].wait() < 0


def test_runs_are_longer_by_default_on_a_slow_bench(tmp_path):
    slow = edited_bench(tmp_path, "delay_s = 0.02", "delay_s = 0.76")
    assert Settings().plan(bench()).ticks * 0.02 == pytest.approx(10)
    assert Settings().plan(slow).ticks * 0.02 == pytest.approx(40)
