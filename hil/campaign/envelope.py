"""What a campaign may do to a bench under one filter: the value of every level of a script."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from filter import Certificate
from hil.bench.bench import Safety
from hil.campaign.script import FULL, Columns, Mask, weather_dependent
from hil.user_code import UserCode
from plant.grid import Grid
from plant.network import Complex, Real
from synthesis.find import Certified
from synthesis.problem import LoadRange, Problem

_DIGITS = 6
_SMALLEST_FACTOR = 0.2

_Span = tuple[float, float, float]
"""The values at the levels −100, 0 and 100."""


@dataclass(frozen=True)
class RegisterSteps:
    """The step of each inverter's registers, in per unit and rad/s. Zero means no rounding."""

    measured: Real
    """Shape (4, inverters): v, ω, P and Q."""
    written: Real
    """Shape (2, inverters): Pset and Qset."""
    angle: Real = field(default_factory=lambda: np.zeros(1))
    takes_vf: Mask = field(default_factory=lambda: np.zeros(1, bool))
    """Such an inverter is sent a frequency and a voltage, so an error of its gains scales its set-points."""


@dataclass(frozen=True)
class Envelope:
    """It holds all that a worker needs to simulate a run."""

    problem: Problem
    certificate: Certificate | None
    """None with the filter off."""
    registers: RegisterSteps
    signals: Real
    """Shape (columns, 201): in per unit and rad/s, but sensor errors as multiples of tolerance."""
    traits: Real
    """Shape (4 × inverters, 201): factors on λp, λq and τ, then delays in seconds."""
    recover_s: float = Safety.recover_s
    boxes: tuple[Real, ...] = ()
    """Sequences in which an allocator moves the boxes. Each has shape (ticks, 2, commands): the least and the
    most of each set-point."""
    user_filter: UserCode | None = None

    def sequence_of(self, ancestor: int) -> int:
        """A run has the boxes of the fresh run that it descends from."""
        return zlib.crc32(ancestor.to_bytes(8)) % len(self.boxes)

    def boxes_of(self, ancestor: int) -> Real | None:
        return self.boxes[self.sequence_of(ancestor)] if self.boxes else None

    @property
    def recover_ticks(self) -> int:
        """For how many ticks after its last bad one an agent has no command."""
        return math.floor(max(self.recover_s / self.problem.link.period, 1.5) + 1e-9) + 1

    @property
    def wait_ticks(self) -> int:
        """For how many ticks the law holds still after a drop."""
        wait_s = 0 if self.certificate is None else self.certificate.data.get("wait_s", 0)
        return math.ceil(float(wait_s) / self.problem.link.period)

    @property
    def revert_ticks(self) -> int:
        """How many ticks after its last write a device returns to the safe set-point."""
        return math.ceil(self.problem.link.revert / self.problem.link.period - 1e-9)

    @property
    def filter(self) -> str:
        return "off" if self.certificate is None else self.certificate.filter

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.problem.grid)


def values(table: Real, levels: NDArray[np.int8]) -> Real:
    """Looks up levels of shape (rows of the table, any number)."""
    centres = np.arange(len(table))[:, None] * table.shape[1] + FULL
    found: Real = table.take(centres + levels)
    return found


def split_demands(grid: Grid, demands: Real) -> tuple[Complex, Real, Real]:
    """Each load's P + jQ; the tied sources' ω and voltage along the first axis; and each available power.

    Joined sources all take the first one's ω, since they would otherwise slip past each other.
    """
    both, count = demands.reshape(2, len(demands) // 2, demands.shape[1]), len(grid.loads)
    end = count + len(grid.ties())
    sources = both[:, count:end].copy()
    sources[0] = sources[0, :1]
    return both[0, :count] + 1j * both[1, :count], sources, both[0, end:]


def rounding(steps: Real) -> Callable[[Real], Real]:
    """Rounds arrays of shape (*steps.shape, runs). A step of zero becomes one too fine to matter."""
    step = np.maximum(steps, 1e-15)[..., None]
    return lambda exact: np.rint(exact / step) * step


def sensor_tolerances(problem: Problem) -> Real:
    """Shape (4, inverters): the largest errors of v, ω, P and Q, rounding included."""
    allowed = problem.tolerance
    return np.array(
        [
            (allowed.voltage, allowed.omega, allowed.power * unit.rating, allowed.power * unit.rating)
            for unit in problem.grid.inverters
        ]
    ).T


def enclose(
    problem: Problem,
    certified: Certified | None,
    registers: RegisterSteps,
    beyond: float = 1,
    recover_s: float = Safety.recover_s,
) -> Envelope:
    """The bench's declared ranges, cut to what the proof covers, and then stretched by `beyond`.

    Where the proof allows for late ticks, the delay goes as far as that.
    """
    units, link = problem.grid.inverters, problem.link
    proven = problem.load_ranges if certified is None else certified.proof.load_ranges
    certificate = None if certified is None else certified.certificate
    sensing = beyond if certified is None or certified.proof.covers_sensor_errors else beyond - 1
    tuning = beyond if certified is None or certified.proof.covers_mistuning else beyond - 1
    tolerances = sensor_tolerances(problem)
    room = np.maximum(sensing * tolerances - registers.measured / 2, 0)
    offsets = np.divide(room, tolerances, out=np.zeros_like(room), where=tolerances > 0)
    signals = [
        *((unit.p_range[0], unit.p_set, unit.p_range[1]) for unit in units),
        *((unit.q_range[0], unit.q_set, unit.q_range[1]) for unit in units),
        *_load_spans(problem, proven, beyond),
        *((-offset, 0.0, offset) for offset in np.floor(offsets.ravel() * 10**_DIGITS) / 10**_DIGITS),
        *[(-1.0, 0.0, 1.0)] * (2 * len(units)),
    ]
    shares = (problem.tolerance.droop, problem.tolerance.droop, problem.tolerance.tau)
    factors = [(max(1 - tuning * share, _SMALLEST_FACTOR), 1.0, 1 + tuning * share) for share in shares]
    cycle = None if certified is None else certified.proof.longest_cycle
    longest = max(link.delay, round((cycle or 0.0) - link.period, 12))
    delays = (0.0, link.delay, longest + (beyond - 1) * max(longest, link.period))
    traits = [span for span in (*factors, delays) for _ in units]
    return Envelope(problem, certificate, registers, _table(signals), _table(traits), recover_s)


def _load_spans(problem: Problem, proven: tuple[LoadRange, ...], beyond: float) -> list[_Span]:
    def span(nominal: float, declared: tuple[float, float], covered: tuple[float, float]) -> _Span:
        low, high = max(declared[0], covered[0]), min(declared[1], covered[1])
        below, above = ((beyond - 1) * (end - nominal) for end in declared)
        return min(low + below, nominal), nominal, max(high + above, nominal)

    loads = list(zip(problem.grid.loads, problem.load_ranges, proven, strict=True))
    sources = [problem.grid.sources[index] for index in problem.grid.ties()]
    shared = [source.omega_range for source in sources] or [(0.0, 0.0)]
    omegas = max(low for low, _ in shared), min(high for _, high in shared)
    available = weather_dependent(problem.grid).values()
    stretched = (span(nominal, (low, high), (low, high)) for low, nominal, high in available)
    return [
        *(span(load.power.real, declared.p, covered.p) for load, declared, covered in loads),
        *(span(source.omega, omegas, omegas) for source in sources),
        *((max(low, 0.0), nominal, high) for low, nominal, high in stretched),
        *(span(load.power.imag, declared.q, covered.q) for load, declared, covered in loads),
        *(span(source.voltage, source.voltage_range, source.voltage_range) for source in sources),
        *[(0.0, 0.0, 0.0)] * len(available),
    ]


def _table(spans: list[_Span]) -> Real:
    """Values are rounded to read well in a scenario file, but never out of their span."""
    levels = np.arange(-FULL, FULL + 1)
    table = np.array(
        [
            np.clip(np.interp(levels, (-FULL, 0, FULL), span).round(_DIGITS), span[0], span[2])
            for span in spans
        ]
    )
    table[:, FULL] = [span[1] for span in spans]
    return table
