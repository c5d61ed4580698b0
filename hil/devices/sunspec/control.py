"""Control through models 704 (set-points) and 715 (heartbeats), with ratings from 702."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Final, NamedTuple

from hil.devices.layout import Control, FixedValue, Quirks, Watchdog
from hil.devices.registers import WRITE_ONE, Register
from hil.devices.sunspec.models import Model, points

_CHANNELS = {"WSet": "active", "VarSet": "reactive"}
_SUFFIXES = ("", "Ena", "Mod", "Rvrt", "Pct", "PctRvrt", "EnaRvrt", "RvrtTms", "RvrtRem")
POINTS: Final = tuple(channel + suffix for channel in _CHANNELS for suffix in _SUFFIXES)
"""The points of model 704 that control uses."""
_VARS_UNTIL_2021, _VARS = 3, 4
"""`VarSetMod`'s absolute mode. Today, 3 is a percentage of VAMax."""
_FINE_PERCENT_EXPONENT = -1


class _Form(NamedTuple):
    """One way of giving a set-point: absolute, or in percent of something."""

    point: str
    mode: int
    unit: float
    """In W or var."""
    bases: tuple[str, ...] = ()
    """The settings of model 702 that it is a percentage of."""


def setting(ratings: Model | None, name: str) -> float | None:
    """A setting of model 702, or else the nameplate rating behind it."""
    return (ratings.value(name) or ratings.value(f"{name}Rtg") or None) if ratings else None


def control_of(
    controls: Model | None, ratings: Model | None, commands: Model | None, quirks: Quirks
) -> tuple[Control | None, list[str], list[str]]:
    """How the device is controlled, the reasons why it may not be, and what must be taken on trust."""
    if controls is None:
        return None, ["it has no model 704, so it takes no P and Q set-points and has no revert timer"], []
    chosen = {channel: _form(controls, ratings, channel, quirks) for channel in _CHANNELS}
    forms = {channel: form for channel, form in chosen.items() if form is not None}
    obstacles = [
        f"it takes no {word} power set-point ({channel}, or {channel}Pct with a rating in model 702)"
        for channel, word in _CHANNELS.items()
        if channel not in forms
    ]
    obstacles += _revert_obstacles(controls, forms)
    if len(forms) < len(_CHANNELS):
        return None, obstacles, []
    doubts = []
    if forms["VarSet"].point == "VarSet" and _vars_mode(controls, quirks) is None:
        which = "give vars_mode = 3 (the model until 2021) or 4 (since) under [control] in a map"
        if controls.count("VarSetMod") == _VARS_UNTIL_2021:
            obstacles.append(f"its VarSetMod is 3, which means vars or percent by the model's age; {which}")
        else:
            doubts.append(f"mode 4 of VarSetMod is taken to mean vars; {which}")

    def step(name: str, symbol: str) -> FixedValue:
        return FixedValue(controls.register(name), controls.symbol(name, symbol))

    def scaled(form: _Form, suffix: str) -> Register:
        register = controls.register(form.point + suffix)
        return register.with_exponent(controls.exponent(form.point) or 0).times(form.unit)

    factors = [points(704)[form.point].scale_factor or "" for form in forms.values()]
    modes = [
        FixedValue(controls.register(f"{name}Mod"), form.mode)
        for name, form in forms.items()
        if _has_mode(controls, name)
    ]
    constants = [FixedValue(controls.register(name), controls.count(name) or 0) for name in factors]
    for name in dict.fromkeys(base for form in forms.values() for base in form.bases):
        if ratings and (count := ratings.count(name)) is not None:
            constants.append(
                FixedValue(ratings.register(name).with_exponent(ratings.exponent(name) or 0), count)
            )
    beats = commands is not None and commands.count("ControllerHb") is not None
    control = Control(
        set_points=tuple(scaled(form, "") for form in forms.values()),
        revert_values=tuple(scaled(form, "Rvrt") for form in forms.values()),
        revert_times=tuple(controls.register(f"{name}RvrtTms") for name in forms),
        revert_remaining=tuple(
            controls.register(f"{name}RvrtRem") for name in forms if controls.has(f"{name}RvrtRem")
        ),
        prepare=tuple(step(f"{name}EnaRvrt", "ENABLED") for name in forms),
        enable=(*modes, *(step(f"{name}Ena", "ENABLED") for name in forms)),
        constants=tuple(constants),
    )
    if beats and commands is not None:
        control = replace(control, watchdog=Watchdog(commands.register("ControllerHb"), period_s=1.0))
    return control, obstacles, doubts


def _has_mode(controls: Model, channel: str) -> bool:
    return controls.count(f"{channel}Mod") is not None


def _vars_mode(controls: Model, quirks: Quirks) -> int | None:
    """None if it cannot be known, since both editions of the model have the same layout."""
    evident = controls.count("VarSetMod") in (_VARS, None)
    return quirks.vars_mode or (_VARS if evident else None)


def _form(controls: Model, ratings: Model | None, channel: str, quirks: Quirks) -> _Form | None:
    """Absolute where possible, but a fine percentage goes before a mode whose number is in doubt.

    Function 6 can only write the 16-bit percentage in one piece.
    """
    if controls.count(f"{channel}Ena") is None:
        return None
    absolute = controls.symbol("WSetMod", "WATTS") if channel == "WSet" else _vars_mode(controls, quirks)
    forms = [_Form(channel, absolute or _VARS, 1.0)]
    if percent := _percent(controls, ratings, channel, absolute == _VARS):
        fine = (controls.exponent(percent.point) or 0) <= _FINE_PERCENT_EXPONENT
        reverts = controls.count(f"{percent.point}Rvrt") is not None
        first = quirks.write_function == WRITE_ONE or (absolute is None and fine and reverts)
        forms.insert(0 if first else 1, percent)
    usable = [
        form for form in forms if controls.has(form.point) and controls.exponent(form.point) is not None
    ]
    # A set-point that was never written may read as "not implemented".
    return min(usable, key=lambda form: controls.count(form.point) is None, default=None)


def _percent(controls: Model, ratings: Model | None, channel: str, has_va_mode: bool) -> _Form | None:
    """Keeps the device's present mode, if what it is a percentage of is known and constant."""
    bases: dict[str, tuple[str, ...]] = {"W_MAX_PCT": ("WMax",)}
    if channel == "VarSet":
        if not _has_mode(controls, channel):
            return None
        bases |= {"VA_MAX_PCT": ("VAMax",)} if has_va_mode else {}
        bases["VAR_MAX_PCT"] = ("VarMaxInj", "VarMaxAbs")
    name, forms = f"{channel}Mod", []
    for mode, settings in bases.items():
        whole, *others = {setting(ratings, each) for each in settings}
        if whole and not others:
            forms.append(_Form(f"{channel}Pct", controls.symbol(name, mode), whole / 100, settings))
    return min(forms, key=lambda form: form.mode != controls.count(name), default=None)


def _revert_obstacles(controls: Model, forms: dict[str, _Form]) -> Iterator[str]:
    for channel, form in forms.items():
        needed = (f"{channel}RvrtTms", f"{channel}EnaRvrt", f"{form.point}Rvrt")
        if lacking := [name for name in needed if controls.count(name) is None]:
            yield (
                f"it has no revert timer for {_CHANNELS[channel]} power ({', '.join(lacking)} not "
                "implemented), so a dead agent's set-point would stay"
            )
