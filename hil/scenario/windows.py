"""`[[expect.window]]`: bands that must hold over a stretch of time."""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple

from hil.bench.bench import Bench
from hil.bench.keys import Hertz, Volts
from hil.bench.read_settings import Terminals, at_terminals
from hil.files.keys import Key, Keys, Pair
from hil.files.units import scales_of
from hil.scenario.scenario import Band, Window
from hil.telemetry.summary import WindowQuantity


class Meaning(NamedTuple):
    word: str
    unit: str


WINDOW_QUANTITIES: dict[WindowQuantity, Meaning] = {
    "frequency_hz": Meaning("frequency", "Hz"),
    "voltage_pu": Meaning("voltage", "pu"),
    "current_pu": Meaning("current", "pu"),
    "rocof_hz_per_s": Meaning("RoCoF", "Hz/s"),
    "sharing_error": Meaning("sharing error", "of rating"),
    "p_pu": Meaning("P", "kW"),
    "q_pu": Meaning("Q", "kvar"),
}
"""With the word and the unit in which a check speaks of each."""


class WindowKeys(Keys, kw_only=True):
    from_s: Annotated[float, Key("When the window begins", least=0)]
    to_s: Annotated[float | None, Key("When it ends; left out, at the end of the run", above=0)] = None
    name: Annotated[str | None, Key("The unit or meter whose bands they are; left out, every unit's")] = None
    frequency_hz: Hertz | None = None
    voltage_pu: Volts | None = None
    current_pu: Annotated[float | Pair | None, Key("The most, or a band", "a", least=0, most=100)] = None
    rocof_hz_per_s: Annotated[float | Pair | None, Key("The most either way, or a band")] = None
    sharing_error: Annotated[float | Pair | None, Key("The most, as a share of rating", least=0)] = None
    p_pu: Annotated[Pair | None, Key("[lowest, highest] of P", "kw", needs="name")] = None
    q_pu: Annotated[Pair | None, Key("[lowest, highest] of Q", "kvar", needs="name")] = None


def read_window(keys: WindowKeys, bench: Bench, duration_s: float) -> Window:
    _check_times(keys, duration_s)
    terminals = {
        unit.name: (bench.devices[unit.name].base, unit.rating) for unit in bench.problem.grid.inverters
    }
    watched: Terminals = list(terminals.values())
    if keys.name is not None:
        meters = {meter.name: (meter.base, 1.0) for meter in bench.meters}
        watched = [(terminals | meters)[keys.known("name", keys.name, terminals | meters, "unit or meter")]]
        if keys.name in meters and "current_pu" in keys:
            raise keys.error("current_pu", f"is given, but {keys.name} is a meter, which reads no current.")
    for power in ("p_pu", "q_pu"):
        if power in keys:
            keys.convert(scales_of(bench.base), power)
    at_terminals(keys, watched)
    bands = tuple(_band(keys, quantity) for quantity in WINDOW_QUANTITIES if quantity in keys)
    if not bands:
        raise keys.error("", "it has no band. Add one, such as frequency_hz, voltage_pu or rocof_hz_per_s.")
    forming = [unit.name for unit in bench.problem.grid.inverters if unit.forms_grid]
    if "sharing_error" in keys and (len(forming) < 2 or keys.name not in (None, *forming)):
        who = (
            f"{keys.name} does not form the grid"
            if len(forming) > 1
            else "fewer than two units form the grid"
        )
        raise keys.error("sharing_error", f"is given, but {who}, and only such units share its load.")
    return Window(keys.from_s, keys.to_s, keys.name, bands)


def window_values(window: Window) -> dict[str, object]:
    """The keys and values that `read_window` reads back to the same window."""
    bands: dict[str, object] = {
        band.quantity: band.high if math.isinf(band.low) else [band.low, band.high] for band in window.bands
    }
    return {"from_s": window.from_s, "to_s": window.to_s, "name": window.name, **bands}


def _check_times(keys: WindowKeys, duration_s: float) -> None:
    end = f"the scenario ends at {duration_s:g} s"
    if keys.from_s >= duration_s:
        raise keys.error("from_s", f"is {keys.from_s:g}, but {end}. Move it, or raise duration_s.")
    if keys.to_s is not None and keys.to_s > duration_s:
        raise keys.error("to_s", f"is {keys.to_s:g}, but {end}. Leave it out, or raise duration_s.")
    if keys.to_s is not None and keys.to_s <= keys.from_s:
        raise keys.wrong("to_s", f"after from_s, which is {keys.from_s:g}")


def _band(keys: WindowKeys, quantity: WindowQuantity) -> Band:
    value = getattr(keys, quantity)
    if isinstance(value, tuple):
        return Band(quantity, *value)
    keys.within(quantity, above=0)
    return Band(quantity, -value if quantity == "rocof_hz_per_s" else -math.inf, value)
