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


async def stop_and_clear(rig, cycle):
    await rig.pass_time(1, cycle)
    await rig.stop(True)
    await rig.pass_time(0.5, cycle)
    await rig.stop(False)
    rig.commands.clear()


@pytest.mark.parametrize("changed", ["WSet", "VarSet", "WMaxLimPct"])
@pytest.mark.parametrize("way", ["value", "disable"])
def test_a_new_command_for_one_function_does_not_bring_back_the_others(changed, way):
    values = {"WSet": 0.25, "VarSet": 0.1, "WMaxLimPct": 0.2}

    async def story(rig):
        rig.write(**values, WSetEna=1, VarSetEna=1, WMaxLimPctEna=1)
        await stop_and_clear(rig, lambda: rig.write(**values))
        if way == "value":
            values[changed] += 0.01
        else:
            assert rig.write(**{f"{changed}Ena": 0}) + rig.write(**{f"{changed}Ena": 1}) == [0, 0]
        for _ in range(5):
            assert rig.write(**values) == [0 if name == changed else 4 for name in values]
        await rig.pass_time(0.1)
        wanted = {"WSet": values["WSet"], "WMaxLimPct": min(values["WMaxLimPct"], rig.nominal)}
        key = "q_pu" if changed == "VarSet" else "p_pu"
        assert await rig.asked(key) == wanted.get(changed, values["VarSet"])
        assert {"p_pu", "q_pu"} & {name for command in rig.commands for name in command} == {key}

    drive(story)


def test_one_request_for_p_and_q_is_refused_whole():
    async def story(rig):
        def block(q=0.1):
            p_words, q_words = (1, 1, 0, rig.count("WSet", 0.25)), (1, 4, 0, 0, rig.count("VarSet", q))
            return rig.put_words(704, "WSetEna", *p_words, *[0] * 9, *q_words)

        await stop_and_clear(rig, block)
        assert block(0.11) == bytes((0x90, 2))  # `WSetRvrtRem` lies between them, and is not writable.
        await rig.pass_time(0.5)
        assert not rig.commands

    drive(story)


@pytest.mark.parametrize("other", [{"revert": 5}, {"percent": 5}, {"seconds": 50}])
def test_a_block_is_new_only_if_its_selected_value_is(other):
    async def story(rig):
        def block(p=0.25, revert=0, percent=0, seconds=0):
            words = 1, 1, 0, rig.count("WSet", p), 0, revert, percent, 0, 0, 0, seconds
            return rig.put_words(704, "WSetEna", *words)

        await stop_and_clear(rig, block)
        assert block(**other) == block(**other) == bytes((0x90, 4))
        await rig.pass_time(0.1)
        assert not rig.commands
        assert block(0.26, **other)[0] == 16 and await rig.asked() == 0.26

    drive(story)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_new_low_word_is_not_joined_to_the_safe_values_high_word(order):
    async def story(rig):
        count = rig.count("WSet", -0.1)
        rig.write(WSetEna=1)
        await stop_and_clear(rig, lambda: rig.put_halves("WSet", count, order))
        assert rig.put_halves("WSet", count, order) == [4, 4]
        for _ in range(2):
            codes = rig.put_halves("WSet", count - 1, order)
            await rig.pass_time(0.5)
        assert codes == [0, 0]
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([-0.1], abs=1e-3)

    drive(story)


def test_a_master_may_go_on_repeating_the_value_that_its_mode_does_not_select():
    async def story(rig):
        def cycle(p=0.25):
            return rig.write(WSetMod=1, WSet=p, WSetPct=0.0, WSetEna=1)

        await stop_and_clear(rig, cycle)
        assert cycle() == [0, 4, 4, 0]
        assert cycle(0.26) == cycle(0.26) == [0] * 4 and await rig.asked() == 0.26

    drive(story)
