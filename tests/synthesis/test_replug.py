from dataclasses import replace

import pytest

from plant.grid import Line
from synthesis.find import certify
from synthesis.kinds import check
from synthesis.problem import NoCertificate
from synthesis.replug import recertify
from tests.problems import gridkit
from tests.synthesis.sampled.benches import BENCHES, certified, with_link

BENCH = BENCHES["four-inverter"]
ALL = ("inv0", "inv1", "inv2", "inv3")


def changed(bench, name, **changes):
    grid = bench.grid
    return replace(bench, grid=grid.with_inverter(replace(grid.inverters[grid.index(name)], **changes)))


def replug(bench, old):
    replugged = recertify(bench, old)
    certificate = replugged.certified.certificate
    assert certificate.fingerprint == bench.fingerprint()
    assert check(bench, certificate).claims == certificate.claims
    for name in replugged.kept:
        assert certificate.data["inverters"][name] == old.data["inverters"][name]
    return replugged.kept, replugged.found


def with_spare(connected):
    spare = replace(BENCH.grid.inverters[1], name="spare", bus=2, p_set=0.0, connected=connected)
    return replace(BENCH, grid=replace(BENCH.grid, inverters=(*BENCH.grid.inverters, spare)))


def test_only_an_inverter_that_joins_is_found():
    assert replug(with_spare(True), certified(BENCH).certificate) == (ALL, ("spare",))


@pytest.mark.parametrize("without", [with_spare(False), BENCH], ids=["disconnected", "removed"])
def test_the_others_are_kept_when_an_inverter_leaves(without):
    assert replug(without, certified(with_spare(True)).certificate) == (ALL, ())


def test_a_line_that_closes_is_survived():
    meshed = replace(BENCH, grid=replace(BENCH.grid, lines=(*BENCH.grid.lines, Line(4, 5, 0.1 + 0.2j))))
    assert replug(meshed, certified(BENCH).certificate) == (ALL, ())


def test_only_the_entry_that_no_longer_holds_is_found_again():
    kept, found = replug(changed(BENCH, "inv2", tau=0.45), certified(BENCH).certificate)
    assert (kept, found) == (("inv0", "inv1", "inv3"), ("inv2",))


def test_a_longer_delay_voids_every_entry():
    assert replug(with_link(BENCH, delay=0.041), certified(BENCH).certificate) == ((), ALL)


@pytest.mark.parametrize("data", [{}, {"delay": 0.04, "spread": 0.0, "inverters": {"inv0": 3, "inv1": {}}}])
def test_nothing_is_kept_of_a_malformed_certificate(data):
    assert replug(BENCH, replace(certified(BENCH).certificate, data=data)) == ((), ALL)


def test_a_bench_that_has_no_certificate_is_refused():
    with pytest.raises(NoCertificate, match="inv2"):
        recertify(changed(BENCH, "inv2", q_range=(-1.0, 0.5)), certified(BENCH).certificate)


def test_a_joint_certificate_is_kept_whole_or_not_at_all():
    bench, names = gridkit(), ("dg1", "dg2", "dg3", "dg4")
    old = certify(bench, "box").certificate
    assert replug(with_link(bench, delay=1.0), old) == (names, ())
    assert replug(replace(bench, limits=replace(bench.limits, current=1.2)), old) == ((), names)
