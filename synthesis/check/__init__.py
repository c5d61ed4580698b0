"""Proves certificates in ball or rational arithmetic. It imports no solver and none of the search.

A checker returns facts. `synthesis.claims` puts them into words, and `synthesis.kinds.check` does both.
"""

from synthesis.check.proof import FalseCertificate, Proof

__all__ = ["FalseCertificate", "Proof"]
