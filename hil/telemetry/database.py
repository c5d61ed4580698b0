"""Writes lines to InfluxDB: by the 2.x route, or by the 1.x route on a server that lacks it."""

from __future__ import annotations

import json
import os
import re
import time
from base64 import b64encode
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any, Self

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from influxdb_client.service.write_service import WriteService
from urllib3.exceptions import HTTPError, ProtocolError

from hil.telemetry.influx import Credentials, InfluxTarget
from hil.telemetry.text import printable

TIMEOUT_S = 15
_LARGEST_BODY = 1_000_000
"""Bytes. A little under what nginx takes by default."""
_SMALL_BODY = 32_000
_TOO_LARGE = 413
_BAD_POINTS = (400, _TOO_LARGE, 422)
_MALFORMED_LOGIN = "Authorization header was malformed"
"""InfluxDB 3 answers so, with HTTP 400, to a token that holds a space."""
_NAME_ON_3 = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_CHECK_NAME = (
    'on InfluxDB 3 a database\'s name has up to 64 ASCII letters, digits, "_" and "-", '
    "and begins with a letter or digit"
)
_CHECK_SPACE = "DROOPGUARD_INFLUX_TOKEN holds a space, which no generated token does; copy it again"
_CHECK_CREDENTIALS = (
    "check DROOPGUARD_INFLUX_TOKEN and DROOPGUARD_INFLUX_ORG, "
    "or DROOPGUARD_INFLUX_USERNAME and DROOPGUARD_INFLUX_PASSWORD"
)


class WriteFailed(Exception):
    """The message follows the words "InfluxDB at URL"."""

    def __init__(self, message: str, status: int = 0, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.status = status
        """Of the HTTP answer; 0 if none came."""
        self.wait_s = wait_s
        """How long the server asked to be left alone, by Retry-After."""

    @property
    def bad_points(self) -> bool:
        """The server will never take these lines, though it may take others."""
        return self.status in _BAD_POINTS and _MALFORMED_LOGIN not in str(self)

    @property
    def outage(self) -> bool:
        return self.status in (0, 408, 429) or self.status >= 500


class _HungUp(WriteFailed):
    """A server that refuses a body by its size may close before its answer can be read."""


class Database:
    def __init__(self, target: InfluxTarget) -> None:
        self._name = target.database
        self._login = login = Credentials.from_environment()
        self._most_bytes = _LARGEST_BODY
        self.created = False
        """The database was not there, so it holds nothing from before."""
        # A token may be 1.x's "user:password". Servers before 1.8 take that only as basic authentication.
        pair = login.token or (login.username and f"{login.username}:{login.password}")
        self._basic = b64encode(pair.encode(errors="surrogateescape")).decode() if ":" in pair else ""
        self._old_route = bool(login.username and not login.token)
        self._client: Any = InfluxDBClient(
            target.server,
            token=login.token,
            timeout=TIMEOUT_S * 1000,
            retries=False,
            ssl_ca_cert=os.environ.get("DROOPGUARD_INFLUX_CA_FILE") or None,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def write(self, lines: Sequence[str]) -> None:
        """Returns once the server has stored them all. Raises WriteFailed otherwise."""
        self.drain(deque(lines))

    def drain(self, lines: deque[str]) -> None:
        """As `write`, in requests that the server takes. Lines leave once stored, or refused for good."""
        while lines:
            batch = self._batch(lines)
            body = b"\n".join(batch)
            try:
                self._store(body)
            except WriteFailed as failure:
                hung_up = isinstance(failure, _HungUp) and len(body) > _SMALL_BODY
                if len(batch) > 1 and (failure.status == _TOO_LARGE or hung_up):
                    self._most_bytes = len(body) // 2
                    continue
                if failure.bad_points:
                    _drop(lines, len(batch))
                raise
            _drop(lines, len(batch))

    def _batch(self, lines: deque[str]) -> list[bytes]:
        batch: list[bytes] = []
        size = 0
        for line in map(str.encode, lines):
            size += len(line) + 1
            if batch and size > self._most_bytes:
                break
            batch.append(line)
        return batch

    def _store(self, body: bytes) -> None:
        try:
            self._write_by_either_route(body)
        except WriteFailed as failure:
            if "database not found" not in str(failure):
                raise
            self._create()
            self.created = True
            self._write_by_either_route(body)

    def _write_by_either_route(self, body: bytes) -> None:
        if self._old_route:
            self._write(body, old_route=True)
            return
        try:
            self._write(body, old_route=False)
        except WriteFailed as failure:
            # From 1.8 on, 1.x has this route, but finds no login in a "user:password" that holds a space.
            is_unparsed = bool(self._basic) and " " in self._login.token and "unable to parse" in str(failure)
            if "404 page not found" not in str(failure) and not is_unparsed:
                raise
            self._old_route = True
            self._write(body, old_route=True)

    def _write(self, body: bytes, old_route: bool) -> None:
        with self._explained():
            if old_route:
                _, status, _ = self._post("/write", {"db": self._name, "precision": "ns"}, body)
            else:
                service: Any = WriteService(self._client.api_client)  # type: ignore[no-untyped-call]
                _, status, _ = service.post_write_with_http_info(
                    org=self._login.org or "-", bucket=self._name, body=body, precision="ns"
                )
        if status != 204:
            raise WriteFailed(f"answered a write with HTTP {status}, so it is not InfluxDB", status)

    def _create(self) -> None:
        quoted = self._name.replace('"', '\\"')
        with self._explained("has no such database, and refused to create it"):
            self._post("/query", {"q": f'CREATE DATABASE "{quoted}"'}, b"")

    def _post(self, path: str, query: dict[str, str], body: bytes) -> Any:
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        if self._basic:
            self._client.api_client.set_default_header("Authorization", f"Basic {self._basic}")
        return self._client.api_client.call_api(
            path, "POST", query_params=list(query.items()), header_params=headers, body=body
        )

    @contextmanager
    def _explained(self, refusal: str = "refused a write") -> Iterator[None]:
        try:
            yield
        except ApiException as error:
            answer = self._without_secrets(_message(error))
            if not error.status:
                raise WriteFailed(f"cannot be reached ({answer})") from None
            message = f"{refusal} (HTTP {error.status}: {answer}){self._advice(error.status, answer)}"
            raise WriteFailed(message, error.status, _retry_after_s(error.headers or {})) from None
        except (HTTPError, OSError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
            kind = _HungUp if isinstance(error, ProtocolError) else WriteFailed
            raise kind(f"cannot be reached ({self._without_secrets(str(cause))})") from None

    def _advice(self, status: int, answer: str) -> str:
        if status in (401, 403) or "organi" in answer or _MALFORMED_LOGIN in answer:
            has_space = " " in self._login.token and not self._basic
            return f"; {_CHECK_SPACE if has_space else _CHECK_CREDENTIALS}"
        if status == _TOO_LARGE:
            return "; even a single point is more than it, or a proxy before it, takes"
        if status in _BAD_POINTS and "name" in answer and not _NAME_ON_3.fullmatch(self._name):
            return f"; {_CHECK_NAME}"
        return ""

    def _without_secrets(self, text: str) -> str:
        for secret in filter(None, (self._basic, self._login.token, self._login.password)):
            text = text.replace(secret, "***")
        return printable(text.strip())[:300]


def _drop(lines: deque[str], count: int) -> None:
    for _ in range(count):
        lines.popleft()


def _retry_after_s(headers: Any) -> float:
    """The header holds seconds, or a date on the server's clock."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    with suppress(ValueError, OverflowError):
        if then := parsedate_tz(text):
            now = parsedate_tz(headers.get("Date", ""))
            return max(mktime_tz(then) - (mktime_tz(now) if now else time.time()), 0.0)
    return 0.0


def _message(error: Any) -> str:
    body = error.body or error.reason or ""
    text = body.decode(errors="replace") if isinstance(body, bytes) else str(body)
    with suppress(ValueError, AttributeError, RecursionError):
        found = json.loads(text)
        return str(found.get("message") or found.get("error") or text)
    return text
