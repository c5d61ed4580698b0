import numpy as np
import pytest

from tests.hil.commission.rig import Rig
from tests.hil.devices.timers import with_timer


def run(prepare):
    rig = Rig("gridkit", "dg1")

    async def spoil(_):
        prepare(rig.emulator.units["dg1"])

    found = rig.run(prepare=spoil)
    assert np.abs(rig.moved()[-1]).max() < 1e-3
    return found


def test_a_timer_that_counts_to_no_effect_is_found_out():
    found = run(lambda unit: with_timer(unit, "no_effect"))
    assert found.reverts is False
    assert "its Q set-point stayed and its P set-point stayed" in found.problems[0]


def test_a_timer_that_restarts_only_when_its_time_is_written_passes():
    found = run(lambda unit: with_timer(unit, "time_only"))
    assert (found.reverts, found.problems) == (True, [])


@pytest.mark.parametrize(("var", "said"), [(None, "stayed"), (-2000.0, "went elsewhere")])
def test_one_channel_is_enough_to_fail_whatever_its_registers_show(var, said):
    def spoil(unit):
        timer, obey = unit.registers._functions[1]._timer, unit.inverter.command
        expire = timer._expired

        def expired(now):
            unit.inverter.command = lambda channel, _, at_s: var and obey(channel, var, at_s)
            expire(now)
            unit.inverter.command = obey

        timer._expired = expired

    found = run(spoil)
    assert found.reverts is False
    assert f"revert_s = 1, its Q set-point {said}. " in found.problems[0]
