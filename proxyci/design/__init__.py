"""From the user's call to a study: roles, arms, proxies, support and survey."""

from proxyci.design.build import class_study, hidden_study, observed_study, trait_study
from proxyci.design.predict import new_design, new_rows

__all__ = ["class_study", "hidden_study", "new_design", "new_rows", "observed_study", "trait_study"]
