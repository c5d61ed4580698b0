"""Who may use the page.

The operator's browser also visits other sites. Checking Origin keeps their scripts from acting on the page,
and checking Host keeps them from reaching it through a name of their own that resolves to this host.
"""

from __future__ import annotations

import ipaddress
import os
import secrets
import socket
from urllib.parse import urlsplit

from hil.devices.url import Socket
from hil.errors import InputError

TOKEN_VARIABLE = "DROOPGUARD_LIVE_TOKEN"
_SHORTEST_TOKEN = 16


def page_url(where: Socket) -> str:
    address = _ip_address(where.host)
    host = socket.gethostname() if address and address.is_unspecified else where.host
    return f"http://{f'[{host}]' if ':' in host else host}:{where.port}/"


class Access:
    """Raises `InputError` for an address beyond loopback, unless a token is set."""

    def __init__(self, where: Socket) -> None:
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        self._loopback = _is_loopback(where.host)
        if not self._loopback and not self._token:
            raise InputError(
                f"a live page on {where.host} can be reached from other computers, so it needs a token. Set "
                f"{TOKEN_VARIABLE} to a secret of {_SHORTEST_TOKEN} characters or more, or give only a port."
            )
        if self._token and len(self._token) < _SHORTEST_TOKEN:
            raise InputError(f"{TOKEN_VARIABLE} is too short. Use {_SHORTEST_TOKEN} characters or more.")
        self._names = {where.host.lower(), (own := socket.gethostname().lower()), f"{own}.local"}
        self.cookie_name = f"droopguard-{where.port}"
        self.session = secrets.token_urlsafe(32)
        """The cookie of a browser that gave the token. It is worthless once this process has ended."""

    def known_host(self, header: str) -> bool:
        """Any port is accepted, since an SSH tunnel may change it."""
        try:
            name = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        if self._loopback or _is_loopback(name):
            return _is_loopback(name)
        return name in self._names or _ip_address(name) is not None

    @staticmethod
    def same_origin(origin: str | None, host: str) -> bool:
        """A browser names the origin of every POST and WebSocket. Other programs need not."""
        return origin is None or origin.lower() in (f"http://{host.lower()}", f"https://{host.lower()}")

    def is_token(self, given: str) -> bool:
        return _equal(given.strip(), self._token)

    def admits(self, cookie: str, authorization: str) -> bool:
        return (
            not self._token or _equal(cookie, self.session) or _equal(authorization, f"Bearer {self._token}")
        )


def _equal(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def _ip_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _ip_address(name)
    return address.is_loopback if address else name.lower() == "localhost"
