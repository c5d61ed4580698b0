"""Which controller a run calls, and with which values."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.user_code import UserCode


@dataclass(frozen=True)
class ControllerSpec:
    code: UserCode
    values: Mapping[str, Any] = field(default_factory=dict)
    """Its keyword arguments."""
    timeout_s: float | None = None
    """How long it may be busy before it counts as hung. None takes the default of the run's clock."""
    log: Path | None = None
    """Where what it prints goes. None stands for standard error."""

    def stored_values(self) -> dict[str, object]:
        """As JSON can hold them."""
        text = json.dumps(dict(self.values), default=repr, skipkeys=True)
        return dict(json.loads(text, parse_constant=str))


def controller_spec(
    given: object, values: Mapping[str, Any], timeout_s: float | None = None
) -> ControllerSpec | None:
    """`given` is FILE.py:FUNCTION, the function itself, or None."""
    if given is not None:
        return ControllerSpec(UserCode.of("--controller", given, "FUNCTION"), values, timeout_s)
    if values or timeout_s:
        raise InputError("values (--set) and --controller-timeout are for a controller. Add --controller.")
    return None


def parse_values(settings: Iterable[str]) -> dict[str, Any]:
    """From `--set KEY=VALUE`. A value is read as TOML, and is text if it is not that."""
    return {key: _value(text) for key, text in _pairs(settings, "KEY=VALUE, such as gain=0.5").items()}


def parse_sweeps(settings: Iterable[str]) -> dict[str, list[Any]]:
    """From `--set KEY=V1,V2`. A comma inside quotes or brackets belongs to its value."""
    sweeps = {}
    for key, text in _pairs(settings, "KEY=V1,V2, such as gain=0.5,1,2").items():
        found = _value(f"[{text}]")
        if isinstance(found, str):
            if not all(parts := [part.strip() for part in text.split(",")]):
                raise InputError(f"--set {key}={text} has an empty value. Take out the spare comma.")
            found = [_value(part) for part in parts]
        sweeps[key] = list({repr(value): value for value in found}.values())
    return sweeps


def _pairs(settings: Iterable[str], form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key.isidentifier() or not text:
            raise InputError(f"--set is {setting!r}; it takes {form}")
        if key in pairs:
            raise InputError(f"--set names {key} twice. Give it once, as {form}")
        pairs[key] = text
    return pairs


def _value(text: str) -> Any:
    if text in ("True", "False", "None"):
        return {"True": True, "False": False}.get(text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    try:
        return float(text)  # Python reads ".5" and "1.", and TOML does not.
    except ValueError:
        return text
