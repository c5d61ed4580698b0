"""Where points go: the `--influx` URL, and the credentials in the environment."""

from __future__ import annotations

import os
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from hil.errors import InputError

_EXAMPLE = "Write it as http://host:8086/DATABASE"


@dataclass(frozen=True)
class InfluxTarget:
    server: str
    """Scheme, host, port, and the path at which a proxy serves InfluxDB, if any."""
    database: str
    """On InfluxDB 2, the bucket."""

    @staticmethod
    def parse(url: str) -> InfluxTarget:
        """No message repeats the URL, since a mistyped one may hold a secret."""
        if any(mark in url for mark in "@?#"):
            raise InputError(
                f"--influx: the URL must hold no credentials and no options. {_EXAMPLE}, and set "
                "DROOPGUARD_INFLUX_TOKEN, or DROOPGUARD_INFLUX_USERNAME and DROOPGUARD_INFLUX_PASSWORD."
            )
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not url.isprintable() or " " in parts.netloc:
            raise InputError(f"--influx: the URL's scheme, host or port is not valid. {_EXAMPLE}.")
        prefix, _, last = parts.path.rstrip("/").rpartition("/")
        database = unquote(last)
        if not database:
            raise InputError(f"--influx: the URL names no database. {_EXAMPLE}.")
        if not database.isprintable() or any(mark in database for mark in "/\\"):
            raise InputError("--influx: a database's name cannot hold a slash or a control character.")
        Credentials.from_environment()
        return InfluxTarget(f"{parts.scheme}://{parts.netloc}{prefix}", database)

    def __str__(self) -> str:
        return f"{self.server}/{quote(self.database)}"


@dataclass(frozen=True, repr=False)
class Credentials:
    """Empty where the variable is not set."""

    token: str
    org: str
    username: str
    password: str

    @staticmethod
    def from_environment() -> Credentials:
        token, org, username, password = (
            os.environ.get(f"DROOPGUARD_INFLUX_{name}", "")
            for name in ("TOKEN", "ORG", "USERNAME", "PASSWORD")
        )
        token = token.strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("DROOPGUARD_INFLUX_TOKEN holds a character that no token has. Copy it again.")
        if token.lower().startswith(("token ", "bearer ")):
            raise InputError(
                f'DROOPGUARD_INFLUX_TOKEN begins with "{token.split()[0]}", which belongs to an HTTP header. '
                "Give only what follows it."
            )
        if ":" in username:
            raise InputError(
                'DROOPGUARD_INFLUX_USERNAME holds a ":", which HTTP takes for the end of the name.'
            )
        if bool(username) != bool(password):
            raise InputError(
                "Set both DROOPGUARD_INFLUX_USERNAME and DROOPGUARD_INFLUX_PASSWORD, or neither."
            )
        return Credentials(token, org, username, password)
