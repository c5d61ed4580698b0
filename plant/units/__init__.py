"""The kinds of unit that the plant can simulate. Each has its states and equations in one file."""

from importlib import import_module

from plant.units.kind import Kind

_FILES = ("droop", "stiff_source", "genset", "following", "regfm")
KINDS: tuple[Kind, ...] = tuple(import_module(f"{__name__}.{name}").KIND for name in _FILES)
USUAL_KINDS = 2
"""Most benches have only the first two, and do not wait for the others to be compiled."""
