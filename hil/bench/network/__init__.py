"""Networks from pandapower JSON and MATPOWER files. Both are read as data: nothing in them is run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from hil.bench.network.imported import ImportedNetwork, NetworkFileError, named
from hil.bench.network.matpower import read_matpower
from hil.bench.network.merge import merge_buses
from hil.bench.network.pandapower import read_pandapower
from hil.errors import InputError
from hil.files.limits import MOST_NETWORK_BYTES
from hil.files.text import open_text

__all__ = ["ImportedNetwork", "read_network"]

_READERS = {".json": read_pandapower, ".m": read_matpower}


def read_network(
    path: Path,
    power_va: float,
    frequency_hz: float | None,
    *,
    island: int | None = None,
    outside_kept: bool = False,
    merge: bool = False,
    replaced: Collection[str] = (),
) -> ImportedNetwork:
    """The network without its outside grid, in per unit of `power_va` and of each bus's own voltage.

    A file that states another frequency than `frequency_hz` is refused; None accepts any. With `island`, only
    what closed lines join to that bus is kept. `outside_kept` says that the bench has sources of its own.
    `merge` takes idle buses out. The generators and storage that `replaced` names give and draw no power.
    """
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"{path}: a network must be a pandapower .json or a MATPOWER .m file. "
            "Save it with pandapower.to_json, or with MATPOWER's savecase"
        )
    # Old cases have comments in a Windows code page. Only names and comments can hold such letters.
    with open_text(path, MOST_NETWORK_BYTES) as file:
        text = file.read()
    try:
        network = reader(text, power_va, replaced)
        if island is not None:
            network = network.island_of(island)
        if merge:
            network = merge_buses(network)
    except NetworkFileError as error:
        raise InputError(f"{path}: {error}") from None
    except (ArithmeticError, RecursionError):
        raise InputError(f"{path}: a value is too large, too small or nested too deeply") from None
    if frequency_hz and network.frequency_hz and frequency_hz != network.frequency_hz:
        raise InputError(
            f"{path}: f_hz is {network.frequency_hz:g}, but the bench's frequency_hz is {frequency_hz:g}. "
            "Reactances hold at one frequency only, so make the two agree"
        )
    outside = (
        "left to the bench's sources"
        if outside_kept
        else f"dropped, so the {'units' if replaced else 'inverters'} alone supply the network"
    )
    left_out = (
        (f"the outside grid is {outside}", network.outside),
        (
            "generators that hold their voltage are left out, for inverters to take their place",
            network.generators,
        ),
    )
    notes = [f"{words}: {named(x.label for x in supplies)}" for words, supplies in left_out if supplies]
    return replace(network, notes=(*notes, *network.notes))
