"""Where the broker is, and how to log in. Secrets come from the environment alone."""

from __future__ import annotations

import os
import ssl
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from hil.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PREFIX = "DROOPGUARD_MQTT_"


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def for_coordinator(self) -> BrokerAddress:
        """Where agents and coordinator share a process, the coordinator may have a login of its own."""
        if username := _setting("COORDINATOR_USERNAME"):
            return replace(self, username=username, password=_setting("COORDINATOR_PASSWORD"))
        return self

    @staticmethod
    def parse(url: str) -> BrokerAddress:
        if "@" in url or "?" in url:
            raise InputError(
                f"--broker takes no credentials or options; set {_PREFIX}USERNAME and {_PREFIX}PASSWORD"
            )
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
            if not host or parts.scheme not in _PORTS or parts.path.strip("/"):
                raise ValueError
            host.encode("idna")
        except (ValueError, KeyError):
            raise InputError(
                f"--broker: {url!r} is not of the form mqtt://HOST:PORT or mqtts://HOST:PORT"
            ) from None
        if parts.scheme == "mqtt" and (_setting("CA_FILE") or _setting("CERT_FILE")):
            raise InputError(
                f"--broker: {_PREFIX}CA_FILE or _CERT_FILE is set, but mqtt:// has no TLS; use mqtts://"
            )
        if _setting("PASSWORD") and not _setting("USERNAME"):
            raise InputError(f"{_PREFIX}PASSWORD is set, but {_PREFIX}USERNAME is not")
        tls = _tls_context() if parts.scheme == "mqtts" else None
        return BrokerAddress(host, port, tls, _setting("USERNAME"), _setting("PASSWORD"))


def tls_advice(error: str) -> str:
    """What to add to OpenSSL's words about the broker's certificate, if anything."""
    words = error.lower()
    if "certificate verify failed" not in words:
        return ""
    if any(lack in words for lack in ("key usage", "key identifier", "basic constraints")):
        cause = (
            "Python 3.13 and later check certificates strictly: the authority needs keyUsage and a critical "
            "basicConstraints, and the broker's certificate an authorityKeyIdentifier"
        )
    elif "mismatch" in words:
        cause = "The broker's certificate must have the host of --broker in its subjectAltName"
    elif "issuer" in words or "signed" in words:
        cause = f"Set {_PREFIX}CA_FILE to the authority that signed the broker's certificate"
    else:
        return ""
    return f". {cause}. docs/how-to/secure-the-broker.md has a recipe"


def _setting(name: str) -> str | None:
    return os.environ.get(_PREFIX + name) or None


def _tls_context() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=_setting("CA_FILE"))
    except OSError as error:
        raise InputError(f"{_PREFIX}CA_FILE: cannot load {_setting('CA_FILE')}: {error}") from None
    if certificate := _setting("CERT_FILE"):
        try:
            context.load_cert_chain(certificate, _setting("KEY_FILE"))
        except OSError as error:
            raise InputError(
                f"{_PREFIX}CERT_FILE and _KEY_FILE: cannot load {certificate}: {error}"
            ) from None
    return context
