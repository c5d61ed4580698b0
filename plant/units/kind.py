"""What a kind of unit must define. To the network, every unit is an EMF behind its impedance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Emf(NamedTuple):
    angle: float
    omega: float
    """Frequency less nominal, in rad/s."""
    magnitude: float


class Terminal(NamedTuple):
    """What the network gives a unit in answer to its `emf`."""

    emf: Emf
    voltage: complex
    current: complex
    power: complex
    frame: float
    """The ω at which the frame of all angles and phasors turns: that of the first connected inverter."""


@dataclass(frozen=True)
class Kind:
    """`State` and `Parameters` are the kind's own named tuples of floats.

    numba compiles `emf` and `slope`, with any function of their module that they call.
    """

    unit: type
    """The class of its data: `Source`, or `Inverter` or a subclass of it."""
    state: Any
    """The class `State`. Its first field is an angle, and adding to that turns the whole unit."""
    parameters: tuple[str, ...]
    """The fields of `Parameters`. Each starts as the unit's attribute of that name."""
    emf: Callable[[Any, Any], Emf]
    """Parameters, State → its EMF."""
    slope: Callable[[Any, Any, Terminal], Any]
    """Parameters, State, Terminal → the time derivative of State."""
    start: Callable[[Any, Any, Terminal], Any]
    """Parameters, the State so far (at first all 0), Terminal → the State in which it starts there."""
    rates: Callable[[Any], tuple[float, float, float]]
    """Parameters → |∂ω'/∂P|, |∂e'/∂Q| and the rate of its fastest lag. They set the integration step."""
