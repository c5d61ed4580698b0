"""Keeps the interpreter and its libraries from stalling a control loop."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def without_stalls() -> Iterator[None]:
    """BLAS threads spin on the other cores after each small product, and a full garbage collection over
    all that has been imported outlasts a period.
    """
    gc.freeze()
    try:
        with threadpool_limits(1):
            yield
    finally:
        gc.unfreeze()
