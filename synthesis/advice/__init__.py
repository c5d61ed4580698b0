"""Says what uses the room between a bench at rest and its limits, and what changing it would give."""
