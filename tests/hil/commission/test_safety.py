import asyncio
import signal
from dataclasses import replace

import numpy as np
import pytest

from hil.devices.device import SetPoint
from hil.errors import BenchFailure, InputError
from hil.scenario.scenario import Fault
from tests.benches import edited_bench
from tests.hil.commission.rig import Rig

MID_STEP_S = 2.5


def assert_stepped_and_restored(rig):
    assert np.abs(rig.moved()).max() > 0.02
    assert np.abs(rig.moved()[-1]).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "inverter", "said"),
    [
        ("alarm", "inv3", "inv3 reports an alarm"),
        ("alarm", "inv0", "inv0 reports an alarm"),
        ("missing", "inv3", "does not report all"),
        ("frozen", "inv3", "has frozen"),
        ("disconnect", "inv1", "closed the connection"),
    ],
)
def test_a_fault_on_any_inverter_ends_at_the_safe_set_point(kind, inverter, said):
    rig = Rig()
    with pytest.raises(BenchFailure, match=f"{said}.*inv3 is back at its safe set-point"):
        rig.run(Fault(at_s=MID_STEP_S, kind=kind, inverters=(inverter,), duration_s=60.0))
    assert_stepped_and_restored(rig)


@pytest.mark.parametrize(
    ("kind", "said"),
    [("disconnect", "safe set-point of inv3 could NOT be confirmed"), ("ignore_writes", "did not read back")],
)
def test_a_device_that_takes_no_writes_is_named_and_its_timer_restores_it(kind, said):
    rig = Rig()
    with pytest.raises(BenchFailure, match=said):
        rig.run(Fault(at_s=MID_STEP_S, kind=kind, inverters=("inv3",), duration_s=60.0))
    rig.emulator.microgrid.advance(rig.emulator.microgrid.simulator.time + 1.1)
    assert_stepped_and_restored(rig)


@pytest.mark.parametrize(
    ("edits", "said"),
    [
        ({"limits.current_pu": 0.68}, "current of inv3"),
        ({"limits.frequency_hz": [59.5, 60.06]}, "frequency of inv"),
        ({"limits.voltage_pu": [0.9, 1.015]}, "voltage of inv"),
    ],
)
def test_it_stops_short_of_a_limit(tmp_path, edits, said):
    rig = Rig(edited_bench(tmp_path, edits))
    with pytest.raises(BenchFailure, match=f"{said}.*near its limit.*back as it was found"):
        rig.run()
    assert_stepped_and_restored(rig)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_at_the_safe_set_point(number):
    async def prepare(_):
        asyncio.get_running_loop().call_later(MID_STEP_S, signal.raise_signal, number)

    rig = Rig()
    with pytest.raises(BenchFailure, match=f"{number.name} stopped"):
        rig.run(prepare=prepare)
    assert_stepped_and_restored(rig)


def test_a_bug_ends_at_the_safe_set_point():
    async def prepare(rig):
        rig.devices["inv3"].audit = None

    rig = Rig()
    with pytest.raises(TypeError):
        rig.run(prepare=prepare)
    assert_stepped_and_restored(rig)


def refused(rig, error, said, **options):
    """Nothing at all may have been written."""
    writes, before = [], options.pop("prepare", None)

    async def prepare(_):
        if before:
            await before(rig)
        for device in rig.devices.values():
            device.port.write = lambda *request: writes.append(request)

    with pytest.raises(error, match=said):
        rig.run(prepare=prepare, **options)
    assert writes == []


def test_nothing_is_written_without_arm():
    refused(Rig(), InputError, "nothing was written.*±5% of rating.*±10%.*--arm", arm=False)


def test_a_device_in_use_is_refused():
    async def take(rig):
        other = rig.emulator.device("inv3")
        await other.connect()
        await other.arm(SetPoint(45e3, 32.1e3), 60)

    refused(Rig(), BenchFailure, "another controller", prepare=take)


def test_a_device_that_cannot_be_armed_is_refused():
    async def cripple(rig):
        connect = rig.devices["inv3"].connect

        async def crippled():
            return replace(await connect(), cannot_arm=("it has no revert timer",))

        rig.devices["inv3"].connect = crippled

    refused(Rig(), InputError, "inv3 cannot be armed: it has no revert timer", prepare=cripple)


def test_an_inverter_far_from_the_benchs_operating_point_is_refused(tmp_path):
    rig = Rig()
    rig.bench = edited_bench(tmp_path, {"inverter.3.p_set_pu": -0.2})
    refused(rig, BenchFailure, "arming might be a large step")


def test_a_large_q_set_point_is_not_written_while_its_sign_is_a_guess(tmp_path):
    bench = edited_bench(tmp_path, {"inverter.0.q_set_pu": 0.2, "inverter.0.v0_pu": 0.96})
    refused(Rig(bench, "inv0"), BenchFailure, "too small to show its var sign")


def test_a_sign_that_was_guessed_wrong_is_put_right(tmp_path):
    rig = Rig(
        edited_bench(tmp_path, {"inverter.0.q_set_pu": 0.04, "inverter.0.v0_pu": 0.984}), "inv0", var_sign=-1
    )
    assert rig.run().var_flipped
    assert rig.moved().imag.min() < -0.08
    assert np.abs(rig.moved()[-1]).max() < 1e-3
