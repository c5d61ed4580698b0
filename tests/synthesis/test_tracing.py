"""A compiled function gives what the function itself gives."""

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from synthesis.check.interval import between, stack
from synthesis.check.proof import FalseCertificate
from synthesis.kinds import grant_judge
from synthesis.pool import Pool
from synthesis.tracing import Compiled
from synthesis.tracing.record import WIDEN, Recording
from tests.support import ROOT

GAINS = np.random.default_rng(0).normal(size=(2, 3))


def formula(x, y):
    return stack([(x * y - 2.0).square(), x / y, y.sqrt().meet(x)]), GAINS @ x


def test_each_operation_gives_the_same_digits_and_passes_nan_on():
    calls, chance = [], np.random.default_rng(1)
    quick = Compiled(lambda x, y: calls.append(1) or formula(x, y))
    for trial in range(50):
        x, y = between(*np.sort(chance.normal(size=(2, 3)), 0)), between(*np.sort(chance.random((2, 3)), 0))
        if trial % 5 == 4:
            (x.lo, x.hi)[trial % 2][1] = np.nan
        (found, product), (expected, plain_product) = quick(x, y), formula(x, y)
        assert np.array_equal([found.lo, found.hi], [expected.lo, expected.hi], equal_nan=True)
        assert product.hi == pytest.approx(plain_product.hi, abs=1e-14, nan_ok=True)
    assert (len(calls), quick.untraceable) == (2, None)


@pytest.mark.parametrize(
    ("function", "joined"),
    [
        (lambda x, y: np.abs(x) * 0.5 - 0.25 + x, True),
        (lambda x, y: np.abs(x) * y[0] + y[1] + x, True),
        (lambda x, y: np.abs(y) * 0.5 + 0.25 + x, False),
        (lambda x, y: np.abs(x) * y + 0.25 + x, False),
        (lambda x, y: np.abs(x) * 0.5 + y + x, False),
        (lambda x, y: (np.abs(x) * 0.5 + 0.25)[[0, 2, 1]] + x, False),
    ],
)
def test_only_a_widening_is_joined_into_one_operation(function, joined):
    quick, chance, recording = Compiled(function), np.random.default_rng(3), Recording()
    for _ in range(5):
        x, y = chance.normal(size=(2, 3))
        assert np.array_equal(quick(x, y), function(x, y)) and quick.untraceable is None
    steps = recording.finished([function(recording.new((3,)), recording.new((3,))).slots])[0]
    assert (steps[:, 0].tolist() == [WIDEN]) == joined


def test_another_branch_or_shape_goes_to_the_function_itself():
    quick, ones = Compiled(lambda x, y: x / y), between(np.ones(2), np.ones(2))
    assert quick(ones, ones).lo == pytest.approx([1, 1])
    with pytest.raises(ArithmeticError, match="divisor"):
        quick(ones, -ones)
    assert quick(ones[:1], ones[:1] * 4.0).lo == pytest.approx([0.25])


def changes_in_place(x):
    alias = total = x + 1
    total += 1
    return alias


@pytest.mark.parametrize(
    "function",
    [np.sin, np.sort, lambda x: np.asarray(x) + 1, lambda x: x if x[0] > 1 else -x, changes_in_place],
)
def test_what_cannot_be_recorded_is_never_taken_for_a_constant(function):
    quick = Compiled(function)
    for x in (np.array([3.0, 2.0]), np.array([0.5, 0.25])):
        assert np.array_equal(quick(x), function(x))
    assert quick.untraceable


def outcome(judge, boxes):
    try:
        bounds = judge.prove(between(*boxes))
    except FalseCertificate as error:
        return str(error)
    return np.concatenate([bounds.voltage.lo, bounds.omega.hi, bounds.current.hi]).tolist()


@pytest.mark.parametrize(
    "path",
    [
        *(BENCHES / f"{name}.toml" for name in ("campus", "grid-tied", "site")),
        ROOT / "benchmarks/data/data-sheet/sheet-01.toml",
    ],
    ids=lambda path: path.stem,
)
def test_compiled_proofs_of_grants_agree_with_the_checker(path):
    bench, chance = load_bench(path), np.random.default_rng(2)
    certificate = obtain_filter(bench, "pooled").certificate
    pool, plain, quick = (
        Pool(bench.problem, certificate),
        *(grant_judge(bench.problem, certificate) for _ in range(2)),
    )
    quick.compile()
    refused = 0
    for widest in np.linspace(0.5, 2.5, 24):
        boxes = np.clip(pool.fixed * chance.uniform(0.2, widest, pool.fixed.shape), *pool.room)
        expected = outcome(plain, boxes)
        refused += isinstance(expected, str)
        assert outcome(quick, boxes) == (
            expected if isinstance(expected, str) else pytest.approx(expected, abs=1e-11)
        )
    assert 0 < refused < 24
    parts = quick.slow._moved, quick.slow._once_round, quick.slow.state_bounds, quick.slow._rest._round
    assert [part.untraceable for part in parts] == [None] * 4
