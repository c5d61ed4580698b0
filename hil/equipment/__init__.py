"""Real load banks, breakers and grid simulators, which a run operates or asks a person to."""
