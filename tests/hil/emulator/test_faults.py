"""Each fault of an emulated inverter, on the virtual clock and over a socket, for SunSpec and for a map."""

import asyncio
import math
from contextlib import AsyncExitStack

import pytest

from hil.clock import loop_factory
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, SetPoint
from hil.emulator.emulator import Emulator
from hil.scenario.scenario import Fault, InverterSwitch
from tests.benches import edited_bench
from tests.hil.devices.awkward import PATIENT_S, SWAPPED_MAP

SAFE, COMMAND = SetPoint(45000, 16500), SetPoint(70000, -20000)


class Rig:
    """inv1, armed for 60 s. The test moves the plant's time."""

    def __init__(self, runner, folder, link, edits, timeout_s, seed):
        self.run, self.time_s, self.stack = runner.run, 0.0, AsyncExitStack()
        self.bench = edited_bench(folder, edits | {"safety.device_timeout_s": timeout_s})
        self.emulator = Emulator(self.bench, lambda: self.time_s, delay_s=0.02, seed=seed)
        self.plant = self.emulator.microgrid.simulator
        self.device = self.emulator.device("inv1")
        if link != "virtual":
            urls = self.run(self.stack.enter_async_context(self.emulator.gateway(["inv1"], link)))
            pool = self.run(self.stack.enter_async_context(Devices(timeout_s)))
            self.device = pool.open(self.bench.devices["inv1"], 100e3, urls["inv1"])
        self.run(self.device.connect())
        self.run(self.device.arm(SAFE, 60))

    def fault(self, kind, amount=0.0, at_s=1, duration_s=1):
        self.emulator.schedule(Fault(at_s, ("inv1",), kind, duration_s, amount))

    def at(self, time_s):
        self.time_s = time_s + 1e-9
        self.emulator.microgrid.advance(time_s)
        return self

    def read(self):
        return self.run(self.device.read())

    def write(self, set_point):
        self.run(self.device.write(set_point))

    def audit(self):
        return self.run(self.device.audit(at_once=True))

    @property
    def p_set(self):
        return self.plant.p_set[1]


@pytest.fixture(
    params=[
        ("virtual", None),
        pytest.param(("tcp", None), marks=pytest.mark.real_time),
        ("virtual", SWAPPED_MAP),
        pytest.param(("rtu", SWAPPED_MAP), marks=pytest.mark.real_time),
    ],
    ids=lambda each: each[0] + ("-map" if each[1] else ""),
)
def make(request, tmp_path):
    link, path = request.param
    rigs = []
    with asyncio.Runner(loop_factory=loop_factory("virtual" if link == "virtual" else "real")) as runner:

        def build(timeout_s=PATIENT_S, seed=0):
            edits = {"inverter.1.map": str(path)} if path else {}
            rigs.append(Rig(runner, tmp_path, link, edits, timeout_s, seed))
            return rigs[-1]

        yield build
        for rig in rigs:
            runner.run(rig.stack.aclose())


@pytest.mark.parametrize(("added_s", "effect_s"), [(0, 1.52), (0.3, 1.82), (-0.015, 1.505)])
def test_delay(make, added_s, effect_s):
    rig = make()
    rig.fault("delay", added_s)
    rig.at(1.5).write(COMMAND)
    assert rig.at(effect_s - 0.001).p_set == 0.45
    assert rig.at(effect_s).p_set == 0.7


def test_jitter_delays_writes_but_keeps_their_order(make):
    rig, seen = make(), []
    rig.fault("jitter", 0.1)
    for step in range(30):
        seen.append(round(100 * (rig.at(1.1 + 0.01 * step).p_set - 0.45)))
        rig.write(SetPoint(46000 + 1000 * step, 16500))
    lags = {step - value for step, value in enumerate(seen) if value}
    assert seen == sorted(seen)
    assert 2 < max(lags) <= 12
    assert rig.at(1.52).p_set == 0.75


@pytest.mark.parametrize(("kind", "amount"), [("lost_replies", 1.0), ("late_replies", 1.3)])
def test_a_write_without_a_reply_still_acts(make, kind, amount):
    rig = make(timeout_s=1)
    rig.fault(kind, amount)
    with pytest.raises(DeviceError, match="no reply within"):
        rig.at(1.5).write(COMMAND)
    assert rig.at(2.5).p_set == 0.7
    assert rig.read().running


def test_a_reply_that_is_a_little_late_still_counts(make):
    rig = make()
    rig.fault("late_replies", 0.05)

    async def timed():
        start = asyncio.get_running_loop().time()
        await rig.device.read()
        return asyncio.get_running_loop().time() - start

    assert rig.at(1.5).run(timed()) >= 0.05 - 1e-9


def test_disconnect(make):
    rig = make(timeout_s=1)
    rig.fault("disconnect")
    with pytest.raises(DeviceError):
        rig.at(1.5).write(COMMAND)
    assert rig.at(2.5).p_set == 0.45
    assert rig.audit() is None


def test_reboot_forgets_control_and_restarts_the_heartbeat(make):
    rig = make()
    rig.fault("reboot", at_s=5)
    rig.write(COMMAND)
    assert rig.at(4).p_set == 0.7
    assert rig.at(7.5).p_set == 0.45
    rig.run(rig.device.connect())
    assert rig.read().heartbeat == 1
    assert "reads 0, not 1" in rig.audit()
    rig.run(rig.device.arm(SAFE, 60))
    rig.write(COMMAND)
    assert rig.at(8).p_set == 0.7


def test_frozen(make):
    rig = make()
    rig.fault("frozen")
    rig.at(1.1).write(COMMAND)
    first = rig.read()
    assert rig.at(1.9).read()[:5] == first[:5]
    assert rig.at(2.1).read().p_w > first.p_w + 5000


def test_noise_stays_within_the_tolerance_and_repeats_with_its_seed(make):
    def errors(seed):
        rig = make(seed=seed)
        rig.fault("noise", 1.0)
        true = rig.at(1.5).emulator.microgrid.terminal(1)
        readings = [rig.read() for _ in range(25)]
        return [(r.p_w / 1e5 - true.p, r.voltage_v / 480 - true.v) for r in readings]

    first = errors(1)
    for column, tolerance in zip(zip(*first, strict=True), (0.005, 0.002), strict=True):
        assert tolerance / 2 < max(map(abs, column)) <= tolerance
    assert errors(1) == first != errors(2)


@pytest.mark.parametrize(
    ("kind", "field", "change"),
    [
        ("p_offset", 0, -1000),
        ("q_offset", 1, -1000),
        ("voltage_offset", 2, -1.92),
        ("frequency_offset", 3, -0.02),
    ],
)
def test_offsets_add_up(make, kind, field, change):
    rig = make()
    rig.fault(kind, -3)
    rig.fault(kind, 1)
    before = rig.at(0.9).read()[field]
    assert rig.at(1.1).read()[field] - before == pytest.approx(change, rel=0.06)


def test_missing_and_alarm(make):
    rig = make()
    rig.fault("missing")
    rig.fault("alarm", at_s=1.5)
    assert rig.at(1.2).read()[:8] == (None, None, None, None, None, None, True, None)
    reading = rig.at(2.2).read()
    assert reading.alarm
    assert reading.voltage_v == pytest.approx(480, abs=0.2)
    assert rig.at(2.6).read().alarm is None


def test_ignored_writes_show_in_the_audit(make):
    rig = make()
    rig.fault("ignore_writes")
    rig.at(1.5).write(COMMAND)
    assert "reads 45000, not 70000" in rig.audit()
    rig.at(2.5).write(COMMAND)
    assert rig.at(2.6).p_set == 0.7


@pytest.mark.parametrize(
    ("kind", "factors"),
    [("droop", (2, 2, 1)), ("droop_p", (2, 1, 1)), ("droop_q", (1, 2, 1)), ("tau", (1, 1, 2))],
)
def test_wrong_gains_come_and_go(make, kind, factors):
    rig = make()
    rig.fault(kind, 2)

    def ratios():
        return rig.plant.droop_p[1] / 2.43, rig.plant.droop_q[1] / 0.2, rig.plant.tau[1] / 0.5

    rig.at(1.5)
    assert ratios() == factors
    rig.at(2.5)
    assert ratios() == (1, 1, 1)


def test_a_fault_at_time_zero_spares_the_set_up(make):
    rig = make()
    rig.fault("missing", at_s=0, duration_s=math.inf)
    assert rig.read().p_w is not None
    assert rig.at(0.02).read().p_w is None


def test_a_disconnected_inverter_is_not_running(make):
    rig = make()
    rig.emulator.microgrid.apply(InverterSwitch(0, "inv1", False))
    reading = rig.read()
    assert (reading.running, reading.p_w) == (False, 0)
