"""Gives an emulated SunSpec inverter one of the revert timers that real devices have."""


def with_timer(unit, kind):
    """`unit` is one of `Emulator.units`.

    no_effect: it counts down, and the set-point stays. stuck: it shows its full time for ever.
    idle: it shows 0 for ever. time_only: only a write of its time restarts it.
    set_point_only: only a write of the set-point does. once: no write restarts it while it runs.
    """
    registers, written = getattr(unit.registers, "_registers", unit.registers), []
    write = registers.write

    def noting(address, data, now):
        written[:] = range(address, address + len(data) // 2)
        write(address, data, now)

    registers.write = noting
    for function in registers._functions:
        _spoil(function, kind, written)


def _spoil(function, kind, written):
    timer, start = function._timer, function._timer.start
    if kind in ("no_effect", "stuck", "idle"):
        timer._expired = lambda now: None
    if kind in ("stuck", "idle"):
        shown = [0.0]
        timer.start = lambda now, seconds: shown.insert(0, seconds if kind == "stuck" else 0.0)
        timer.remaining_s = lambda now: shown[0]
    elif kind != "no_effect":
        triggers = {
            "time_only": [function.registers.revert_time, function.registers.enable],
            "set_point_only": [function._value, function._percent, function.registers.enable],
            "once": [],
        }[kind]

        def restart(now, seconds):
            idle = kind == "once" and not timer.remaining_s(now)
            if idle or any(register.address in written for register in triggers):
                start(now, seconds)

        timer.start = restart
