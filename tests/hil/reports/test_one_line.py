"""Any grid is drawn whole, within the width, and with nothing on top of anything else."""

import random
from collections import Counter
from itertools import combinations, pairwise

import pytest

from hil.reports.one_line.layout import Sizes, lay_out
from hil.reports.one_line.tree import MOST_BUSES, trees
from plant.grid import Grid, Inverter, Line, Load, Shunt, Source

WIDTH = 680


def inverter(number, bus):
    return Inverter(f"inv{number}", bus, 1, 1, 0.05, 0.1, 0.1j, 0, 0, (-1, 1), (-1, 1))


def random_grid(seed, buses):
    """Chains, stars and all between, with loops, twin lines, open lines and parts that nothing joins."""
    chance = random.Random(seed)
    back = chance.choice([1, 3, buses])
    ends = [(max(0, bus - chance.randint(1, back)) * (seed % 5 > 0), bus) for bus in range(1, buses)]
    ends = [pair for pair in ends if chance.random() < 0.98]
    ends += [chance.sample(range(buses), 2) for _ in range(min(buses - 1, chance.choice([0, 1, 6])))]

    def some(count):
        return chance.sample(range(buses), min(count, buses))

    return Grid(
        tuple(inverter(number, chance.randrange(buses)) for number in range(chance.choice([1, 4, 64]))),
        tuple(Line(*pair, 0.1j, closed=chance.random() < 0.95) for pair in ends),
        tuple(Load(bus, 1 + 0j) for bus in some(buses // 2 + 1)),
        tuple(Shunt(bus, 1j) for bus in some(2)),
        tuple(Source(f"s{bus}", bus, 0.1j) for bus in some(seed % 3)),
    )


def feeders(feeder, x=0, y=0):
    yield feeder, x, y
    for (left, top), branch in feeder.branches:
        yield from feeders(branch, x + left, y + top)


def overlap(one, other):
    return all(one[axis] < other[axis + 2] and other[axis] < one[axis + 2] for axis in (0, 1))


def assert_clear(root):
    boxes, wires = [], []
    for feeder, x, y in feeders(root):
        for (middle, top), symbol in feeder.symbols:
            half = symbol.width / 2
            boxes.append((x + middle - half, y + top + 2, x + middle + half, y + top + symbol.height))
        boxes += [(x + bar.left, y + bar.y, x + bar.right + 20, y + bar.y + 1) for bar in feeder.bars]
        for wire in feeder.wires:
            for (x0, y0), (x1, y1) in pairwise(wire.points):
                assert x0 == x1 or y0 == y1
                wires.append((x + min(x0, x1), y + min(y0, y1) + 1, x + max(x0, x1), y + max(y0, y1)))
    assert all(box[0] >= 0 and box[2] <= root.width <= WIDTH and box[3] <= root.height for box in boxes)
    assert not any(overlap(*pair) for pair in combinations(boxes, 2))
    assert not any(overlap(wire, box) for wire in wires for box in boxes)


@pytest.mark.parametrize("buses", [1, 2, 9, 70, 400])
def test_every_part_is_drawn_once_and_in_the_clear(buses):
    for seed in range(12):
        grid = random_grid(seed, buses)
        drawn = [lay_out(root, WIDTH, Sizes({"inv0": 3}, compact=seed % 2 == 0)) for root in trees(grid)]
        parts = [feeder for root in drawn for feeder, _, _ in feeders(root)]
        symbols = [symbol for feeder in parts for _, symbol in feeder.symbols]
        devices = [(symbol.device, symbol.bus.number) for symbol in symbols if symbol.device]
        assert Counter(devices) == Counter((each, each.bus) for each in (*grid.inverters, *grid.sources))
        assert sum(symbol.bus.load for symbol in symbols if symbol.kind == "load") == len(grid.loads)
        wires = [wire.link for feeder in parts for wire in feeder.wires if wire.link]
        named = Counter(link for feeder in parts for _, links in feeder.stubs for link in links)
        assert set(named.values()) <= {2}
        if buses <= MOST_BUSES:
            assert Counter(line for link in (*wires, *named) for line in link.lines) == Counter(grid.lines)
        for root in drawn:
            assert_clear(root)


def test_each_wire_ends_on_the_bars_of_its_own_buses():
    for seed in range(12):
        for root in trees(random_grid(seed, 30)):
            parts = list(feeders(lay_out(root, WIDTH, Sizes({}, compact=False))))
            bars = [(bar, x, y) for feeder, x, y in parts for bar in feeder.bars]
            for feeder, x, y in parts:
                for link, points in feeder.wires:
                    reached = {
                        bar.bus
                        for end_x, end_y in (points[0], points[-1])
                        for bar, left, top in bars
                        if top + bar.y == y + end_y and bar.left <= x + end_x - left <= bar.right
                    }
                    assert reached == set(link.ends) if link else len(reached) == 1


def test_a_long_way_between_two_inverters_folds_into_one_link():
    lines = tuple(Line(bus, bus + 1, 0.01j) for bus in range(999))
    (root,) = trees(Grid((inverter(0, 0), inverter(1, 500)), lines, (Load(999, 1 + 0j),)))
    (link,) = root.branches
    assert (link.impedance, link.other(root).load) == (pytest.approx(5j), 1)
    assert root.folded + link.other(root).folded == 998
