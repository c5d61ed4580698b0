"""The gateway's registers, with a scripted agent behind them, on the virtual clock."""

import asyncio
import math

import pytest

from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.gateway.gateway import check_gateway
from hil.runs.options import Options, parse_socket
from hil.runs.preflight import set_up
from hil.scenario.scenario import Dispatch, Scenario
from tests.hil.bench.test_sites import site
from tests.hil.gateway.rig import PAIR, drive
from tests.runs import bench_file

pytestmark = pytest.mark.quick


def test_a_command_lasts_while_the_master_polls_and_ends_with_its_silence():
    async def story(rig):
        assert not rig.commands
        rig.set("WSet", 0.25)
        await rig.pass_time(8, rig.bounds)
        assert [command["p_pu"] for command in rig.commands] == [pytest.approx(0.25)] and not rig.silences
        await rig.pass_time(5.2)
        assert rig.commands[-1]["p_pu"] == rig.nominal and len(rig.silences) == 1
        assert rig.get(704, "WSetEna") == 0

    drive(story)


def test_a_reader_does_not_hide_the_death_of_a_master_that_beats():
    async def story(rig):
        rig.set("WSet", 0.25)
        await rig.pass_time(8, lambda: rig.put(715, "ControllerHb", 1))
        assert not rig.silences
        await rig.pass_time(5.2, rig.bounds)
        assert rig.commands[-1]["p_pu"] == rig.nominal and rig.silences

    drive(story)


def test_the_revert_timer_ends_a_command():
    async def story(rig):
        rig.put(704, "WSetRvrtTms", 2)
        rig.set("WSet", 0.25)
        await rig.pass_time(1.5, rig.bounds)
        assert rig.commands[-1]["p_pu"] == pytest.approx(0.25) and rig.get(704, "WSetRvrtRem") == 1
        await rig.pass_time(0.7, rig.bounds)
        assert rig.commands[-1]["p_pu"] == rig.nominal and not rig.silences

    drive(story)


def test_a_dead_agent_shows_no_measurement_and_no_bounds():
    async def story(rig):
        assert rig.get(701, "W") > 0 and rig.get(701, "St") == 1 and rig.bounds()[0] == 1
        await asyncio.sleep(1.5)
        assert rig.get(701, "W") == -0x8000 and rig.get(701, "St") == 0
        assert rig.bounds()[0] == 0 and all(map(math.isnan, rig.bounds()[4:]))

    drive(story)


def test_a_status_of_nonsense_is_no_measurement():
    async def story(rig):
        rig.status |= {"p_pu": "much", "q_max_pu": 1e300, "reach": [], "mode": [], "time_s": -4}
        await rig.pass_time(0.2)
        assert rig.get(701, "W") == -0x8000 and math.isnan(rig.bounds()[7]) and rig.get(715, "DERHb") >= 0

    drive(story)


def test_var_keeps_the_sign_that_the_device_has(tmp_path):
    async def story(rig):
        assert rig.get(701, "Var") < 0
        assert rig.bounds()[6:8] == pytest.approx((-0.3 * rig.va, 0.1 * rig.va))
        rig.set("VarSet", 0.05)
        await rig.pass_time(0.2)
        assert rig.commands[-1]["q_pu"] == pytest.approx(-0.05)

    drive(story, bench_file(tmp_path, ("[[inverter]]", "[[inverter]]\nvar_sign = -1"), source=PAIR))


def test_a_function_that_is_not_passed_on_is_refused():
    async def story(rig):
        assert rig.put(704, "PFWInjEna", 1) == bytes((0x90, 2))
        assert rig.put(123, "Conn", 0) == bytes((0x90, 2))
        assert rig.put(715, "OpCtl", 0) == bytes((0x90, 2))
        assert rig.put(704, "WSetMod", 9) == bytes((0x90, 3))

    drive(story)


def test_only_an_address_beyond_loopback_draws_a_warning():
    bench = load_bench(PAIR)
    assert not any(
        check_gateway(bench, parse_socket("--listen", text)) for text in ("1502", "[::1]:1502", "localhost:1")
    )
    assert "no passwords" in check_gateway(bench, parse_socket("--listen", "192.0.2.1:1502"))[0]


@pytest.mark.parametrize("text", [":1502", "host", "host:0", "host:99999", "tcp://host:502", "a:²"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="--gateway takes HOST:PORT"):
        Options.parse(gateway=text)


def test_a_gateway_needs_sockets_and_a_scenario_without_commands():
    bench = load_bench(PAIR)
    with pytest.raises(InputError, match="needs --clock real"):
        set_up(bench, Scenario(None, 1.0), Options.parse(gateway="1502", clock="virtual"))
    commands = Scenario(None, 1.0, (Dispatch(0.0, tuple(bench.devices), 0.1, None),))
    with pytest.raises(InputError, match="gives commands of its own"):
        set_up(bench, commands, Options.parse(gateway="1502"))


@pytest.mark.parametrize("battery", [False, True])
def test_a_following_inverter_shows_its_mode_and_its_source(tmp_path, battery):
    async def story(rig):
        assert (rig.get(701, "DERMode"), rig.get(120, "DERTyp")) == (1, 82 if battery else 4)
        assert rig.get(122, "WAval") == -1  # Not implemented, while the agent does not know it.
        rig.status |= {"available_pu": 0.25, "soc_percent": 61.5}
        await rig.pass_time(0.2)
        assert rig.get(122, "WAval") * 10.0 ** rig.get(122, "WAval_SF") == 25e3
        assert (rig.get(713, "SoC") if 713 in rig.models else None) == (6150 if battery else None)

    storage = "tau_s = 0.1", "tau_s = 0.1" + "\nenergy_kwh = 20\nsoc_percent = 50" * battery
    drive(story, site(tmp_path, storage))
