"""Gets a bench its certificate: from a file, from the cache, or by search. Each is checked every time."""

from __future__ import annotations

import hashlib
import os
import sys
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import synthesis
from filter import Certificate, CertificateError
from hil.bench.bench import Bench
from hil.errors import Disproved, InputError
from hil.files.limits import MOST_CERTIFICATE_BYTES
from hil.files.output import write_file
from hil.files.shell import command_line
from hil.files.text import read_json_text, read_text
from hil.telemetry.text import warn
from synthesis.check import FalseCertificate
from synthesis.find import Certified, certify, choose
from synthesis.kinds import FilterKind, check, kind_of
from synthesis.kinds.kind import Retrial
from synthesis.problem import NoCertificate, Problem
from synthesis.stability import stability
from synthesis.work import Work

FilterChoice = str
"""The name of a kind of filter, "auto" or "off"."""
_FEW_BUSES = 100
"""A larger bench is not simulated to explain a refusal, since that would take long."""
_MOST_FOR_ONE_CORE = 500
"""Inverters and buses. The matrices of a larger bench gain from BLAS threads."""


def obtain(
    bench: Bench,
    filter: FilterChoice,
    path: Path | None = None,
    work: Work | None = None,
    together: bool = False,
) -> Certified | None:
    """None stands for no filter. `together` says that one run holds every agent."""
    if path is not None:
        certificate = read_certificate(path)
        if filter not in ("auto", certificate.filter):
            raise InputError(f"{path} is a {certificate.filter} certificate, but --filter is {filter}")
        return verify(bench, certificate, path)
    return None if filter == "off" else obtain_filter(bench, filter, work, together)


def obtain_filter(bench: Bench, filter: str, work: Work | None = None, together: bool = False) -> Certified:
    try:
        return choose(
            bench.problem,
            filter,
            lambda kind: cached_or_found(bench.problem, kind, work),
            not bench.hardware,
            together,
        )
    except NoCertificate as error:
        lines = (f"{bench.path}: no certificate was found: {error}", *_advice(bench, filter))
        raise InputError("\n".join(lines)) from None


def _advice(bench: Bench, filter: str) -> Iterator[str]:
    """Only what is quick to find. Trying changes takes a search for each."""
    from synthesis.advice.refusal import load_step

    problem = bench.problem
    if (filter == "auto" or kind_of(filter).has_boxes) and not stability(problem).refusal:
        if len(problem.grid.live_buses()) <= _FEW_BUSES and (words := load_step(problem)):
            yield words
        command = command_line("advise", bench.path, *(() if filter == "auto" else ("--filter", filter)))
        yield f"`{command}` tries changes to the bench, and the other filters."


def read_certificate(path: Path) -> Certificate:
    try:
        kind_of(certificate := Certificate.from_json(read_json_text(path, MOST_CERTIFICATE_BYTES)))
    except CertificateError as error:
        raise InputError(f"{path}: {error}") from None
    return certificate


def verify(bench: Bench, certificate: Certificate, path: Path) -> Certified:
    """The result carries the checker's claims, whatever the file said."""
    foreign = certificate.fingerprint != bench.problem.fingerprint()
    origin = (
        f"was made for another bench than {bench.path}, or for another version of it ({certificate.bench!r})"
    )
    try:
        proof = check(bench.problem, certificate)
    except FalseCertificate as error:
        failed = kind_of(certificate).evidence.failed
        raise Disproved(f"{path} {failed}: {error}" + (f"\nIt {origin}." if foreign else "")) from None
    if foreign:
        command = command_line("synth", bench.path, "--from", path, "--out", f"{path.stem}-new.json")
        raise Disproved(f"{path} {origin}. To carry over what still holds: {command}")
    if retrial := kind_of(certificate).retrial:
        certificate = replace(certificate, data=_retried(bench.problem, certificate, path, retrial))
    reason = kind_of(certificate).qualified(f"it is the filter of {path.name}")
    return Certified(replace(certificate, claims=proof.claims), proof, reason)


def _retried(problem: Problem, certificate: Certificate, path: Path, retrial: Retrial) -> Mapping[str, Any]:
    """What the checker cannot prove of a certificate from a file is simulated on the bench again, once."""
    found = cached(problem, certificate.filter)
    if found and found.certificate.data == certificate.data:
        return certificate.data
    digest = hashlib.sha256(certificate.to_json().encode()).hexdigest()[:32]
    kept = _cache_path(problem, certificate.filter).with_suffix(f".{digest}.tried")
    try:
        check(problem, tried := read_certificate(kept))
    except (InputError, FalseCertificate):
        try:
            with threadpool_limits(1):
                tried = replace(certificate, data=retrial.run(problem, certificate.data, Work()))
        except FalseCertificate as error:
            raise Disproved(f"{path} is refused: {error}") from None
        _keep(kept, tried.to_json())
    if advice := retrial.warning(tried.data):
        warn(f"{path} {advice}")
    return tried.data


def cached_or_found(problem: Problem, kind: FilterKind, work: Work | None) -> Certified:
    """Raises `NoCertificate`."""
    return cached(problem, kind.name) or _search(problem, kind.name, work)


def cached(problem: Problem, name: str) -> Certified | None:
    path = _cache_path(problem, name)
    try:
        certificate = replace(read_certificate(path), bench=problem.name, fingerprint=problem.fingerprint())
        proof = check(problem, certificate)
    except (InputError, FalseCertificate):
        return None
    if certificate.filter != name:
        return None
    return Certified(replace(certificate, claims=proof.claims), proof, "it was asked for")


def _search(problem: Problem, name: str, work: Work | None) -> Certified:
    """A refusal is kept too, or `auto` would seek its reasons again before every run under `box`."""
    from loky import cpu_count

    path = _cache_path(problem, name)
    # The words of a refusal have the bench's own units, which its fingerprint leaves out.
    refusal = path.with_suffix(f".{zlib.crc32(repr(problem.si).encode()):08x}.refused")
    with suppress(InputError):
        if (reason := read_text(refusal)).strip():  # A power cut can leave the file empty.
            raise NoCertificate(reason)
    try:
        large = len(problem.grid.inverters) + len(problem.grid.live_buses()) > _MOST_FOR_ONE_CORE
        with threadpool_limits(cpu_count() if large else 1):
            certified = certify(problem, name, work)
    except NoCertificate as error:
        _keep(refusal, str(error))
        raise
    _keep(path, certified.certificate.to_json())
    return certified


def _keep(path: Path, text: str) -> None:
    try:
        write_file(path, text)
    except InputError as error:
        print(f"note: the search is not cached: {error}. DROOPGUARD_CACHE names the folder.", file=sys.stderr)


def _cache_path(problem: Problem, name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("DROOPGUARD_CACHE") or Path(home) / "droopguard")
    return folder / f"{name}-{problem.fingerprint()[:32]}-{_search_digest()}.json"


@cache
def _search_digest() -> str:
    """So that a release with a better search does not go on using what an older one found."""
    search = Path(synthesis.__file__).parent
    sources = [path for part in (search, search.with_name("filter")) for path in sorted(part.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
