"""Finds a `pooled` certificate: `ramp`'s numbers, with what it takes to move the boxes."""

from synthesis.pool import find

__all__ = ["find"]
