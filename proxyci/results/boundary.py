"""The error of a class's share where its fitted chance is zero, and the information says nothing of it."""

from __future__ import annotations

import numpy as np

from proxyci.latent import Likelihood
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


def stated_tests(study: ClassStudy) -> list[int]:
    """List the proxies whose sensitivity and specificity are both stated."""
    measures = [{own.of_class for own in study.accuracy if own.proxy == k} for k in range(len(study.proxies))]
    return [k for k, stated in enumerate(measures) if len(stated) == 2]


def rogan_gladen(likelihood: Likelihood, tests: list[int], theta: Array) -> Array:
    """Return each row's unbiased indicator of the higher class, from those tests that it has. NaN if it has none."""
    total, count = np.zeros((2, likelihood.n))
    for k in tests:
        family, own = likelihood.split(theta)[k]
        low, high = family.described(own)[:, 1]
        total += family.observed * ((family.codes == 1) - low) / (high - low)
        count += family.observed
    return total / np.where(count > 0, count, np.nan)
