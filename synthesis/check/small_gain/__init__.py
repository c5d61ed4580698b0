"""The small-gain argument on peaks, which the checkers of `box`, `ramp` and `pooled` share.

`circuit` is the network in intervals, `linear` its tangent and `remainder` the rest. `gains` bounds the
tangent's peak gains, and `loop` closes the loop between the two parts.
"""
