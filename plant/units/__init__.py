"""The kinds of unit that the plant can simulate. Each has its states and equations in one file."""

from importlib import import_module

from plant.units.kind import Kind

_USUAL = ("droop", "stiff_source")
_FILES = ("genset", "following", "regfm")
KINDS: tuple[Kind, ...] = tuple(import_module(f"{__name__}.{name}").KIND for name in (*_USUAL, *_FILES))
USUAL_KINDS = len(_USUAL)
"""Most benches have only the first kinds, and do not wait for the others to be compiled."""
