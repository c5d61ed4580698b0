"""`screened`: `pooled`'s law and protocol, with aimed simulation in the place of the checker."""

from filter.pooled import Pooled
from synthesis.kinds.kind import SIMULATED, FilterKind, deferred
from synthesis.kinds.parts import SITE, parts

KIND = FilterKind(
    name="screened",
    law=Pooled,
    feedback=False,
    needs_angle=False,
    has_boxes=True,
    has_ramp=True,
    grant_judge=deferred("synthesis.check.screened", "grant_judge"),
    covers=SITE
    | parts(
        FollowingInverter="volt_var freq_watt",
        VoltVar="voltages powers response",
        FrequencyWatt="dead_band gain response",
        RegfmInverter="limiter",
        Limiter="p_kp p_ki q_kp q_ki",
    ),
    find=deferred("synthesis.screened", "find"),
    needs_solver=False,
    mend=None,
    check=deferred("synthesis.check.screened", "check"),
    retrial=None,
    simulate_cycle=None,
    claims=deferred("synthesis.claims.boxes", "screened"),
    evidence=SIMULATED,
    auto_reason="this emulated bench has no proven filter",
    auto_passes_over=None,
    hardware_risk="whose limits are simulated, not proven",
)
