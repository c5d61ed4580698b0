"""Certificates as data, and the laws that turn a measurement into bounds. No clock, socket or solver."""

from filter.certificate import Certificate, CertificateError, Claims
from filter.law import ARRAYS, FLOATS, Bounds, Law, LawStatus, Measurement

__all__ = [
    "ARRAYS",
    "FLOATS",
    "Bounds",
    "Certificate",
    "CertificateError",
    "Claims",
    "Law",
    "LawStatus",
    "Measurement",
]
