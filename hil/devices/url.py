"""Where a device is: `tcp://host:port/unit`, `rtu+tcp://…` or `rtu:///dev/ttyUSB0?baud=9600&unit=1`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, parse_qsl, quote, unquote, urlsplit

from hil.errors import InputError

_FORMS = (
    "write tcp://host:port/unit, rtu+tcp://host:port/unit or "
    "rtu:///dev/ttyUSB0?baud=9600&parity=N&stopbits=1&unit=1"
)
_SERIAL_DEFAULTS = {"baud": "9600", "parity": "N", "stopbits": "1", "unit": "1"}
_SERIAL_UNITS = (1, 247)
"""Unit 0 is a broadcast on a serial line: every device would obey, and none would answer."""


@dataclass(frozen=True)
class Socket:
    host: str
    port: int
    rtu: bool = field(default=False, compare=False)
    """It carries RTU frames."""

    def url(self, unit: int) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'rtu+tcp' if self.rtu else 'tcp'}://{host}:{self.port}/{unit}"


@dataclass(frozen=True)
class SerialLine:
    path: str
    baud: int
    parity: str
    stopbits: int

    @property
    def character_s(self) -> float:
        return (9 + (self.parity != "N") + self.stopbits) / self.baud

    def url(self, unit: int) -> str:
        return f"rtu://{quote(self.path)}?baud={self.baud}&parity={self.parity}&stopbits={self.stopbits}&unit={unit}"


def parse_url(url: str) -> tuple[Socket | SerialLine, int]:
    """The link and the unit id on it."""
    if "@" in url and url.lstrip().lower().startswith(("tcp", "rtu+tcp")):
        raise InputError(f"a device URL has a user name or password, which Modbus lacks; {_FORMS}")
    try:
        parts = urlsplit(url.strip())
        if parts.scheme in ("tcp", "rtu+tcp"):
            return _socket(parts)
        if parts.scheme == "rtu":
            return _serial_line(parts)
        raise ValueError("it starts with neither tcp:// nor rtu:// nor rtu+tcp://")
    except ValueError as error:
        raise InputError(f"device URL {url!r}: {error}; {_FORMS}") from None


def _socket(parts: SplitResult) -> tuple[Socket, int]:
    if not parts.hostname:
        raise ValueError("it names no host")
    if parts.query or parts.fragment:
        raise ValueError("nothing may follow the unit")
    parts.hostname.encode("idna")
    port = _whole("port", str(502 if parts.port is None else parts.port), 1, 65535)
    rtu = parts.scheme != "tcp"
    low, high = _SERIAL_UNITS if rtu else (0, 255)
    return Socket(parts.hostname, port, rtu), _whole("unit", parts.path.strip("/") or "1", low, high)


def _serial_line(parts: SplitResult) -> tuple[SerialLine, int]:
    com = re.fullmatch(r"/?(COM\d+)/?", parts.netloc + parts.path, re.IGNORECASE)
    if (not com and (parts.netloc or not parts.path)) or parts.fragment:
        raise ValueError("it needs the serial port's full path, so three slashes, or a name such as COM3")
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    for key, _ in pairs:
        if key not in _SERIAL_DEFAULTS:
            raise ValueError(f"{key!r} is no setting")
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a setting is given twice")
    given = _SERIAL_DEFAULTS | dict(pairs)
    parity = given["parity"].upper()
    if parity not in ("N", "E", "O", "NONE", "EVEN", "ODD"):
        raise ValueError(f"parity is {given['parity']!r}, not N, E or O")
    baud, stopbits = (
        _whole("baud", given["baud"], 300, 4_000_000),
        _whole("stopbits", given["stopbits"], 1, 2),
    )
    path = com[1].upper() if com else unquote(parts.path)
    return SerialLine(path, baud, parity[0], stopbits), _whole("unit", given["unit"], *_SERIAL_UNITS)


def _whole(what: str, text: str, low: int, high: int) -> int:
    if not (text.isascii() and text.isdigit() and low <= int(text) <= high):
        raise ValueError(f"{what} is {text!r}, not a whole number from {low} to {high}")
    return int(text)
