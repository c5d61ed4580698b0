"""How a run is to go. One value, with the same names on the command line, in the API and inside."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.certificates.obtain import FilterChoice
from hil.clock import ClockName
from hil.devices.url import Socket
from hil.errors import InputError
from hil.messaging.address import BrokerAddress
from hil.runs.controller_spec import ControllerSpec
from hil.telemetry.influx import InfluxTarget
from hil.user_code import UserCode
from hil.user_filter.runner import read_user_filter
from synthesis.kinds import names

_LONGEST_OPERATOR = 100


@dataclass(frozen=True)
class Options:
    out: Path | None = None
    clock: ClockName = "real"
    filter: FilterChoice = "auto"
    certificate: Path | None = None
    arm: bool = False
    allow_unfiltered: bool = False
    broker: BrokerAddress | None = None
    influx: InfluxTarget | None = None
    run_id: str | None = None
    alone: str | None = None
    """Run this inverter's agent and nothing else: no plant, no coordinator."""
    emulator: Socket | None = None
    """Where `droopguard emulate` listens, for an agent that runs alone."""
    gateway: Socket | None = None
    """Where to listen for a coordinator that speaks Modbus."""
    live: Socket | None = None
    """Where to serve the live page."""
    controller: ControllerSpec | None = None
    """A function of the user's own, which commands beside the scenario."""
    operator: str | None = None
    """Who runs the test, for the record."""
    user_filter: UserCode | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("clock", ("real", "virtual")), ("filter", ("auto", *names(), "off"))):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"{name} is {value!r}; it must be one of {', '.join(allowed)}")
        if not isinstance(self.arm, bool):
            raise InputError(f"arm is {self.arm!r}; it must be True or False")
        if self.operator is not None and not _is_personal_name(self.operator):
            raise InputError(f"--operator takes a name on one line, of up to {_LONGEST_OPERATOR} characters")
        if self.run_id is not None and not re.fullmatch(r"\w[\w.-]{0,63}", self.run_id):
            raise InputError(
                '--run takes up to 64 letters, digits, "-", "_" and ".", beginning with a letter or digit'
            )

    @staticmethod
    def parse(**given: Any) -> Options:
        """From what a user writes, where paths and addresses are text."""
        for name, read in _READERS.items():
            if given.get(name) is not None:
                given[name] = read(given[name])
        return Options(**given)


def _is_personal_name(name: object) -> bool:
    if not isinstance(name, str) or not name.strip() or len(name) > _LONGEST_OPERATOR:
        return False
    return all(unicodedata.category(letter) not in ("Cc", "Cs", "Zl", "Zp") for letter in name)


def parse_socket(flag: str, text: str) -> Socket:
    """`HOST:PORT`. A port alone is one on loopback."""
    host, colon, port = text.rpartition(":")
    if (colon and not host.strip("[]")) or not re.fullmatch(r"[0-9]{1,5}", port) or set(host) & set("@/?#"):
        raise InputError(f"{flag} takes HOST:PORT, such as 127.0.0.1:5020")
    if not 0 < int(port) < 2**16:
        raise InputError(f"{flag} takes HOST:PORT, with a port from 1 to 65535")
    return Socket(host.strip("[]") or "127.0.0.1", int(port))


_READERS: dict[str, Any] = {
    "out": Path,
    "user_filter": read_user_filter,
    "certificate": Path,
    "broker": BrokerAddress.parse,
    "influx": InfluxTarget.parse,
    "emulator": lambda text: parse_socket("--emulator", text),
    "live": lambda text: parse_socket("--live", text),
    "gateway": lambda text: parse_socket("--gateway", text),
}
