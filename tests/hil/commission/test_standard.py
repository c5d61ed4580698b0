"""Standard droop inverters: a direct set-point, a short τ, and a reactance behind the terminal."""

import asyncio
import math
from dataclasses import replace

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.clock import VirtualLoop
from hil.commission.advice import corrections
from hil.commission.report import Report
from hil.commission.session import CommissioningSession
from hil.scenario.scenario import Fault
from tests.hil.commission.rig import Rig
from tests.hil.commission.standard import DELAY_S, Island, Standard

GUESSED = """
name = "guessed"
base = { power_kva = 60, voltage_v = 400, frequency_hz = 50 }
limits = { voltage_pu = [0.9, 1.1], frequency_hz = [49, 51], current_pu = 1.2 }
link = { period_s = 0.5, delay_s = 0.05 }
network.loads = [{ bus = 0, p_kw = 36, q_kvar = 6, model = "impedance" }]
""" + "".join(
    f'[[inverter]]\nname = "{name}"\ndevice = "tcp://127.0.0.1:1/{unit}"\nbus = 0\nrating_pu = {rating}\n'
    "droop_p = 5\ndroop_q = 0.1\ntau_s = 0.2\ncoupling_r_pu = 0.02\ncoupling_x_pu = 0.1\n"
    f"p_set_pu = {0.4 * rating}\nq_set_pu = {0.1 * rating}\n"
    for name, unit, rating in (("large", 1, 1.0), ("small", 2, 0.5))
)


def stepped(tmp_path, text, read_s, loop_ki=0.0):
    """The true inverters, the bench, and the findings."""
    true = {
        "large": Standard(60e3, 0.02, 0.05, 0.02, 0.15, 0.05 + 0.15j, read_s, loop_ki),
        "small": Standard(30e3, 0.015, 0.08, 0.03, 0.1, 0.12 + 0.3j, read_s),
    }
    (tmp_path / "bench.toml").write_text(text)
    bench, found = load_bench(tmp_path / "bench.toml"), []

    async def run():
        Island(list(true.values()))
        await CommissioningSession(bench, true, 0.1, lambda *_: None).run(list(true), True, found)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(run())
    assert [(each.problems, each.reverts) for each in found] == [([], True)] * 2
    return true, bench, found


def commissioned(tmp_path, read_s):
    true, bench, found = stepped(tmp_path, GUESSED, read_s)
    changes = corrections(bench, found)
    problem = changes.applied(bench.problem)
    for unit, actual in zip(problem.grid.inverters, true.values(), strict=True):
        droops = (actual.droop_p * math.tau * 50 / unit.rating, actual.droop_q / unit.rating)
        assert unit.direct
        assert droops == pytest.approx((unit.droop_p, unit.droop_q), rel=problem.tolerance.droop)
        assert actual.tau_s == pytest.approx(unit.tau, rel=problem.tolerance.tau)
        assert unit.internal_x * unit.rating == pytest.approx(actual.reactance, rel=0.15)
    assert problem.tolerance.droop <= 0.1
    assert DELAY_S + read_s <= problem.link.delay <= DELAY_S + 2 * read_s + 0.01
    return found, "\n".join(Report(bench, found, changes, "not sought").lines())


def test_the_proposal_covers_an_independent_model(tmp_path):
    found, said = commissioned(tmp_path, read_s=0.001)
    assert not any(each.direct_assumed or each.tau_unseen for each in found)
    assert said.count('set_point = "direct"') == 2


def test_a_link_too_slow_for_tau_is_said_to_be_and_the_proposal_still_covers_it(tmp_path):
    found, said = commissioned(tmp_path, read_s=0.1)
    assert all(each.direct_assumed and each.tau_unseen for each in found)
    assert "tau_s is too short for this link to show" in said
    assert "direct (assumed)" in said


@pytest.mark.parametrize(
    ("bench", "name", "direct"),
    [
        ("campus", "bess-c", False),
        ("pair", "left", False),
        ("gridkit", "dg2", True),
        ("four-inverter", "inv1", True),
    ],
)
def test_the_kind_that_the_bench_does_not_state_is_found(bench, name, direct):
    rig = Rig(bench, name, direct=direct)
    found = rig.run()
    assert (found.problems, found.direct, found.direct_assumed) == ([], direct, False)
    assert (found.droop_p.value, found.droop_q.value, found.tau_s.value) == pytest.approx(
        (rig.unit.droop_p, rig.unit.droop_q, rig.unit.tau), rel=0.1
    )
    proposed = corrections(rig.bench, [found]).inverters[name]["set_point"]
    assert proposed == ("direct" if direct else "filtered")


def test_a_stated_internal_reactance_is_not_taken_for_droop():
    bench = load_bench(BENCHES / "pair.toml")
    grid = bench.problem.grid.with_inverter(replace(bench.problem.grid.inverters[0], internal_x=0.1))
    found = Rig(replace(bench, problem=replace(bench.problem, grid=grid)), "left", var_sign=-1).run()
    assert (found.problems, found.var_flipped, found.other_reactance) == ([], True, False)
    assert found.droop_q.value == pytest.approx(0.05, rel=0.03)


def test_where_the_terminal_voltage_hardly_moves_the_doubt_about_the_reactance_is_the_gain_s_too():
    def stiff(reactance):
        bench = load_bench(BENCHES / "campus.toml")
        unit = replace(bench.problem.grid.inverters[2], coupling=0.003 + 0.03j, internal_x=reactance)
        return replace(bench, problem=replace(bench.problem, grid=bench.problem.grid.with_inverter(unit)))

    rig = Rig(stiff(0.0), "bess-c")
    rig.actual = stiff(0.375)
    found = rig.run(Fault(at_s=0.0, kind="noise", inverters=("bess-c",), duration_s=math.inf, amount=1.0))
    assert "its internal reactance is more than the bench says" in found.problems[0]
    assert found.open_reactances[0] < 0.375 < found.open_reactances[1]
    assert "internal_x_pu" not in corrections(rig.bench, [found]).inverters.get("bess-c", ())
    assert found.droop_q is None
    assert "hard to tell from the internal reactance" in found.problems[-1]
    assert abs(found.tau_s.value - 0.01) <= found.tau_s.uncertainty
