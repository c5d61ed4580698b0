"""A grid simulator or a utility. Its state is its EMF, whose ω and magnitude never move by themselves."""

from plant.grid import Source
from plant.units.kind import Emf, Kind

KIND = Kind(
    unit=Source,
    state=Emf,
    parameters=(),
    emf=lambda unit, state: state,
    slope=lambda unit, state, at: Emf(angle=state.omega - at.frame, omega=0.0, magnitude=0.0),
    start=lambda unit, state, at: at.emf,
    rates=lambda unit: (0.0, 0.0, 0.0),
)
