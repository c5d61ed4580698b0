"""What summary.json says of a filter of the user's own."""

from typing import TypedDict


class Changes(TypedDict):
    """What one filter changed at one inverter."""

    cycles: int
    largest_p_pu: float
    largest_q_pu: float


class UserFilterAtInverter(TypedDict):
    by_user: Changes
    by_filter: Changes
    """What droopguard's filter, or with it off the set-point range, changed of the user filter's output."""
    fault: str | None
    """One line, and then any traceback."""


class UserFiltering(TypedDict):
    name: str
    """FILE.py:CLASS."""
    modified: int
    """Commands that it changed."""
    modified_alone: int
    """Of those, the ones that droopguard's filter did not change as well."""
    inverters: dict[str, UserFilterAtInverter]
