"""Gathers a run's evidence and judges it."""
