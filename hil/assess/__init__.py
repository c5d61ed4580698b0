"""Judges a controller: runs it through a suite of scenarios, with and without the filter."""
