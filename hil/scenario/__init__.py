"""A scenario, and reading and writing it."""
