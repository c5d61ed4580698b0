"""A site controller: it holds the power at the tie, islands, and resynchronises.

    droopguard init --example site
    droopguard run bench.toml controller.toml --controller site_controller.py:control --set island_at_s=25

One battery does the work, and the other units keep their set-points. The names are those of the `site` bench.
"""

STEP_S = 0.5
OPEN_BELOW_KW = 3.0


def control(lab, tie_kw=20.0, island_at_s=None, island_s=15.0, gain=0.6, kw_per_hz=300.0):
    """Holds `tie_kw` of import. From `island_at_s` it brings that to zero, and opens the tie.

    An island, planned or not, lasts `island_s`, and then until the utility is there and in phase.
    `gain` is the share of an error that is corrected each second. `kw_per_hz` is the island's droop.
    """
    tied_s, asked = lab.time_s, None  # When the tie was last seen closed; what its breaker was last told.
    while not lab.finished:
        now_s, tie, battery = lab.time_s, lab.meter("tie"), lab.status("battery")
        if tie.closed is None or tie.frequency_hz is None or battery.p_applied_kw is None:
            lab.wait(STEP_S)
            continue
        if asked == tie.closed:
            asked = None
        if tie.closed:
            tied_s = now_s
            leaving = island_at_s is not None and now_s >= island_at_s
            short_kw = tie.p_kw - (0.0 if leaving else tie_kw)
            if leaving and abs(tie.p_kw) < OPEN_BELOW_KW and asked is None:
                lab.switch("utility", asked := False)
        else:
            island_at_s = None
            short_kw = kw_per_hz * (lab.nominal_hz - tie.frequency_hz)
            if now_s >= tied_s + island_s and tie.slip_hz is not None:
                short_kw = kw_per_hz * (closing_slip_hz(tie.angle_deg) - tie.slip_hz)
                if abs(tie.angle_deg) < 10 and asked is None:
                    lab.switch("utility", asked := True)  # It closes once the synchronism check allows.
        # Going on from the set-point that was applied is the anti-windup.
        lab.send("battery", p_kw=battery.p_applied_kw + gain * STEP_S * short_kw)
        lab.wait(STEP_S)


def closing_slip_hz(angle_deg):
    """The slip that turns the island towards the utility's phase, more slowly as it comes near."""
    return max(-0.05, min(0.05, -angle_deg / 360 / 5))
