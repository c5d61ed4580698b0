"""What a load can add to the signals of the linear part if it stands for a dwell between its steps.

Take one input w within m ± r, and one signal. Its step response s ends at G, and e(t) is a falling bound on
|s − G|. If the last step was an age a ago, the signal is

    s(a)·(w now) + (G − s(a))·(w before that step) + Σ (s − G)(age)·(size of step), over the older steps

The first two terms are within G·m ± (|s(a)| + |G − s(a)|)·r. The older steps are at most 2r each and a dwell
apart, so they add at most 2r·(e(dwell) + ∫e from there on/dwell). The factor of r is thus a peak gain for
such inputs. Where a swing outlasts the dwell it can be above the plain peak gain, which then holds instead.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.small_gain.gains import SUMS, responses
from synthesis.check.small_gain.linear import LinearResponse


def dwell_gains(response: LinearResponse, columns: NDArray[np.intp], dwell: Real) -> Real:
    """By signal and input, for the inputs in `columns`, each with its dwell in seconds."""
    system = response.system
    steps = responses(response.chain, system.b[:, columns], system.c, np.arange(len(columns))).steps
    least = most = area = older = np.zeros_like(steps.final)
    # Sums and products of positive numbers are taken in floating point here, and `SUMS` covers them.
    for span in reversed(steps.spans):
        least, most = np.minimum(least, span.low - steps.final), np.maximum(most, span.high - steps.final)
        envelope = np.maximum(-least, most) + 2 * steps.blur
        area = area + envelope * span.length
        older = np.where((span.start + span.length) * SUMS >= dwell, envelope + area / dwell, older)
    final = system.d[:, columns] + steps.final
    last = np.maximum((final + least).size - least, (final + most).size + most)
    return np.minimum((last + 2 * older + 6 * steps.blur + steps.slack) * SUMS**2, response.peak[:, columns])
