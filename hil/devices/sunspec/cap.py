"""Control of a grid-following inverter that takes only a cap on P: `WMaxLimPct`, of model 704 or 123."""

from __future__ import annotations

from dataclasses import replace
from typing import Final

from hil.devices.layout import Control, FixedValue
from hil.devices.registers import Register
from hil.devices.sunspec.models import Model
from hil.devices.sunspec.scan import Chain

_CAP = "WMaxLimPct"
POINTS: Final = tuple(_CAP + suffix for suffix in ("", "Ena", "Rvrt", "EnaRvrt", "RvrtTms", "RvrtRem"))
"""The points of model 704 that a cap uses."""
_TIME, _ENABLE = f"{_CAP}_RvrtTms", "WMaxLim_Ena"
_DELAYS = (f"{_CAP}_WinTms", f"{_CAP}_RmpTms")
LEGACY_POINTS: Final = (_CAP, _TIME, _ENABLE, *_DELAYS)
"""Those of model 123."""
_BASES = ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg"))
"""What the cap is a percentage of: the first of these that is implemented."""
_DOUBTS = (
    "it takes only a cap on P, so its Q is its own and is only watched",
    "SunSpec does not say whether it keeps the cap in flash, which an agent's cyclic writes would wear "
    "out: look in its manual",
)


async def cap_control(
    chain: Chain, controls: Model | None, legacy: Model | None
) -> tuple[Control | None, list[str], list[str]]:
    """How the device is controlled, the reasons why it may not be, and what must be taken on trust.

    Model 704 goes first, since it has a revert value. Model 123's timer only lifts the cap.
    """
    usable = [each for each in (controls, legacy) if each and _has_cap(each)]
    if not usable:
        return None, [f"it takes neither set-points (model 704) nor a cap ({_CAP} of model 704 or 123)"], []
    model = min(usable, key=lambda each: bool(_lacking_timer(each)))
    base = await _base(chain)
    if base is None:
        return None, ["it does not say what its cap is a percentage of (WMax of model 702 or 121)"], []
    most_w = base.count * base.register.scale

    def percent(name: str) -> Register:
        return model.register(name).with_exponent(model.exponent(_CAP) or 0).times(most_w / 100)

    control = Control(
        set_points=(percent(_CAP),),
        enable=(FixedValue(model.register(_enable_of(model)), 1),),
        constants=(FixedValue(model.register(f"{_CAP}_SF"), model.exponent(_CAP) or 0), base),
        ranges=((0.0, most_w), (0.0, 0.0)),
    )
    if lacking := _lacking_timer(model):
        obstacle = (
            f"its cap has no revert timer ({', '.join(lacking)} not implemented), so a dead agent's cap "
            "would stay. If it has a timeout of its own, give it a register map with p_only and revert_s"
        )
        return control, [obstacle], []
    if model.id == 704:
        remaining = f"{_CAP}RvrtRem"
        control = replace(
            control,
            revert_values=(percent(f"{_CAP}Rvrt"),),
            revert_times=(model.register(f"{_CAP}RvrtTms"),),
            revert_remaining=(model.register(remaining),) if model.has(remaining) else (),
            prepare=(FixedValue(model.register(f"{_CAP}EnaRvrt"), 1),),
        )
        return control, [], list(_DOUBTS)
    at_once = tuple(FixedValue(model.register(name), 0) for name in _DELAYS if model.count(name) is not None)
    control = replace(control, revert_times=(model.register(_TIME),), prepare=at_once, uncapped_w=most_w)
    return control, [], [*_DOUBTS, *await _default_ramp(chain)]


def _enable_of(model: Model) -> str:
    return _ENABLE if model.id == 123 else f"{_CAP}Ena"


def _has_cap(model: Model) -> bool:
    return model.has(_CAP) and None not in (model.exponent(_CAP), model.count(_enable_of(model)))


def _lacking_timer(model: Model) -> list[str]:
    needed = (_TIME,) if model.id == 123 else (f"{_CAP}RvrtTms", f"{_CAP}EnaRvrt", f"{_CAP}Rvrt")
    return [name for name in needed if model.count(name) is None]


async def _base(chain: Chain) -> FixedValue | None:
    for number, name in _BASES:
        if (model := await chain.first_of([number], [name], sparse=True)) and model.value(name):
            register = model.register(name).with_exponent(model.exponent(name) or 0)
            return FixedValue(register, model.count(name) or 0)
    return None


async def _default_ramp(chain: Chain) -> list[str]:
    settings = await chain.first_of([121], ["WGra"], sparse=True)
    if not (rate := settings and settings.value("WGra")):
        return []
    return [f"it may ramp its P at {rate:g}% per second (WGra of model 121), which the model lacks"]
