import re

import numpy as np
import pytest

from hil.reports.plane import SIDE, PQPlane, ThinnedRows


def in_pu(picture, points):
    return (np.reshape(points, (-1, 2)) - picture.origin) * [1, -1] / picture.pixels_per_pu


def numbers(path):
    return [float(each) for each in re.findall(r"-?[\d.]+", path)]


def test_each_thing_stands_at_its_p_and_q():
    plane = PQPlane(100)
    plane.add(np.array([[0.1, 0.0, 0.2, 0.1, 0.2, 0.1, -0.5, -0.2, 0.5, 0.3]]), np.array([False]))
    rows = [[0.4, 0.2, 0.5, 0.3, asked, 0.4, -0.5, -0.2, 0.5, 0.3] for asked in (0.6, 1e300)]
    plane.add(np.array([*rows, [np.nan] * 10]), np.array([True, True, False]))
    picture = plane.picture()
    near = {"atol": 0.003}
    np.testing.assert_allclose(in_pu(picture, picture.commands), [[0.6, 0.4]], **near)
    np.testing.assert_allclose(in_pu(picture, picture.end), [[0.4, 0.2]], **near)
    np.testing.assert_allclose(
        in_pu(picture, numbers(picture.written))[[0, -1]], [[0.2, 0.1], [0.5, 0.3]], **near
    )
    np.testing.assert_allclose(
        in_pu(picture, numbers(picture.bounds)[:4]), [[-0.5, -0.2], [0.5, 0.3]], **near
    )
    assert [x for x, _ in picture.far_commands] == [SIDE - 4]
    assert (picture.origin[0], "0") in picture.p_ticks
    assert (pytest.approx(picture.origin[1]), "0") in picture.q_ticks


def test_a_long_run_stays_small_and_keeps_its_one_excursion():
    shapes, chance = ThinnedRows(2, 200), np.random.default_rng(1)
    for chunk in range(20):
        shapes.add(np.vstack([chance.uniform(-1, 1, (2000, 2)), *[[3, 3]] * (chunk == 7)]))
    assert 50 < len(shapes.rows) <= 200
    assert [3, 3] in shapes.rows.tolist()
