"""`box`: fixed bounds round the nominal set-points."""

from filter.box import make_law
from synthesis.kinds.kind import PROVEN, FilterKind, deferred
from synthesis.kinds.parts import STANDARD

KIND = FilterKind(
    name="box",
    law=make_law,
    feedback=False,
    needs_angle=False,
    has_boxes=True,
    has_ramp=False,
    grant_judge=None,
    covers=STANDARD,
    find=deferred("synthesis.box", "find"),
    needs_solver=False,
    mend=None,
    check=deferred("synthesis.check.box", "check"),
    retrial=None,
    simulate_cycle=None,
    claims=deferred("synthesis.claims.boxes", "box"),
    evidence=PROVEN,
    auto_reason="it proves voltage, frequency and current in a narrow box, at any delay",
    auto_passes_over=None,
    hardware_risk=None,
)
