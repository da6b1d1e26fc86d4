"""From the user's call to a ``Study``: roles, arms, proxies, support and survey."""

from proxyci.design.build import build_study
from proxyci.design.predict import new_design, new_rows

__all__ = ["build_study", "new_design", "new_rows"]
