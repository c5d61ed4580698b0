"""A SunSpec device's own functions that would override, cap or slow the set-points."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Final

from hil.devices.layout import FixedValue
from hil.devices.sunspec.models import Model
from hil.devices.sunspec.scan import Chain

_CURVES = {
    705: ("volt-var", "Ena"),
    706: ("volt-watt", "Ena"),
    711: ("frequency-watt", "Ena"),
    712: ("watt-var", "Ena"),
    126: ("volt-var", "ModEna"),
    127: ("frequency-watt", "ModEna"),
    131: ("watt-var", "ModEna"),
    132: ("volt-watt", "ModEna"),
    134: ("frequency-watt", "ModEna"),
}
TOLERABLE: Final = (*dict.fromkeys(function for function, _ in _CURVES.values()), "ramp")
POINTS: Final = ("PFWInjEna", "PFWAbsEna", "WMaxLimPctEna", "WMaxLimPct", "WRmp", "VarRmp")
"""The points of model 704 that show such a function."""
LEGACY_POINTS: Final = ("OutPFSet_Ena", "VArPct_Ena", "WMaxLim_Ena", "WMaxLimPct")
"""Those of model 123."""
_SLOWEST_RAMP = 1000
"""In percent of the rating per second: all of it within 0.1 s."""


class CompetingFunctions:
    """`modelled` are the curves that the bench has. The registers in `own` are the agent's to write."""

    def __init__(self, tolerate: frozenset[str], modelled: frozenset[str], own: Collection[int]) -> None:
        self._tolerate, self._modelled, self._own = tolerate, modelled, own
        self.obstacles: list[str] = []
        self.tolerated: list[str] = []
        self.settings: list[FixedValue] = []
        """They must stay as they are while the device is armed."""

    async def look_for(
        self, chain: Chain, controls: Model | None, commands: Model | None, legacy: Model | None
    ) -> None:
        if commands and self._watch(commands, "LocRemCtl") == commands.symbol("LocRemCtl", "LOCAL"):
            self.obstacles.append("it is in local control (LocRemCtl); switch it to remote")
        if controls:
            self._in_controls(controls)
        if legacy:
            self._in_legacy_controls(legacy)
        disabled, enabled = {}, set()
        for number, (function, name) in _CURVES.items():
            model = await chain.first_of([number], [name], sparse=True)
            if model is None or (switch := self._watch(model, name)) is None:
                continue
            if not switch & 1:
                disabled[function] = f"{name} of model {number}"
            elif function in self._modelled:
                enabled.add(function)
            else:
                self._found(function, f"its {function} function is enabled ({name} of model {number})")
        self.obstacles += [
            f"the bench gives it {function}, but that is disabled ({where}); enable it, or correct the bench"
            for function, where in disabled.items()
            if function in self._modelled - enabled
        ]

    def _in_legacy_controls(self, legacy: Model) -> None:
        for name, what in (("OutPFSet_Ena", "power factor"), ("VArPct_Ena", "reactive power")):
            if self._watch(legacy, name) == 1:
                self.obstacles.append(
                    f"a fixed {what} is enabled ({name}), which the model lacks; disable it"
                )
        self._look_for_cap(legacy, "WMaxLim_Ena")

    def _look_for_cap(self, model: Model, enable: str) -> None:
        if not model.has(enable) or model.register(enable).address in self._own:
            return
        if self._watch(model, enable) == 1 and self._watch(model, "WMaxLimPct") is not None:
            limit = model.value("WMaxLimPct")
            if limit is not None and limit < 100:
                self.obstacles.append(
                    f"its active power is capped at {limit:g}% (WMaxLimPct); disable the cap"
                )

    def _in_controls(self, controls: Model) -> None:
        for name in ("PFWInjEna", "PFWAbsEna"):
            if self._watch(controls, name) == 1:
                self.obstacles.append(
                    f"a fixed power factor is enabled ({name}), which competes with the set-points; "
                    "disable it"
                )
        self._look_for_cap(controls, "WMaxLimPctEna")
        for name in ("WRmp", "VarRmp"):
            if 0 < (rate := self._watch(controls, name) or 0) < _SLOWEST_RAMP:
                self._found("ramp", f"it ramps its set-points at {rate}% per second ({name})")

    def _watch(self, model: Model, name: str) -> int | None:
        """A point that reads "not implemented" is watched too: it may only never have been written."""
        if model.has(name):
            register, count = replace(model.register(name), scale_address=None), model.count(name)
            named = replace(register, name=f"{name} of model {model.id}") if model.id in _CURVES else register
            self.settings.append(FixedValue(named, min(register.missing) if count is None else count))
        return model.count(name)

    def _found(self, function: str, what: str) -> None:
        if function in self._tolerate:
            self.tolerated.append(f"{what}, which the model lacks and its map tolerates")
        else:
            self.obstacles.append(
                f"{what}, which the model lacks; turn it off, or accept it with "
                f'tolerate = ["{function}"] under [control] in a map'
            )
