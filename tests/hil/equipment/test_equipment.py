"""Maps, the driver, and what is refused before a run. No socket is opened."""

import asyncio

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.clock import Clock, VirtualLoop
from hil.devices.port import Port
from hil.equipment.read_map import load_map
from hil.errors import BenchFailure, InputError
from hil.runs.agent_group import AgentGroup
from hil.runs.equipment_plan import concerned, plan
from hil.runs.operations import Operations
from hil.scenario.read_scenario import load_scenario
from tests.hil.equipment.rig import MAPS, Cabinet, device, equipped
from tests.runs import play, scenario_file

pytestmark = pytest.mark.quick
URL = "tcp://127.0.0.1:1/1"
BANK, BREAKER = device(URL, "load-bank.toml"), device(URL, "breaker.toml")
STEP, TRIP = "load = { bus = 3, p_kw = 30, q_kvar = 6 }", "line = { from = 2, to = 3, closed = false }"


def planned(folder, *actions, load=BANK, line=BREAKER):
    bench = load_bench(equipped(folder, load, line))
    scenario = load_scenario(scenario_file(folder, 9, *enumerate(actions, 1)), bench)
    return plan(bench, scenario), scenario


def operate(folder, cabinet, *actions, armed=True, before_end=lambda group: None, **equipment):
    """Gives the actions, the failures, and how the cabinet stood before it was put back."""
    items, scenario = planned(folder, *actions, **equipment)

    class Pool:
        def port(self, url, _quirks):
            return Port(cabinet, 1, url)

    async def no_obstacle(_):
        return None

    async def main():
        group = AgentGroup(clock := Clock())
        operations = Operations(load_bench(BENCHES / "pair.toml"), items, armed, group, clock)
        if odd := await operations.prepare(Pool()):
            raise BenchFailure(*odd)
        assert not cabinet.writes
        clock.start()
        for event in scenario.events:
            operations.order(*concerned(items, event), 0.0, getattr(event, "series_s", None))
        await group.wait_until(9)
        state = cabinet.state
        before_end(group)
        await operations.put_back(no_obstacle)
        return operations.actions, group.failures, state

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main())


class LongReplies(Cabinet):
    def answer(self, request):
        reply = super().answer(request)
        return request + b"\0" if reply == request[:5] else reply


@pytest.mark.sockets
@pytest.mark.parametrize("kind", [Cabinet, LongReplies])
def test_it_is_set_and_put_back_in_reverse_order(tmp_path, kind):
    cabinet = kind()
    actions, failures, state = operate(tmp_path, cabinet, STEP, TRIP)
    assert state == (1, 300, 60, False) and not failures
    assert [action["done_s"] for action in actions] == [0, 0]
    assert cabinet.writes[5:] == [("coil", True), (0, 1), (10, 240), (11, 45), (12, 1), (0, 0)]


@pytest.mark.sockets
def test_nothing_is_written_unarmed_or_to_what_the_scenario_leaves_alone(tmp_path):
    cabinet = Cabinet()
    [action], _, _ = operate(tmp_path, cabinet, STEP, armed=False)
    assert action["done_s"] is None and "--arm" in action["what"]
    operate(tmp_path, cabinet)
    assert not cabinet.writes


@pytest.mark.sockets
def test_a_device_that_lags_behind_a_ramp_ends_at_its_last_value(tmp_path):
    actions, _, state = operate(tmp_path, Cabinet(), STEP.replace(" }", ", ramp_s = 5 }"))
    assert state[1:3] == (300, 60) and [action["done_s"] for action in actions] == [0, 0]


@pytest.mark.sockets
def test_a_breaker_that_does_not_move_ends_the_run_and_its_coil_is_put_back(tmp_path):
    cabinet = Cabinet()
    cabinet.stuck = True
    [action], [failure], _ = operate(tmp_path, cabinet, TRIP)
    assert action["done_s"] is None and "2 s after it was set to open, it shows closed" in failure
    assert cabinet.coil


@pytest.mark.sockets
def test_what_cannot_be_put_back_is_a_failure(tmp_path):
    cabinet = Cabinet()
    _, [failure], _ = operate(
        tmp_path, cabinet, STEP, before_end=lambda _: setattr(cabinet, "refusing", True)
    )
    assert "could not be put back to p = 24000 W, q = 4500 var" in failure


@pytest.mark.sockets
def test_nothing_is_put_back_after_an_emergency_stop(tmp_path):
    cabinet = Cabinet()
    _, failures, state = operate(
        tmp_path, cabinet, STEP, TRIP, before_end=lambda group: setattr(group, "stop_heard", lambda: True)
    )
    assert cabinet.state == state == (1, 300, 60, False)
    assert ["not put back" in each and "emergency stop" in each for each in failures] == [True, True]


def test_equipment_that_does_not_stand_as_the_bench_says_is_not_armed(tmp_path):
    cabinet = Cabinet()
    cabinet.contact = False
    with pytest.raises(BenchFailure, match="it stands at open, but the bench says closed"):
        operate(tmp_path, cabinet, STEP)
    assert not cabinet.writes


def test_what_cannot_be_done_is_refused_before_the_run(tmp_path):
    with pytest.raises(InputError, match="p = 61000 W at 1 s: its map's range is 0 to 60000 W"):
        planned(tmp_path, STEP.replace("30", "61"))
    with pytest.raises(InputError, match="cannot follow a ramp"):
        planned(tmp_path, STEP.replace(" }", ", ramp_s = 5 }"), load="operator = true")
    plain = tmp_path / "plain.toml"
    plain.write_text((MAPS / "breaker.toml").read_text().replace("sync_check = true", ""))
    with pytest.raises(InputError, match="can close between two live sides"):
        planned(tmp_path, TRIP, line=device(URL, plain))


class Contactors(Cabinet):
    """The bank of stepped-load-bank.toml, at 24 kW and 4.5 kvar. Bit 0 of its register is a fan."""

    def __init__(self):
        super().__init__()
        self.coils, self.registers, self.drawn_kw = [0, 1, 1, 0, 0, 1], {10: 0b0110001}, []

    @property
    def state(self):
        return [*self.coils], self.registers[10]

    def answer(self, request):
        function, address = request[0], int.from_bytes(request[1:3])
        if function == 1:
            return bytes((1, 1, self.coils[address]))
        if function != 5:
            return super().answer(request)
        self.coils[address] = request[3] // 255
        self.drawn_kw.append(sum(on * kw for on, kw in zip(self.coils, (1, 2, 2, 5, 10, 20), strict=True)))
        return request


STEPPED = {"load": device(URL, "stepped-load-bank.toml"), "line": ""}


@pytest.mark.sockets
def test_a_bank_with_a_bit_for_each_step_never_overshoots_and_gets_its_own_bits_back(tmp_path):
    bank = Contactors()
    found = bank.state
    [action], failures, state = operate(tmp_path, bank, STEP, **STEPPED)
    assert state == ([1, 1, 1, 1, 0, 1], 0b1000001) and action["done_s"] == 0 and not failures
    assert bank.state == found
    bank = Contactors()
    operate(tmp_path, bank, "load = { bus = 3, p_kw = 25 }", "load = { bus = 3, p_kw = 19 }", **STEPPED)
    assert bank.drawn_kw[:5] == [25, 24, 4, 9, 19] and max(bank.drawn_kw) == 25 and bank.state == found


def test_a_value_that_is_no_sum_of_steps_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(InputError, match=r"do not add up to that\. Ask for 30000 or 31000 W"):
        planned(tmp_path, STEP.replace("30", "30.4"), **STEPPED)


def test_a_rehearsal_emulates_the_equipment(tmp_path):
    bench = equipped(tmp_path, BANK, "operator = true")
    run = play(tmp_path, scenario_file(tmp_path, 2, (1, STEP)), bench, filter="off")
    assert run.result.passed and not run.summary["actions"]
    assert run.samples("left")[-1].p_pu > run.samples("left")[0].p_pu + 0.05


@pytest.mark.parametrize(
    ("kind", "control", "message"),
    [
        ("line", "", "sets nothing. Add switch"),
        ("line", 'p = { address = 1, type = "uint16" }', "p means nothing to a line"),
        ("line", 'switch = { address = 1, table = "input" }', "Only those can be written"),
        ("line", 'switch = { address = 1, table = "coil", closed = 2 }', "at most 1"),
        ("line", 'switch = { address = 1, table = "holding", closed = 0 }', "are both 0"),
        ("load", 'p_steps = { address = 1, table = "holding", first_bit = 15, sizes = [1, 2] }', "1 to 1"),
        ("load", 'p_steps = { address = 1, table = "coil", sizes = [] }', "has 0 steps"),
        (
            "load",
            'p_steps = { address = 1, table = "coil", sizes = [1, 2] }\n'
            'q_steps = { address = 2, table = "coil", sizes = [1] }',
            "shares a bit",
        ),
        (
            "load",
            'p_steps = { address = 1, table = "holding", sizes = [1] }\n'
            "prepare = [{ address = 1, value = 1 }]",
            "already belongs",
        ),
        (
            "load",
            'p = { address = 1, type = "uint16" }\nq = { address = 1, type = "int16" }',
            "already belongs",
        ),
    ],
)
def test_a_bad_map_is_refused(tmp_path, kind, control, message):
    (tmp_path / "map.toml").write_text(f"[modbus]\nfirst_address = 0\n[control]\n{control}\n")
    with pytest.raises(InputError, match=message):
        load_map(tmp_path / "map.toml", kind)
