"""`sampled`: barriers on voltage and frequency that allow for the period and delay, and an overload guard."""

from filter.sampled import make_law
from synthesis.kinds.kind import PROVEN, FilterKind, Retrial, deferred
from synthesis.kinds.parts import BASIC

KIND = FilterKind(
    name="sampled",
    law=make_law,
    feedback=True,
    needs_angle=False,
    has_boxes=False,
    has_ramp=False,
    grant_judge=None,
    covers=BASIC,
    find=deferred("synthesis.sampled", "find"),
    needs_solver=False,
    mend=deferred("synthesis.sampled", "mend"),
    check=deferred("synthesis.check.sampled", "check"),
    retrial=Retrial(deferred("synthesis.sampled", "retry_guards"), deferred("synthesis.sampled", "outdated")),
    simulate_cycle=None,
    claims=deferred("synthesis.claims.sampled", "claims"),
    evidence=PROVEN,
    auto_reason="sampled can be certified at this bench's period and delay",
    auto_passes_over=None,
    hardware_risk="whose feedback can drive a swing on a device slower than the bench says",
)
