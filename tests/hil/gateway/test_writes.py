"""Every write to the gateway is either taken or refused with an exception."""

import random

import pytest

from tests.hil.gateway.rig import drive

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "writes",
    [
        {"VarSetMod": 3, "VarSet": -0.1, "VarSetEna": 1},
        {"VarSetEna": 1, "VarSetMod": 3, "VarSet": -0.1},
        {"VarSet": -0.1, "VarSetMod": 3, "VarSetEna": 1},
        {"VarSetMod": 3, "VarSetPct": -0.1, "VarSetEna": 1},
        {"VarSetMod": 4, "VarSet": -0.1, "VarSetPct": 0.0, "VarSetEna": 1},
        {"VarSetPct": 0.0, "VarSet": -0.1, "VarSetEna": 1},
        {"VarSetPct": -0.1, "VarSetEna": 1},
        {"VarSetEna": 1, "VarSetPct": -0.1, "VarSetMod": 1},
    ],
)
def test_a_var_command_is_taken_in_the_numbering_of_2021_and_of_today(writes):
    async def story(rig):
        assert not any(rig.write(**writes))
        assert await rig.asked("q_pu") == -0.1
        assert rig.get(704, "VarSetMod") == writes.get("VarSetMod", 4 if "VarSet" in writes else 0)

    drive(story)


def test_mode_3_with_both_values_in_one_request():
    async def story(rig):
        def block(var, percent):
            counts = rig.count("VarSet", var), rig.count("VarSetPct", percent)
            return rig.put_words(704, "VarSetEna", 1, 3, 0, 0, counts[0], 0, 0, counts[1])

        assert block(0.21, 0.32) == bytes((0x90, 3))
        assert (rig.get(704, "VarSetEna"), rig.get(704, "VarSetMod")) == (0, 4)
        for var, percent, meant in ((0.21, 0, 0.21), (0.21, 0, 0.21), (0, 0, 0), (0, 0.32, 0.32)):
            assert block(var, percent)[0] == 16
            assert await rig.asked("q_pu") == meant

    drive(story)


def test_a_value_that_the_masters_own_mode_never_selects_is_refused():
    async def story(rig):
        assert rig.write(WSetMod=0, WSet=0.25, WSetEna=1) == [0, 0, 3]
        assert rig.write(VarSetMod=4, VarSetEna=1, VarSetPct=0.1) == [0, 0, 3]

    drive(story)


def test_a_master_can_change_the_mode_without_a_bump():
    async def story(rig):
        assert not any(rig.write(WSetMod=1, WSet=0.25, WSetEna=1, WSetPct=0.25))
        assert rig.write(WSetMod=0) == [0] and await rig.asked() == 0.25
        assert rig.put_words(704, "WSetMod", 1, 0, rig.count("WSet", 0.3))[0] == 16
        assert await rig.asked() == 0.3
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([0.25, 0.3])

    drive(story)


@pytest.mark.parametrize(
    ("mode", "selected", "other"),
    [
        ({}, "WSet", "WSetPct"),
        ({"WSetMod": 1}, "WSet", "WSetPct"),
        ({"WSetMod": 0}, "WSetPct", "WSet"),
        ({}, "VarSet", "VarSetPct"),
        ({"VarSetMod": 4}, "VarSet", "VarSetPct"),
        ({"VarSetMod": 0}, "VarSetPct", "VarSet"),
    ],
)
def test_a_new_value_that_the_mode_does_not_select_is_refused_after_a_command_too(mode, selected, other):
    enable, key = ("WSetEna", "p_pu") if selected[0] == "W" else ("VarSetEna", "q_pu")

    async def story(rig):
        assert not any(rig.write(**mode, **{selected: 0.25, enable: 1}))
        held = rig.get(704, other)
        assert rig.write(**{other: 0.11}) == [3] and rig.get(704, other) == held
        assert rig.write(**{other: held}) == [0] and await rig.asked(key) == 0.25
        assert rig.write(**{enable: 0, other: 0.11}) + rig.write(**{enable: 1}) == [0, 0, 3]
        assert rig.write(**{selected: 0.2, enable: 1}) == [0, 0] and await rig.asked(key) == 0.2

    drive(story)


def test_a_block_is_taken_unless_its_only_new_value_is_not_selected():
    async def story(rig):
        def block(watts, percent):
            words = 1, 1, 0, rig.count("WSet", watts), 0, 0, rig.count("WSetPct", percent)
            return rig.put_words(704, "WSetEna", *words)[0] == 16

        assert not block(rig.nominal, 0.11)
        for watts, percent in ((rig.nominal, 0), (0.25, 0), (0.25, 0), (0.2, 0.1), (0.2, 0.2)):
            assert block(watts, percent) and await rig.asked() == watts
        assert not block(0.2, 0.1) and not block(0.2, 0)

    drive(story)


@pytest.mark.parametrize(
    ("settings", "point"),
    [({}, "WSet"), ({"WSetMod": 0}, "WSetPct"), ({"VarSetMod": 3}, "VarSet"), ({"WSetRvrtTms": 1}, "WSet")],
)
def test_a_master_that_resumes_with_the_value_alone_is_obeyed(settings, point):
    enable, key = ("WSetEna", "p_pu") if point[0] == "W" else ("VarSetEna", "q_pu")

    async def story(rig):
        rig.write(**settings, **{point: 0.25, enable: 1})
        await rig.pass_time(6)
        assert await rig.asked(key) != 0.25 and rig.get(704, enable) == 0
        assert rig.write(**{point: 0.2}) == [0]
        assert await rig.asked(key) == 0.2 and rig.get(704, enable) == 1

    drive(story)


def test_a_function_that_the_master_disabled_stays_disabled():
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1)
        await rig.pass_time(6)
        rig.write(WSetEna=0, WSet=0.2)
        assert await rig.asked() == rig.nominal

    drive(story)


@pytest.mark.parametrize(
    ("model", "point", "words"),
    [
        *((704, name, (0x8000, 0)) for name in ("WSet", "WSetRvrt", "VarSet", "VarSetRvrt")),
        *((704, name, (0x8000,)) for name in ("WSet", "WSetPct", "WSetPctRvrt", "VarSetPct")),
        *((704, name, (0xFFFF,)) for name in ("WSetEna", "VarSetMod", "WMaxLimPct", "WMaxLimPctRvrt")),
        (704, "WSetRvrtTms", (0xFFFF, 0xFFFF)),
        (704, "WSetEna", (1, 1, 0x8000, 0)),
        *((123, name, (0xFFFF,)) for name in ("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms")),
        (123, "WMaxLimPct", (10001,)),
        (123, "WMaxLimPct", (1000, 0, 0, 5, 1)),
    ],
)
def test_not_implemented_or_impossible_draws_exception_3_and_changes_nothing(model, point, words):
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1, VarSet=0.1, VarSetEna=1)
        await rig.pass_time(0.1)
        before = rig.read(rig.models[model], 26 if model == 123 else 60), len(rig.commands)
        assert rig.put_words(model, point, *words) == bytes((0x90, 3))
        await rig.pass_time(0.5)
        assert (rig.read(rig.models[model], 26 if model == 123 else 60), len(rig.commands)) == before

    drive(story)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_half_of_a_32_bit_value_waits_for_the_other_half(order):
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1)
        words = divmod(rig.count("WSet", -0.1) % 2**32, 2**16)
        for half in order:
            await rig.pass_time(0.1)
            rig.put_words(704, "WSet", words[half], skip=half)
        await rig.pass_time(0.5)
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([0.25, -0.1])
        rig.put_words(704, "WSet", rig.count("WSet", -0.2) % 2**16, skip=1)
        await rig.pass_time(0.3)
        assert await rig.asked() == -0.2

    drive(story)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("gap_s", [0, 0.1, 0.5])
@pytest.mark.parametrize("name", ["WSet", "VarSet", "WSetRvrt", "WSetRvrtTms", "WMaxLimPctRvrtTms"])
def test_not_implemented_in_halves_leaves_the_value(name, gap_s, order):
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1, VarSet=0.1, VarSetEna=1, WSetRvrt=0.1, WSetRvrtTms=100)
        await rig.pass_time(0.1)
        before, sent = rig.get(704, name), len(rig.commands)
        for _ in range(3):
            codes = []
            for half in order:
                codes += rig.put_halves(name, -1 if "Tms" in name else -(2**31), [half])
                await rig.pass_time(gap_s)
            await rig.pass_time(0.4)
            assert codes[1] == 3 and rig.get(704, name) == before and rig.get(704, "WSetRvrtRem") <= 100
            assert await rig.asked() == 0.25 and await rig.asked("q_pu") == 0.1
        if gap_s < 0.25 or order == (0, 1):  # Otherwise the low word applies alone, until the high one comes.
            assert len(rig.commands) == sent
        assert rig.put_halves(name, 70_000, order) == [0, 0] and rig.get(704, name) == 70_000
        assert rig.put_halves("WSet", rig.count("WSet", -0.1), order) == [0, 0] and await rig.asked() == -0.1

    drive(story)


def test_no_half_applies_alone_until_the_refused_word_is_written_again():
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1)
        assert rig.put_halves("WSet", -(2**31), (0, 1, 1)) == [3, 3, 0]
        rig.write(WSetEna=1)
        await rig.pass_time(1)
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([0.25])
        rig.put_halves("WSet", rig.count("WSet", -0.1))
        await rig.pass_time(0.5)
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([0.25, -0.1])

    drive(story)


def test_a_half_that_is_taken_back_does_not_enable_the_function_again():
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1)
        await rig.pass_time(6)
        assert rig.put_halves("WSet", -(2**31), (1, 0)) == [0, 3]
        await rig.pass_time(0.5)
        assert await rig.asked() == rig.nominal and rig.get(704, "WSetEna") == 0
        assert rig.write(WSet=0.2) == [0] and await rig.asked() == 0.2

    drive(story)


def test_a_request_that_ends_within_a_value_is_a_half_too():
    async def story(rig):
        rig.write(WSet=0.25, WSetEna=1)
        assert rig.put_words(704, "WSetEna", 1, 1, 0x8000) == bytes((0x90, 3))
        assert rig.put_words(704, "WSet", 0, 0, 0, skip=1) == bytes((0x90, 3))
        await rig.pass_time(0.5)
        assert await rig.asked() == 0.25

    drive(story)


def test_a_burst_of_writes_reaches_the_agent_as_its_first_and_last():
    async def story(rig):
        rig.write(WSet=0.1, WSetEna=1)
        for step in range(1001):
            rig.write(WSet=0.2 + step / 1e4)
        await rig.pass_time(0.1)
        assert [command["p_pu"] for command in rig.commands] == pytest.approx([0.1, 0.3])

    drive(story)


@pytest.mark.parametrize("seed", range(5))
def test_the_agent_always_holds_what_the_registers_show(seed):
    draw = random.Random(seed)
    menu = {"WSetEna": (0, 1, 1), "WSetMod": (0, 1), "WSetRvrtTms": (0, 1), "WSetEnaRvrt": (0, 1)}
    menu |= dict.fromkeys(("WSet", "WSetPct", "WSetRvrt", "WMaxLimPct"), (0.0, 0.1, 0.2, 0.3, 0x8000))
    menu["WMaxLimPctEna"] = (0, 1)

    async def story(rig):
        def shown(name):
            return rig.get(704, name) / rig.count(name, 1.0)

        rig.write(WSetEna=1)
        for _ in range(100):
            name = draw.choice(list(menu))
            count, before = draw.choice(menu[name]), rig.get(704, name)
            if name in ("WSet", "WSetRvrt") and count == 0x8000:
                count <<= 16
            (code,) = rig.write(**{name: count})
            wanted = rig.count(name, count) if isinstance(count, float) else count
            assert rig.get(704, name) == (before if code else wanted)
            await rig.pass_time(draw.choice((0.2, 0.2, 0.2, 1.5, 6)))
            p = shown("WSet" if rig.get(704, "WSetMod") else "WSetPct")
            p = p if rig.get(704, "WSetEna") else rig.nominal
            p = min(p, shown("WMaxLimPct")) if rig.get(704, "WMaxLimPctEna") else p
            assert rig.commands[-1]["p_pu"] == pytest.approx(p, abs=1e-3)

    drive(story)
