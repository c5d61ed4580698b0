"""Armed runs from the command line, against the mock laboratory on a real socket."""

import json
import signal
import time
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import pytest

from tests.hil.hardware.files import CLOSE, FAR, MOST_CURRENT, OPEN, load, write_bench
from tests.hil.hardware.mock_lab import BANK, NAMES, P_SET, SAFE, SOURCE, Lab
from tests.mqtt import peer
from tests.runs import background, scenario_file
from tests.support import droopguard, mosquitto, wait_until

pytestmark = pytest.mark.real_time
PATIENT = "safety = { device_timeout_s = 5, longest_gap_s = 5 }"


class Rig:
    def __init__(self, folder, stack, lab, bench):
        self.folder, self.stack, self.lab, self.bench = folder, stack, lab, bench

    def start(self, duration_s, *events, out="run", flags=("--arm",), head=""):
        scenario = scenario_file(self.folder, duration_s, *events, head=head)
        return self.stack.enter_context(
            background(self.folder, "run", self.bench, scenario, "--out", out, *flags)
        )

    def until(self, run, condition):
        wait_until(lambda: condition() or run.poll() is not None, "the laboratory")
        assert condition(), run.log.read_text()

    def stop(self, run, *words):
        broker = run.log.read_text().split("Broker: ")[1].split()[0]
        done = droopguard("stop", self.bench, "--broker", broker, *words)
        assert done.returncode == 0, done.stderr
        return time.monotonic()

    def ended(self, run, status):
        assert run.wait(120) == status, run.log.read_text()
        return run.log.read_text()

    def summary(self):
        return json.loads((self.folder / "run/summary.json").read_text())

    def p_sets(self, from_s=0.0):
        return [
            each.value / 1e4 for each in self.lab.writes if each.address == P_SET and each.time_s > from_s
        ]

    def far(self):
        return self.lab.inverters[0].set_point[0] > 0.28

    def held_every_limit(self):
        return self.lab.hertz[0] > 49 and self.lab.hertz[1] < 51 and self.lab.most_current < MOST_CURRENT


@contextmanager
def rig(folder, tied=True, load=0.45, own=SAFE, **bench):
    lab = Lab(time.monotonic, tied, load, own)
    with lab.served() as port, ExitStack() as stack:
        yield Rig(folder, stack, lab, write_bench(folder, port, tied=tied, more=PATIENT, **bench))


def test_a_bench_whose_load_is_off_is_not_armed_and_a_shadow_run_says_so(tmp_path):
    with rig(tmp_path, False, 0.0, (0.0, 0.0), hertz=(49.5, 50.5), loads=(40, 50), bank=None) as r:
        armed = r.ended(r.start(1), 3)
        shadow = r.ended(r.start(0.3, flags=(), out="shadow"), 0)
    cause = "The inverters deliver 0 kW, but the bench's loads draw 40 to 50 kW"
    assert "frequency would come to 50.67" in armed and cause in armed and not r.lab.writes
    assert "Arming would be refused" in shadow and cause in shadow
    rows = [line.split() for line in shadow.splitlines() if line.startswith("  east")]
    assert [(row[1], round(float(row[-8]))) for row in rows] == [
        ("expected", 22),
        ("measured", 0),
        ("after", 0),
    ]


def test_arming_walks_from_the_set_point_that_it_finds(tmp_path):
    with rig(tmp_path, own=(0.1, 0.0)) as r:
        assert "Arming moves east, west" in r.ended(r.start(0.5), 0)
    steps = [0.1] + [p for _, index, p, _ in r.lab.set_points if index == 0]
    assert steps[-1] == SAFE[0] and max(abs(b - a) for a, b in pairwise(steps)) < 0.006


def test_it_islands_and_recloses_under_a_far_dispatch_and_passes(tmp_path):
    with rig(tmp_path) as r:
        r.lab.breaker_s = 0.5
        r.ended(r.start(20, (0, FAR), (9, OPEN), (18, CLOSE)), 0)
    (opened_s, *_), (closed_s, *_) = r.lab.changes
    islanded = [p for time_s, index, p, _ in r.lab.set_points if index == 0 and opened_s < time_s < closed_s]
    assert r.held_every_limit() and max(islanded) > islanded[-1] + 0.03, "it was walked back to reclose"
    assert droopguard("verify", tmp_path / "run").returncode == 0


def test_the_tied_bounds_stay_while_the_breaker_does_not_open(tmp_path):
    with rig(tmp_path) as r:
        r.lab.breaker_s = float("inf")
        said = r.ended(r.start(9, (0, FAR), (3, OPEN)), 3)
    assert "it shows closed" in said and r.held_every_limit() and r.lab.coil
    assert not any("disconnected" in line for line in r.summary()["outside_certificate"])


def test_a_stop_holds_the_opening_back_and_clearing_it_moves_nothing(tmp_path):
    with rig(tmp_path) as r:
        run = r.start(600, (0, FAR), (12, OPEN), (20, "dispatch = { p_kw = 48 }"))
        r.until(run, r.far)
        stopped_s, armed_s = r.stop(run), r.lab.writes[0].time_s
        time.sleep(max(armed_s + 14 - time.monotonic(), 0))
        r.stop(run, "--clear")
        r.until(run, lambda: r.lab.inverters[0].set_point[0] > 0.28)
        time.sleep(2)
        run.send_signal(signal.SIGTERM)
        said = r.ended(run, 3)
    moved_s = next(
        x.time_s for x in r.lab.writes if x.time_s > stopped_s and x.address == P_SET and x.value != 2250
    )
    assert moved_s > armed_s + 20, "only the new command moved a set-point"
    assert r.held_every_limit() and not r.lab.changes and "held back by the emergency stop" in said


def test_a_stop_that_was_cleared_is_no_pass(tmp_path):
    with rig(tmp_path) as r:
        run = r.start(15, (0, FAR))
        r.until(run, r.far)
        stopped_s = r.stop(run)
        r.stop(run, "--clear")
        assert "an emergency stop came during the run" in r.ended(run, 3)
    assert set(r.p_sets(stopped_s)) == {SAFE[0]}


def test_a_stop_between_a_source_s_voltage_and_its_breaker_keeps_the_breaker_open(tmp_path):
    with rig(tmp_path, tied=False) as r:
        r.lab.source_s = 5.5
        run = r.start(2, (0.5, 'source = { name = "grid", connected = true, voltage_v = 402 }'))
        r.until(run, lambda: any(each.unit == SOURCE for each in r.lab.writes))
        r.stop(run)
        r.ended(run, 3)
    assert [each[3:] for each in r.lab.writes if each.unit == SOURCE] == [(0, 4020)] and not r.lab.closed


def test_the_operator_is_not_prompted_under_a_stop(tmp_path):
    with rig(tmp_path, source="operator") as r:
        run = r.start(9, (0, "dispatch = { p_kw = 25 }"), (8, OPEN))
        r.until(run, lambda: r.lab.inverters[0].set_point != SAFE)
        # On a busy host the stop command may take longer to start than the scenario leaves it.
        with peer(
            int(run.log.read_text().split("Broker: ")[1].split()[0].rpartition(":")[2]), "mock"
        ) as sender:
            sender.publish("stop", {"stop": True})
        said = r.ended(run, 3)
    assert "OPERATOR" not in said and "held back by the emergency stop" in said


def test_a_slow_bank_plays_every_step_and_the_summary_counts_what_a_ramp_skips(tmp_path):
    with rig(tmp_path) as r:
        r.lab.bank_s = 1.2
        steps = (0, load(50)), (0.4, load(40)), (0.8, load(54)), (2.2, load(45, ", ramp_s = 0.6"))
        r.ended(r.start(3, *steps), 0)
    played = [value for _, _, value in r.lab.changes]
    assert played[:3] == [0.5, 0.4, 0.54] and played[-1] == 0.45
    written = sum(each.unit == BANK for each in r.lab.writes)  # It ends as it began, so nothing is put back.
    assert r.summary()["skipped_steps"] == 3 + 6 - written > 0


def test_a_breaker_that_closes_by_itself_is_a_fault_and_is_left_alone(tmp_path):
    with rig(tmp_path) as r:
        run = r.start(600, (0, OPEN), (0, "dispatch = { p_kw = 30 }"))
        r.until(run, lambda: not r.lab.closed and r.lab.inverters[0].set_point[0] > 0.29)
        with r.lab.lock:
            r.lab.set_breaker(True)
        said = r.ended(run, 3)
    assert "source grid changed by itself: it shows closed, and was open" in said
    assert '"cause":"equipment"' in (tmp_path / "run/events.jsonl").read_text().replace(" ", "")
    assert r.p_sets()[-1] == SAFE[0] and sum(each.unit == SOURCE for each in r.lab.writes) == 1


def test_an_island_without_a_certificate_holds_the_safe_set_points(tmp_path):
    with rig(tmp_path, hertz=(49.7, 50.3), loads=(20, 70)) as r:
        said = r.ended(r.start(12, (0, "dispatch = { p_kw = 24 }"), (10, OPEN)), 0)
    assert "the island has no certificate" in said and max(r.p_sets()) == pytest.approx(0.24)
    assert set(r.p_sets(r.lab.changes[0][0] - 0.5)) == {SAFE[0]}


def test_a_run_that_resumes_after_another_has_armed_writes_nothing_more(tmp_path):
    with rig(tmp_path) as r:
        first = r.start(600, (0, FAR), (0, load(50)))
        r.until(first, r.far)
        first.send_signal(signal.SIGSTOP)
        with r.lab.lock:
            r.lab.set_load(0.45)
        second = r.start(8, (0, "dispatch = { p_kw = 15 }"), out="second")
        r.until(second, lambda: r.lab.inverters[0].set_point[0] < 0.2)
        resumed_s, owner = time.monotonic(), r.lab.writes[-1].client
        first.send_signal(signal.SIGCONT)
        assert "another controller" in r.ended(first, 3)
        r.ended(second, 0)
    assert {each.client for each in r.lab.writes if each.time_s > resumed_s} == {owner}


def start_agents(r, names=NAMES):
    broker = f"mqtt://127.0.0.1:{r.stack.enter_context(mosquitto(r.folder)).port}"
    flags = "--broker", broker, "--arm", "--filter", "ramp"
    agents = [
        r.stack.enter_context(background(r.folder, "agent", r.bench, x, *flags, "--out", x)) for x in names
    ]
    return broker, agents


def test_an_agent_apart_is_not_armed_if_the_breaker_is_not_as_the_bench_says(tmp_path):
    with rig(tmp_path) as r:
        r.lab.set_breaker(False)
        _, (agent,) = start_agents(r, NAMES[:1])
        assert "source grid: it stands at open, but the bench says closed" in r.ended(agent, 3)
    assert not r.lab.writes


def test_agents_apart_go_safe_when_another_inverter_stops_and_end_when_the_breaker_opens(tmp_path):
    with rig(tmp_path) as r:
        broker, agents = start_agents(r)
        scenario = scenario_file(tmp_path, 600, (0, FAR))
        r.stack.enter_context(background(tmp_path, "coordinator", r.bench, scenario, "--broker", broker))
        r.until(agents[0], r.far)
        r.lab.set_load(0.5)  # Others may move a load.
        r.lab.inverters[1].running = False
        r.until(agents[0], lambda: r.lab.inverters[0].set_point == SAFE)
        r.lab.inverters[1].running = True
        r.until(agents[0], r.far)
        r.lab.set_breaker(False)
        assert all("source grid changed by itself" in r.ended(agent, 3) for agent in agents)
    assert [unit.set_point for unit in r.lab.inverters] == [SAFE] * 2
    assert "west is not running" in (tmp_path / "east/events.jsonl").read_text()


def test_a_stop_does_not_claim_a_safe_set_point_in_shadow_mode(tmp_path):
    with rig(tmp_path, own=(0.25, 0.0)) as r:
        run = r.start(600, flags=())
        r.until(run, (tmp_path / "run/run.json").exists)
        said = droopguard("stop", r.bench).stdout
    assert "east, west: latched in shadow mode" in said and "safe set-point" not in said and not r.lab.writes


def test_a_stop_ends_commissioning_at_the_safe_set_point(tmp_path):
    with rig(tmp_path, False, bank=None, source=None) as r:
        stepping = r.stack.enter_context(background(tmp_path, "commission", r.bench, "--arm"))
        r.until(stepping, lambda: r.lab.inverters[0].set_point != SAFE)
        stopped, writes = droopguard("stop", r.bench), len(r.lab.writes)
        assert "the stop command stopped the commissioning" in r.ended(stepping, 3)
    assert stopped.returncode == 0 and "east is back at its safe set-point" in stopped.stdout
    assert len(r.lab.writes) == writes and r.lab.inverters[0].set_point == SAFE


def test_a_bench_that_its_inductors_make_unstable_is_not_commissioned(tmp_path):
    with rig(tmp_path, False, bank=None, source=None, tau_s=0.02) as r:
        r.bench.write_text(
            r.bench.read_text().replace("= 0.06", "= 0.002").replace("x_pu = 0.3", "x_pu = 0.1")
        )
        refused = droopguard("commission", r.bench, "--arm")
    assert refused.returncode == 2 and "unstable at rest" in refused.stderr and not r.lab.writes
