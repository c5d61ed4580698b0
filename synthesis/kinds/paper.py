"""`paper`: Kundu and Kalsi's barrier filter, which is proven in continuous time only."""

from filter.paper import make_law
from synthesis.kinds.kind import PROVEN, FilterKind, deferred
from synthesis.kinds.parts import BASIC, parts

KIND = FilterKind(
    name="paper",
    law=make_law,
    feedback=True,
    needs_angle=True,
    has_boxes=False,
    has_ramp=False,
    grant_judge=None,
    covers=BASIC | parts(Limits="angle"),
    find=deferred("synthesis.paper", "find"),
    needs_solver=True,
    mend=None,
    check=deferred("synthesis.check.paper", "check"),
    retrial=None,
    simulate_cycle=deferred("synthesis.paper.timing", "measure"),
    claims=deferred("synthesis.claims.paper", "claims"),
    evidence=PROVEN,
    auto_reason=None,
    auto_passes_over=None,
    hardware_risk="whose proof is for continuous time and exact measurements",
)
