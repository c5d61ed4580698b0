import math
import subprocess
import sys
from dataclasses import replace

import pytest

from plant.grid import Line
from synthesis.check import FalseCertificate
from synthesis.kinds import check
from synthesis.problem import LoadRange, Tolerance
from tests.synthesis.sampled.benches import BENCHES, certified, data_of, with_link, with_units

BENCH = BENCHES["four-inverter"]


def recheck(bench=BENCH, data=None):
    return check(bench, replace(certified(BENCH).certificate, data=data or data_of(BENCH)))


def bent(path, change):
    data = data_of(BENCH)
    *parents, last = path
    holder = data if path[0] in data else data["inverters"]["inv2"]
    for key in parents:
        holder = holder[key]
    holder[last] = change(holder[last])
    return data


def leaves(found, path=()):
    if not isinstance(found, dict | list):
        return [path]
    keys = found if isinstance(found, dict) else range(len(found))
    return [leaf for key in keys for leaf in leaves(found[key], (*path, key))]


def test_the_proof_covers_late_ticks_and_the_load_step_of_voltage_sag():
    proof = recheck()
    assert proof.longest_cycle == pytest.approx(0.06)
    assert proof.assumes_current
    assert proof.load_ranges[2].holds(0.6 + 0.25j)
    assert not any("urrent" in sentence for sentence in proof.claims.proven)


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("p.high.offset", lambda x: x + 0.001, "may break inv2's upper frequency limit"),
        ("p.low.offset", lambda x: x - 0.001, "may break inv2's lower frequency limit"),
        ("q.low.offset", lambda x: x - 0.01, "may break inv2's lower voltage limit"),
        ("q.high.offset", lambda x: x + 0.3, "may break inv2's upper voltage limit"),
        ("q.high.offset", lambda x: x + 100, "may break inv2's upper voltage limit"),
        ("p.high.gain", lambda x: x * 0.99, "may break inv2's upper frequency limit"),
        ("p.high.gain", lambda x: -x, "not positive"),
        ("p.high.hold", lambda x: x + 0.001, "does not hold inv2's upper frequency limit"),
        ("q.low.hold", lambda x: x - 0.001, "does not hold inv2's lower voltage limit"),
        ("q.low.hold", lambda x: 1.5, "out of range"),
        ("q.low.offset", lambda x: x + 3.0, "equilibrium.* too near inv2's lower voltage limit"),
        ("carry", lambda x: x * 0.99, "writes in flight"),
        ("memory", lambda x: x - 1, "must remember from 2"),
        ("memory", float, "must remember from 2"),
        ("q.range", lambda x: [-2.0, 1.0], "range .* not the bench's"),
        ("q.limits", lambda x: [0.8, 1.1], "limits .* not the bench's"),
        ("delay", lambda x: 0.01, "allows for a delay of 0.01 s"),
        ("delay", lambda x: 0.05, "must remember from 3"),
        ("spread", lambda x: 3.0, "upper voltage limit"),
        ("spread", lambda x: -1.0, "negative"),
        ("guard.p.droop", lambda x: 0.0, "overload guard"),
        ("guard.p.follow", lambda x: 2.5, "overload guard"),
        ("guard.p.reach", lambda x: [x[0], x[1] + 0.01, x[2]], "not about the nominal P"),
        ("guard.q.reach", lambda x: x[::-1], "not about the nominal Q"),
        ("guard.q.pace", lambda x: -x, "pace"),
        ("guard.q.step", lambda x: -x, "overload guard"),
    ],
)
def test_a_bent_certificate_is_rejected(path, change, message):
    with pytest.raises(FalseCertificate, match=message):
        recheck(data=bent(path.split("."), change))


def test_a_steeper_barrier_is_rejected_though_it_is_right_at_the_limit():
    data = data_of(BENCH)
    side = data["inverters"]["inv2"]["p"]["high"]
    side["offset"] += 0.1 * (BENCH.limits.omega[1] - BENCH.tolerance.omega)
    side["gain"] += 0.1
    with pytest.raises(FalseCertificate, match="may break"):
        recheck(data=data)


def test_barriers_that_can_cross_are_rejected():
    data = data_of(BENCH)
    numbers = data["inverters"]["inv2"]["q"]
    numbers["low"]["offset"] += 2.3
    numbers["high"]["offset"] -= 2.3
    with pytest.raises(FalseCertificate, match="can be empty"):
        recheck(data=data)


@pytest.mark.parametrize("poison", [math.nan, math.inf, "1", None, 1e300])
def test_every_number_is_looked_at(poison):
    paths = [("delay",), ("spread",), *leaves(data_of(BENCH)["inverters"]["inv2"])]
    assert len(paths) > 40
    for path in paths:
        with pytest.raises(FalseCertificate):
            recheck(data=bent(path, lambda _: poison))


@pytest.mark.parametrize(
    "bench",
    [
        with_link(BENCH, period=0.021),
        with_link(BENCH, delay=0.041),
        with_link(BENCH, survive_agent_loss=True),
        with_units(BENCH, tau=0.49),
        with_units(BENCH, droop_p=2.44),
        with_units(BENCH, v0=0.999),
        replace(BENCH, limits=replace(BENCH.limits, current=1.51)),
        replace(BENCH, limits=replace(BENCH.limits, angle=1.0)),
        replace(BENCH, load_ranges=(LoadRange((-3, 3), (-3, 3)),) * 5),
        replace(BENCH, grid=BENCH.grid.with_line(0, Line(0, 1, 0.3 + 0.01j))),
        *(
            replace(BENCH, tolerance=replace(Tolerance(), **{key: 1.1 * getattr(Tolerance(), key)}))
            for key in ("voltage", "omega", "set_point", "droop", "tau")
        ),
    ],
)
def test_it_is_rejected_for_a_harder_bench(bench):
    with pytest.raises(FalseCertificate):
        recheck(bench)


def test_order_and_spare_entries_play_no_part_but_a_missing_entry_does():
    grid, data = BENCH.grid, data_of(BENCH)
    data["inverters"]["spare"] = None
    recheck(replace(BENCH, grid=replace(grid, inverters=grid.inverters[::-1], lines=grid.lines[::-1])), data)
    del data["inverters"]["inv1"]
    with pytest.raises(FalseCertificate, match="no entry for inv1"):
        recheck(data=data)


def test_the_checker_loads_no_search_code():
    script = "import sys, synthesis.check.sampled; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"synthesis.sampled", "cvxpy", "sympy"} & set(loaded.stdout.split())
