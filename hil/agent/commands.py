"""Decides which commands count.

Age is judged on the agent's clock alone: each status carries a token that holds the agent's session
and its time, and a command must quote one. So the clocks of two hosts never have to agree, and no
command made before a restart is taken after it.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

from hil.files.limits import MOST_COMMANDS_PER_S
from hil.messaging.bus import Message
from hil.messaging.topics import FORMAT

MOST_BYTES = 1024
_MOST_SOURCES = 64
_KEYS = {"format", "seq", "token", "source", "p_pu", "q_pu"}
_SWITCH_KEYS = {"format", "seq", "token", "source", "closed"}


class Refusal(Exception):
    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, slots=True)
class Command:
    seq: int
    p: float | None
    q: float | None


class Gate:
    def __init__(self, session: str, ttl_s: float) -> None:
        self._session, self._ttl_s = session, ttl_s
        self._last: dict[str, tuple[int, float]] = {}
        """By source: the seq of its last command, and when that arrived."""
        self._allowance, self._allowance_s = float(MOST_COMMANDS_PER_S), 0.0
        self._oldest_ms = 0

    def token(self, now: float) -> str:
        return f"{self._session}:{math.floor(now * 1000)}"

    def refuse_tokens_before(self, time_s: float) -> None:
        """A command that was made before a stop was cleared must not take effect after it."""
        self._oldest_ms = math.floor(time_s * 1000)

    def admit(self, message: Message, now: float) -> Command:
        """Raises `Refusal` for anything but a fresh, well-formed command that follows the last."""
        fields, seq, source = self._open(message, now, _KEYS)
        command = Command(seq, _number(fields, "p_pu"), _number(fields, "q_pu"))
        if command.p is None and command.q is None:
            raise Refusal("malformed", 'a command needs "p_pu", "q_pu" or both')
        self._check_age(fields.get("token"), now)
        self._check_order(source, seq, now)
        return command

    def admit_switch(self, message: Message, now: float) -> tuple[int, bool]:
        """The same for a command to a switch. Gives its `seq`, and whether it is to close."""
        fields, seq, source = self._open(message, now, _SWITCH_KEYS)
        if not isinstance(closed := fields.get("closed"), bool):
            raise Refusal("malformed", '"closed" must be true or false')
        self._check_age(fields.get("token"), now)
        self._check_order(source, seq, now)
        return seq, closed

    def _open(self, message: Message, now: float, keys: set[str]) -> tuple[dict[str, Any], int, str]:
        self._spend(now)
        if message.retained:
            raise Refusal("retained", "a command kept by the broker was refused; publish without retain")
        fields = _fields(message.payload, keys)
        seq, source = fields.get("seq"), fields.get("source", "")
        if type(seq) is not int or not 0 <= seq < 2**53:
            raise Refusal("malformed", '"seq" must be a whole number from 0 to 2^53 - 1')
        if not isinstance(source, str):
            raise Refusal("malformed", '"source" must be a string')
        return fields, seq, source

    def _spend(self, now: float) -> None:
        earned = (now - self._allowance_s) * MOST_COMMANDS_PER_S
        self._allowance, self._allowance_s = min(self._allowance + earned, MOST_COMMANDS_PER_S), now
        if self._allowance < 1:
            raise Refusal(
                "flood", f"more than {MOST_COMMANDS_PER_S} commands a second; the excess is refused"
            )
        self._allowance -= 1

    def _check_age(self, token: object, now: float) -> None:
        session, _, stamp = token.partition(":") if isinstance(token, str) else ("", "", "")
        if not stamp.isdecimal() or len(stamp) > 18:
            raise Refusal("malformed", '"token" must be copied from this agent\'s latest status')
        if session != self._session:
            raise Refusal("expired", "the token is from another agent, or from before this one started")
        age = now - int(stamp) / 1000
        if age < -1e-6:
            raise Refusal("malformed", "the token is not one that this agent has issued")
        if int(stamp) < self._oldest_ms:
            raise Refusal("stopped", "the token is from before the emergency stop was cleared")
        if age > self._ttl_s:
            raise Refusal("expired", f"the token is {age:.1f} s old; the limit is {self._ttl_s:g} s")

    def _check_order(self, source: str, seq: int, now: float) -> None:
        # After a silence as long as the token's life, every earlier command has expired, so a source
        # may count afresh: a coordinator that restarts is not locked out.
        self._last = {name: last for name, last in self._last.items() if now - last[1] <= self._ttl_s}
        if source in self._last:
            last = self._last[source][0]
            if seq == last:
                raise Refusal("repeated", f"command {seq} came again")
            if seq < last:
                raise Refusal("out_of_order", f"command {seq} came after command {last}")
        elif len(self._last) >= _MOST_SOURCES:
            raise Refusal("flood", f"more than {_MOST_SOURCES} sources are commanding at once")
        self._last[source] = seq, now


def _fields(payload: bytes, keys: set[str]) -> dict[str, Any]:
    if len(payload) > MOST_BYTES:
        raise Refusal(
            "oversized", f"a command of {len(payload)} bytes was refused; the limit is {MOST_BYTES}"
        )
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise Refusal("malformed", f"a command is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise Refusal("malformed", "a command must be a JSON object")
    if unknown := fields.keys() - keys:
        raise Refusal(
            "malformed", f"unknown key {min(unknown)[:40]!a}; a command takes {', '.join(sorted(keys))}"
        )
    if fields.get("format", FORMAT) != FORMAT:
        raise Refusal("malformed", f"this agent reads commands of format {FORMAT}")
    return fields


def _number(fields: dict[str, Any], key: str) -> float | None:
    value = fields.get(key)
    if value is None:
        return None
    if type(value) not in (int, float):
        raise Refusal("malformed", f'"{key}" must be a number')
    if not abs(value) < 1e30:
        raise Refusal("not_finite", f'"{key}" is NaN, infinite or beyond 1e30')
    return float(value)
