"""`pooled`: `ramp`, in boxes that an allocator moves and the checker proves."""

from filter.pooled import Pooled
from synthesis.kinds.kind import PROVEN, FilterKind, deferred
from synthesis.kinds.parts import SITE

KIND = FilterKind(
    name="pooled",
    law=Pooled,
    feedback=False,
    needs_angle=False,
    has_boxes=True,
    has_ramp=True,
    grant_judge=deferred("synthesis.check.ramp", "moving_loop"),
    covers=SITE,
    find=deferred("synthesis.pool", "find"),
    needs_solver=False,
    mend=None,
    check=deferred("synthesis.check.pooled", "check"),
    retrial=None,
    simulate_cycle=None,
    claims=deferred("synthesis.claims.boxes", "pooled"),
    evidence=PROVEN,
    auto_reason="it proves voltage, frequency and current in boxes that follow the commands",
    auto_passes_over=lambda data: bool(data.get("settles_slowly")),
    hardware_risk=None,
)
