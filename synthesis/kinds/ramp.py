"""`ramp`: a wide fixed box, in which moves are slowed."""

from filter.ramp import Ramp
from synthesis.kinds.kind import PROVEN, FilterKind, deferred
from synthesis.kinds.parts import SITE

KIND = FilterKind(
    name="ramp",
    law=Ramp,
    feedback=False,
    needs_angle=False,
    has_boxes=True,
    has_ramp=True,
    grant_judge=None,
    covers=SITE,
    find=deferred("synthesis.ramp", "find"),
    needs_solver=False,
    mend=None,
    check=deferred("synthesis.check.ramp", "check"),
    retrial=None,
    simulate_cycle=None,
    claims=deferred("synthesis.claims.boxes", "ramp"),
    evidence=PROVEN,
    auto_reason="it proves voltage, frequency and current in a fixed box, with no allocator",
    auto_passes_over=None,
    hardware_risk=None,
)
