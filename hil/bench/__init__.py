"""A bench, reading it, and network imports."""
