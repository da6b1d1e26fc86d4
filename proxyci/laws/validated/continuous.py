"""The validated method for a continuous outcome."""

from proxyci.laws.validated.hidden import validated_law as checked_law
from proxyci.laws.validated.verification import screened

__all__ = ["checked_law", "screened"]
