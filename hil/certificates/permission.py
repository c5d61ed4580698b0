"""What may be armed, and what the user must be warned of, given the bench and its certificate."""

from __future__ import annotations

from threadpoolctl import threadpool_limits

from hil.bench.bench import Bench
from hil.errors import InputError
from synthesis.find import Certified
from synthesis.work import Work


def require_consent(unfiltered: bool, armed: bool, allow_unfiltered: bool) -> None:
    if unfiltered and armed and not allow_unfiltered:
        raise InputError(
            "--arm with --filter off sends commands to hardware unchecked. "
            "If that is meant, add --allow-unfiltered."
        )


def timing_warnings(bench: Bench, certified: Certified | None, armed: bool) -> list[str]:
    """Warns of a link slower than the proof covers. If simulation does not bear it either, refuses to arm."""
    cycle = bench.problem.link.period + bench.problem.link.delay
    if (
        certified is None
        or certified.proof.longest_cycle is None
        or cycle <= certified.proof.longest_cycle + 1e-9
    ):
        return []
    proven, data = certified.proof.longest_cycle, certified.certificate.data
    # The checker cannot prove the stored figure, so it never permits a write.
    found = _measured_cycle(bench, certified) if armed else data.get("measured_cycle_s")
    measured = float(found) if isinstance(found, int | float) else 0.0
    warning = (
        f"period plus delay is {cycle * 1e3:g} ms. The {certified.certificate.filter} certificate is proven "
        + (f"up to {proven * 1e3:.3g} ms" if proven else "for continuous time only")
        + (", and" if armed else ", and says, unchecked, that it")
        + f" was measured in simulation to hold up to {measured * 1e3:.3g} ms"
    )
    if cycle <= measured + 1e-9:
        return [warning]
    if armed:
        raise InputError(f"--arm is refused: {warning}. Use --filter auto, or a faster link.")
    return [f"{warning}, so its sets may be left"]


def _measured_cycle(bench: Bench, certified: Certified) -> float:
    if (simulate := certified.kind.simulate_cycle) is None:
        return 0.0
    with threadpool_limits(1):
        return simulate(bench.problem, certified.certificate.data, Work().progress)
