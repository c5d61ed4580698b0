"""A certificate as data, and its JSON form."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

FORMAT = 1


class CertificateError(ValueError):
    """The text is not a certificate that this release can read."""


@dataclass(frozen=True)
class Claims:
    """What a certificate says, in sentences. They are made from the checker's facts, and never trusted."""

    proven: tuple[str, ...] = ()
    guarded: tuple[str, ...] = ()
    """Watched or acted on, but not proven."""
    assumes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Certificate:
    filter: str
    bench: str
    fingerprint: str
    """Of everything in the bench that a proof can depend on."""
    claims: Claims
    data: Mapping[str, Any]
    """The filter's own numbers, as JSON values."""

    def digest(self) -> str:
        """Equal for certificates that have the same filter, bench and numbers."""
        text = json.dumps([self.filter, self.fingerprint, self.data], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def to_json(self) -> str:
        head = {"format": FORMAT, "filter": self.filter, "bench": self.bench, "fingerprint": self.fingerprint}
        return (
            json.dumps({**head, **asdict(self.claims), "data": self.data}, indent=1, allow_nan=False) + "\n"
        )

    @staticmethod
    def from_json(text: str) -> Certificate:
        try:
            found = json.loads(text, parse_constant=_refuse_constant)
        except (ValueError, RecursionError) as error:
            raise CertificateError(f"it is not valid JSON: {error}") from None
        if not isinstance(found, dict) or "format" not in found:
            raise CertificateError('it is not a certificate: it has no "format"')
        if found["format"] != FORMAT:
            raise CertificateError(f"it has format {found['format']!r}; this release reads format {FORMAT}")
        for key, kind in {"filter": str, "bench": str, "fingerprint": str, "data": dict}.items():
            if not isinstance(found.get(key), kind):
                raise CertificateError(f'"{key}" is missing or has the wrong type')
        claims = Claims(*(_sentences(found, key) for key in ("proven", "guarded", "assumes")))
        return Certificate(found["filter"], found["bench"], found["fingerprint"], claims, found["data"])


def _sentences(found: Mapping[str, Any], key: str) -> tuple[str, ...]:
    sentences = found.get(key)
    if not isinstance(sentences, list) or not all(isinstance(sentence, str) for sentence in sentences):
        raise CertificateError(f'"{key}" must be a list of sentences')
    return tuple(sentences)


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number")
