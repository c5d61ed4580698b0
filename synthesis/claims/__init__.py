"""Puts the facts that a checker returned into the sentences of a certificate."""
