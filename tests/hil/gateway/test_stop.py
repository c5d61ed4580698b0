"""Clearing an emergency stop moves nothing: only a new write by a master does."""

import pytest

from hil.messaging.bus import encode
from tests.hil.gateway.rig import drive

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("seen_by", ["topic and status", "topic", "status"])
def test_commands_are_gone_after_a_stop_until_the_master_writes_again(seen_by):
    async def story(rig):
        rig.write(WSetRvrt=0.1, WSetEnaRvrt=1, WSetRvrtTms=2, WSet=0.25, WSetEna=1, VarSet=0.2, VarSetEna=1)
        rig.put_words(123, "WMaxLimPct", 9000, 0, 0, 0, 1)
        await rig.pass_time(0.2)
        rig.commands.clear()
        for stop in (True, False):
            if "topic" in seen_by:
                rig.agent.publish(f"droopguard/{rig.bench.name}/stop", encode({"stop": stop}))
            rig.status |= {"command": None, "mode": "stopped" if stop and "status" in seen_by else "active"}
            await rig.pass_time(0.2)
        await rig.pass_time(7, rig.bounds)
        assert (rig.commands, rig.silences, rig.bounds()[1]) == ([], [], 0)
        assert not (rig.get(704, "WSetEna") or rig.get(704, "VarSetEna") or rig.get(123, "WMaxLim_Ena"))
        assert rig.write(WSet=0.25) == [0]
        assert await rig.asked() == 0.25 and "q_pu" not in rig.commands[-1]

    drive(story)


def test_a_command_under_a_stop_draws_exception_4():
    async def story(rig):
        await rig.stop(True)
        assert rig.write(WSet=0.25, WSetEna=1, WMaxLimPct=0.1) == [4, 4, 4]
        assert rig.write(WSetEna=0, WSetRvrtTms=3) == [0, 0]
        assert rig.put(715, "ControllerHb", 1)[0] == 16
        await rig.stop(False)
        await rig.pass_time(2)
        assert not rig.commands

    drive(story)


@pytest.mark.parametrize("cycles_stopped", [0, 5])
@pytest.mark.parametrize("toggles", [False, True])
def test_a_master_that_rewrites_its_registers_cyclically_does_not_bring_its_command_back(
    toggles, cycles_stopped
):
    async def story(rig):
        def cycle(p=0.25):
            if toggles:
                rig.write(WSetEna=0)
            return rig.write(WSet=p, WSetEna=1)

        await rig.pass_time(1, cycle)
        await rig.stop(True)
        await rig.pass_time(cycles_stopped / 10, cycle)
        await rig.stop(False)
        rig.commands.clear()
        await rig.pass_time(20, cycle)
        assert cycle() == [4, 0] and {command["p_pu"] for command in rig.commands} <= {rig.nominal}
        assert ["keeps repeating" in message for _, message in rig.silences] == [True]
        assert cycle(0.26) == [0, 0] and await rig.asked() == 0.26

    drive(story)


@pytest.mark.parametrize("way", ["disable", "pause"])
def test_a_cyclic_master_can_ask_for_the_same_value_anew(way):
    async def story(rig):
        await rig.pass_time(1, lambda: rig.write(WSet=0.25, WSetEna=1))
        await rig.stop(True)
        await rig.stop(False)
        assert rig.write(WSet=0.25) == [4]
        if way == "disable":
            rig.write(WSetEna=0)
        else:
            await rig.pass_time(5.1)
        assert rig.write(WSet=0.25, WSetEna=1) == [0, 0] and await rig.asked() == 0.25

    drive(story)
