import cmath
from dataclasses import replace

from hypothesis import strategies as st

from plant.grid import Grid, Line, Load, Shunt, Source
from tests.problems import inverter


def meshed():
    """Unlike inverters on a ring with a chord, a tapped phase shifter, charging and both load models."""
    return Grid(
        (
            inverter("a", 0, p=0.5),
            inverter("b", 2, 0.5, 5.0, 0.1, 0.1, 0.02 + 0.15j, p=0.2, q=0.1),
            replace(inverter("c", 3, 2.0, 1.0, 0.04, 0.8, 0.06j, p=0.6), v0=1.02),
        ),
        (
            Line(0, 1, 0.03 + 0.05j, 0.04j),
            Line(1, 2, 0.08 + 0.02j),
            Line(2, 3, 0.01 + 0.08j, 0.002 - 0.01j, cmath.rect(1.03, 0.04)),
            Line(3, 0, 0.04 + 0.07j),
            Line(1, 3, 0.05 + 0.05j),
        ),
        (Load(1, 0.7 + 0.2j), Load(1, 0.3 + 0.1j, "impedance"), Load(2, 0.4 - 0.1j), Load(0, -0.1 + 0j)),
        (Shunt(2, 0.01 + 0.1j),),
    )


def mixed():
    """`meshed`, with direct and filtered inverters, with and without an internal reactance."""
    grid = meshed()
    a, b, c = grid.inverters
    units = (
        replace(a, direct=True, internal_x=0.15, tau=0.02),
        replace(b, direct=True),
        replace(c, internal_x=0.1),
    )
    return replace(grid, inverters=units)


def tied():
    """`mixed`, off nominal against two sources, one of them behind the phase shifter. A third is off."""
    sources = (
        Source("spare", 0, 0.1j, connected=False),
        Source("utility", 2, 0.02 + 0.1j, 1.02, -0.3),
        Source("simulator", 3, 0.05 + 0.3j, 0.99, -0.3),
    )
    return replace(mixed(), sources=sources)


@st.composite
def grids(draw):
    """Small networks, radial or meshed, that can carry their loads."""
    buses = st.integers(0, (count := draw(st.integers(2, 6))) - 1)
    impedances = st.builds(complex, st.floats(0, 0.03), st.floats(0.005, 0.03))
    ends = [(draw(st.integers(0, bus - 1)), bus) for bus in range(1, count)]
    ends += [pair for pair in draw(st.lists(st.tuples(buses, buses), max_size=2)) if pair[0] != pair[1]]
    powers = st.builds(complex, st.floats(-0.1, 0.25), st.floats(-0.1, 0.1))
    loads = draw(
        st.dictionaries(st.tuples(buses, st.sampled_from(["power", "impedance"])), powers, max_size=4)
    )
    units = [
        inverter(
            f"inv{index}",
            draw(buses),
            droop_p=draw(st.floats(1, 4)),
            droop_q=draw(st.floats(0.03, 0.2)),
            tau=draw(st.floats(0.05, 0.5)),
            p=draw(st.floats(-0.5, 0.5)),
            q=draw(st.floats(-0.3, 0.3)),
        )
        for index in range(draw(st.integers(1, 4)))
    ]
    return Grid(
        tuple(
            replace(x, direct=draw(st.booleans()), internal_x=draw(st.sampled_from([0.0, 0.15])))
            for x in units
        ),
        tuple(Line(*pair, draw(impedances)) for pair in ends),
        tuple(Load(bus, power, model) for (bus, model), power in loads.items()),
    )
