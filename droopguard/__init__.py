"""A hardware-in-the-loop testbed for safety filters on grid-forming inverters.

These names keep working in later releases. `hil.api` has the same ones; every other module is internal.
"""

from hil.api import BenchFailure, Disproved, InputError, Lab, Result, Status, run

__all__ = ["BenchFailure", "Disproved", "InputError", "Lab", "Result", "Status", "run"]
