"""Secondary frequency control, with anti-windup.

    droopguard run bench.toml scenario.toml --controller secondary_frequency.py:control --set ki=0.5

Droop leaves the frequency off nominal after a load step. This integrator moves every inverter's P set-point
by the same share of its rating until the frequency is back, so they go on sharing the load as before.
"""

from statistics import fmean


def control(lab, ki=0.5, period_s=0.2, anti_windup=True):
    """`ki` is how fast the set-points move: in ratings a second, for each hertz of error."""
    shift = 0.0  # The integrator: how far each set-point is from its first value, as a share of rating.
    first_kw = {name: lab.status(name).p_requested_kw for name in lab.inverters}
    while not lab.finished:
        units = {name: status for name in lab.inverters if usable(status := lab.status(name), lab.time_s)}
        if units:
            if anti_windup:
                # Go on from what was applied. A command that the filter held back is then not built upon.
                applied_kw = sum(status.p_applied_kw - first_kw[name] for name, status in units.items())
                shift = applied_kw / sum(status.rating_kva for status in units.values())
            error_hz = lab.nominal_hz - fmean(status.frequency_hz for status in units.values())
            shift += ki * error_hz * period_s
            for name, status in units.items():
                lab.send(name, p_kw=first_kw[name] + shift * status.rating_kva)
        lab.wait(period_s)


def usable(status, now_s):
    """An inverter with a fault takes no commands, and a lost link leaves its last status standing."""
    known = status.frequency_hz is not None and status.p_applied_kw is not None
    return known and status.mode in ("active", "shadow") and now_s - status.time_s < 3.0
